"""A network against fresh runs of its original, and why the two differ."""
