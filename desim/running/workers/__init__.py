"""Running replications in other processes, or on a cluster."""
