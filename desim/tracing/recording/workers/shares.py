"""The shares of time of the processes that loop through a whole run."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import TYPE_CHECKING

from desim.tracing.recording.processes import function_name
from desim.tracing.recording.workers.watch import STARVED, STATES, Watch, Worker

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation


@dataclasses.dataclass
class WorkerRecord:
    """The time of like workers: in all, and in each of the ``STATES``.

    ``unknown`` has the states that could not be told from work.
    """

    count: int = 0
    time: float = 0.0
    lost: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )
    unknown: set[str] = dataclasses.field(default_factory=set)

    def statistics(self) -> dict[str, float]:
        """A row of the table of workers."""
        shares = {state: self.lost[state] / self.time for state in STATES}
        shares |= dict.fromkeys(self.unknown, math.nan)
        busy = abs(round(1 - sum(shares.values()), 12))  # two waits at once count once
        return {"count": self.count, "busy": busy, **shares}


class Workers:
    """The waits of each process that is there from the start, or takes jobs.

    Attributes:
        stations: Those of the Environment, by the ids of their resources.
        watched: The processes that are looked at.
    """

    def __init__(self, routes: RouteTracker, cutoff: float) -> None:
        self.routes, self._cutoff = routes, cutoff
        self.stations: dict[int, TracedStation] = {}
        self.watched: dict[Process, Watch] = {}
        self._workers: dict[Process, Worker] = {}

    def watch(self, process: Process) -> None:
        """Look at a process from its next yield on."""
        if process not in self.watched and process.is_alive:
            self.watched[process] = Watch(process, self)

    def took(self, process: Process, store: TracedStation) -> None:
        """A process that is not watched has taken a job."""
        chain = self.routes.callers(process)
        for each in chain:
            self.watch(each)
        self.worker(chain).pauses.visit(store)

    def worker(self, chain: list[Process]) -> Worker:
        """The worker of a process, given those that wait for it."""
        caller = self.watched.get(chain[1]) if len(chain) > 1 else None
        process = chain[-1]
        worker = (caller and caller.worker) or self._workers.get(process)
        if worker is None:
            worker = self._workers[process] = Worker(process, self.routes, self._cutoff)
        return worker

    def ended(self, process: Process) -> None:
        """A watched process has finished."""
        if self._unwatch(process) and (worker := self._workers.get(process)):
            worker.ended = self.routes.now
            worker.pauses.settle()
            if process not in self.routes.initial or not worker.uses:
                del self._workers[process]

    def detach(self) -> None:
        """Let SimPy resume the processes that are still alive."""
        for process in list(self.watched):
            self._unwatch(process)

    def _unwatch(self, process: Process) -> bool:
        if watch := self.watched.pop(process, None):
            watch.remove()
        return watch is not None

    def settle(self) -> None:
        """Count the waits that are still going on."""
        for watch in self.watched.values():
            if watch.worker and watch.state:
                watch.worker.lose(watch.state, watch.since, self.routes.now)
        for worker in self._workers.values():
            worker.pauses.settle()

    def records(
        self, names: dict[TracedStation, str], end: float, ignored: set[Process]
    ) -> dict[str, WorkerRecord]:
        """Workers by name. Those of one function at the same stations are one."""
        groups = collections.defaultdict[tuple[str, str], WorkerRecord](WorkerRecord)
        for process, worker in self._workers.items():
            time = (end if process.is_alive else worker.ended) - self._cutoff
            is_shown = process in self.routes.initial and process not in ignored
            if time > 0 and is_shown and _loops(process, worker):
                buffers = [names[s] for s in worker.uses if s.kind != "resource"]
                record = groups[function_name(process), next(iter(buffers), "")]
                record.count += 1
                record.time += time
                record.lost.update(worker.lost)
                record.unknown |= worker.unknown
                if worker.pauses.are_unclear:
                    record.unknown.add(STARVED)
                if worker.pauses.has_other_polls:
                    record.unknown.update(STATES)
        functions = collections.Counter(function for function, _ in groups)
        return {
            function if functions[function] == 1 else f"{function} at {place}": record
            for (function, place), record in groups.items()
        }


def _loops(process: Process, worker: Worker) -> bool:
    """A customer may come back to a server too, but it ends. A loan takes two uses."""
    return any(
        count > 1 + station.is_lent and (process.is_alive or station.kind != "resource")
        for station, count in worker.uses.items()
    )
