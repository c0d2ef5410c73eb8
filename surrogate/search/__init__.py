"""Search methods that need a learned model."""
