"""The D-GGMM's generator of sample paths."""
