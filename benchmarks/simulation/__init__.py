"""Compiled networks, tracing, extraction, and the running of studies."""
