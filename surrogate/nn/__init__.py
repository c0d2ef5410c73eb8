"""Neural networks that know nothing of simulation."""
