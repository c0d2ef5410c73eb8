"""Regression of a statistic on the design."""
