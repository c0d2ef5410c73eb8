"""Search with a local Gaussian process."""
