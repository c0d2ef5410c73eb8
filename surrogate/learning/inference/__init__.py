"""Inferring unknown parameters from figures that were observed in the real system."""
