"""Searches, fronts, policies, inference, and whole studies."""
