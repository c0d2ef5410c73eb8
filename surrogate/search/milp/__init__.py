"""Exact optimisation of ReLU networks, by mixed-integer programming."""
