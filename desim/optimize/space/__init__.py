"""The designs that a search may choose from."""
