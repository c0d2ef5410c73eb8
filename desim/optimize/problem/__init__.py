"""Objectives and constraints, scored by simulation or by a surrogate."""
