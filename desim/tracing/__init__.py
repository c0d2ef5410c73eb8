"""SimPy code, unchanged, as a graph, statistics, a log and a model."""
