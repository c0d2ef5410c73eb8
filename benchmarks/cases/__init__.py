"""The models that the benchmarks run, and their true answers."""
