"""Whether a swap keeps the outputs of the original: pilot runs and fresh runs."""
