"""Twins of event logs."""
