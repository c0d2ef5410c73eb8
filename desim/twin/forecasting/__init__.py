"""The state of a process at a moment, and forecasts from it."""
