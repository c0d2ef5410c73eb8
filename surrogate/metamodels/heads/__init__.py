"""The networks that turn a design into distributions and paths."""
