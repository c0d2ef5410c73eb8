"""A surrogate as one HTML page, for someone who has no Python."""
