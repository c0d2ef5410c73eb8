"""Structural edits of a network, and a network written out as source."""
