"""The queueing network's SimPy engine."""
