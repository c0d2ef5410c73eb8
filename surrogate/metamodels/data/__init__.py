"""Simulation runs as training data."""
