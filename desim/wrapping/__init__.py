"""Existing functions and scripts as models."""
