"""Models and their graphs, as tensors."""
