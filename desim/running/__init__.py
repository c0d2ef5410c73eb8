"""Running replications: in this process, on workers, or on a cluster."""

from desim.running.doubts import StoreWarning, WorkerWarning

__all__ = ["StoreWarning", "WorkerWarning"]
