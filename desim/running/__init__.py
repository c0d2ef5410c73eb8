"""Running replications: in this process, on workers, or on a cluster."""
