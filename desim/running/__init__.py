"""Running replications: in this process, on workers, or on a cluster."""

from desim.running.warnings import StoreWarning, WorkerWarning

__all__ = ["StoreWarning", "WorkerWarning"]
