"""Support for numba code: its cache, and its random numbers."""
