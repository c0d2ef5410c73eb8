"""Validating, explaining and guarding surrogates."""
