"""Diverting the entities of a part while the model runs, with no edit to its code."""
