"""Keeping a script's charts, pauses and files out of its replications."""
