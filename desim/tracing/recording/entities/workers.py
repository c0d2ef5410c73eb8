"""How the processes that loop through a whole run divide their time."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import TYPE_CHECKING, Any

from simpy.events import PENDING
from simpy.resources.base import Get

from desim.tracing.recording.processes import function_name
from desim.tracing.recording.stations.choices import alternatives

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation

STATES = (
    "starved",
    "blocked",
    "waiting",
)  # in a get, in a put, and for a server or a signal


@dataclasses.dataclass
class WorkerRecord:
    """The time of like workers: in all, and in each of the ``STATES``."""

    count: int = 0
    time: float = 0.0
    is_known: bool = True
    lost: collections.Counter[str] = dataclasses.field(
        default_factory=collections.Counter
    )

    def statistics(self) -> dict[str, float]:
        """A row of the table of workers."""
        shares = {state: self.lost[state] / self.time for state in STATES}
        if not self.is_known:
            shares["starved"] = math.nan
        return {"count": self.count, "busy": 1 - sum(shares.values()), **shares}


class _Worker:
    def __init__(self, cutoff: float) -> None:
        self.uses: dict[TracedStation, int] = collections.defaultdict(int)
        self.sources: set[TracedStation] = set()  # those that it gets from
        self.has_paused = self.has_left_jobs = False
        self.lost = dict.fromkeys(STATES, 0.0)
        self.counted_until = self.ended = cutoff

    def lose(self, state: str, since: float, now: float) -> None:
        """Count a wait. Two at once count once."""
        if now > self.counted_until:
            self.lost[state] += now - max(since, self.counted_until)
            self.counted_until = now


class Workers:
    """The waits of each process that is there from the start.

    Attributes:
        stalled: The events that they wait for, each with its worker, state and time.
    """

    def __init__(self, cutoff: float) -> None:
        self._cutoff = cutoff
        self._workers: dict[Process, _Worker] = {}
        self.stalled: dict[Any, tuple[_Worker, str, float]] = {}

    def asked(self, process: Process, event: Any, station: TracedStation) -> None:
        """A process, or one that it waits for, has made a request, a put or a get."""
        worker = self._workers.get(process) or self._worker(process)
        worker.uses[station] += 1
        if is_get := isinstance(event, Get):
            worker.sources.add(station)
        if event._value is PENDING:
            state = "waiting" if station.kind == "resource" else STATES[not is_get]
            self.stalled[event] = worker, state, station.routes.now

    def resumed(self, event: Any, now: float, *, granted: bool) -> None:
        """An event in ``stalled`` was granted or cancelled."""
        worker, state, since = self.stalled.pop(event)
        if _is_awaited(event) or not granted:
            worker.lose(state, since, now)

    def interrupted(self, process: Process, now: float) -> None:
        """A process stops waiting, though it may leave its event in a queue."""
        for event in alternatives(process.target):
            if event in self.stalled:
                worker, state, since = self.stalled[event]
                worker.lose(state, since, now)

    def idled(self, process: Process, state: str, since: float, now: float) -> None:
        """A process has waited without a request, a put or a get."""
        self._worker(process).lose(state, since, now)

    def paused(self, process: Process) -> bool:
        """A process begins a timeout in place of a job. Whether it is for want of one."""
        worker = self._worker(process)
        stocks = (source.resource for source in worker.sources)
        has_jobs = [getattr(s, "items", None) or getattr(s, "level", 0) for s in stocks]
        is_starved = not (has_jobs and all(has_jobs))
        worker.has_paused = True
        worker.has_left_jobs |= not is_starved
        return is_starved

    def _worker(self, process: Process) -> _Worker:
        if process not in self._workers:
            self._workers[process] = _Worker(self._cutoff)
        return self._workers[process]

    def ended(self, process: Process, now: float) -> None:
        """A process has finished."""
        if process in self._workers:
            self._workers[process].ended = now

    def records(
        self, names: dict[TracedStation, str], end: float, ignored: set[Process]
    ) -> dict[str, WorkerRecord]:
        """Workers by name. Those of one function at the same stations are one."""
        last_waits: dict[_Worker, tuple[str, float]] = {}
        for event, (worker, state, since) in self.stalled.items():
            if _is_awaited(event) and worker.counted_until < end:
                last_waits.setdefault(
                    worker, (state, end - max(since, worker.counted_until))
                )
        groups: dict[tuple[str, str], WorkerRecord] = collections.defaultdict(
            WorkerRecord
        )
        for process, worker in self._workers.items():
            time = (end if process.is_alive else worker.ended) - self._cutoff
            if time > 0 and process not in ignored and _loops(process, worker):
                buffers = [names[s] for s in worker.uses if s.kind != "resource"]
                record = groups[function_name(process), next(iter(buffers), "")]
                record.count += 1
                record.time += time
                if worker.has_left_jobs or (worker.has_paused and not worker.sources):
                    record.is_known = False
                record.lost.update(worker.lost)
                if process.is_alive and worker in last_waits:
                    record.lost.update(dict([last_waits[worker]]))
        functions = collections.Counter(function for function, _ in groups)
        return {
            function if functions[function] == 1 else f"{function} at {place}": record
            for (function, place), record in groups.items()
        }


def _is_awaited(event: Any) -> bool:
    """Whether a process waits for an event, which has one callback of SimPy's own."""
    return len(event.callbacks) > 1


def _loops(process: Process, worker: _Worker) -> bool:
    """A customer may come back to a server too, but it ends. A loan takes two uses."""
    return any(
        count > 1 + station.is_lent and (process.is_alive or station.kind != "resource")
        for station, count in worker.uses.items()
    )
