"""The parts of ``pareto``: searching for a front, and confirming it."""
