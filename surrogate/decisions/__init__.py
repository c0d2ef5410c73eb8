"""Policies that decide at once, and searches that need a network."""
