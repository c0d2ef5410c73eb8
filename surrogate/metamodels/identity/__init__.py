"""Noticing that a model's code is no longer the code that a surrogate learned."""
