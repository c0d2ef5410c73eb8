"""Choosing which runs to make, so that a surrogate needs few."""
