"""Ranking and selection: finding the best of a few designs."""
