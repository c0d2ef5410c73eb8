"""How the processes that loop through a whole run divide their time.

Each is looked at whenever it yields, and so is any process that it waits for. The event
that it waits for gives its state until it is resumed.
"""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
from collections.abc import Container, Iterator
from typing import TYPE_CHECKING, Any

from simpy.events import PENDING, Condition, Process, Timeout
from simpy.resources.base import Get, Put
from simpy.resources.resource import Release

from desim.tracing.recording.entities.pauses import MAX_DEPTH, Pauses
from desim.tracing.recording.processes import function_name, replace_resume
from desim.tracing.recording.stations.choices import alternatives

if TYPE_CHECKING:
    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation

STATES = STARVED, BLOCKED, WAITING = "starved", "blocked", "waiting"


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
        busy = round(1 - sum(shares.values()), 12) + 0.0
        return {"count": self.count, "busy": busy, **shares}


class _Worker:
    """A process that no other waits for, together with those that it waits for."""

    def __init__(self, process: Process, routes: RouteTracker, cutoff: float) -> None:
        self.process = process
        self.uses: dict[TracedStation, int] = collections.defaultdict(int)
        self.pauses = Pauses(routes)
        self.lost = dict.fromkeys(STATES, 0.0)
        self.unknown: set[str] = set()
        self.counted_until = self.ended = cutoff

    def lose(self, state: str, since: float, now: float) -> None:
        """Count a wait. Two at once count once."""
        if now > self.counted_until:
            self.lost[state] += now - max(since, self.counted_until)
            self.counted_until = now


class _Watch:
    """Resumes one process in SimPy's place, and counts the waits in between.

    Attributes:
        state, since: What the process waits for, unless it is busy, and from when.
        is_plain: Whether it waits for a timeout that is known to be work.
    """

    def __init__(self, process: Process, workers: Workers) -> None:
        self.process, self.workers, self.routes = process, workers, workers.routes
        self.worker: _Worker | None = None
        self.state: str | None = None
        self.since, self.is_plain, self.is_over = 0.0, False, False
        self._work: Container[int] = ()
        generator: Any = process._generator

        def _resume(process: Process, event: Any) -> None:
            if not self.is_plain:
                self._end_wait()
            inner(event)
            frame = getattr(generator, "gi_frame", None)
            if not (self.is_plain and frame and frame.f_lasti in self._work):
                self._begin_wait()

        vars(_resume)["watch"] = self
        self.inner = inner = replace_resume(process, _resume)

    def remove(self) -> None:
        """Stop. A watch that is under another trace's stays until that is removed."""
        self.is_over, resume = True, self.process._resume
        while (top := getattr(resume, "watch", None)) and top.is_over:
            replace_resume(self.process, (resume := top.inner).__func__)

    def _end_wait(self) -> None:
        if (worker := self.worker) is not None:
            if self.state is not None:
                worker.lose(self.state, self.since, self.routes.now)
            if worker.pauses.is_listening:
                worker.pauses.resumed()

    def _begin_wait(self) -> None:
        process, routes, target = self.process, self.routes, self.process._target
        self.state, self.is_plain = None, False
        if target is None or self.is_over:
            return self.workers.ended(process)
        callbacks = process.callbacks
        has_caller = callbacks and len(callbacks) > (process in routes.carriers)
        chain = routes.callers(process, MAX_DEPTH) if has_caller else [process]
        worker = self.worker
        if worker is None or worker.process is not chain[-1]:
            worker = self.worker = self.workers.worker(chain)
        if isinstance(target, Timeout):
            state = STARVED if worker.pauses.begin(chain) else None
            self.is_plain = not (has_caller or worker.pauses.is_listening)
            self._work = worker.pauses.work
        elif _is_call(type(target)):
            state = self._state_at(target, worker)
        else:
            state = self._state_in(target, worker)
        if state is not None:
            self.state, self.since = state, routes.now

    def _state_at(self, event: Any, worker: _Worker) -> str | None:
        """Note a request, a put or a get. The state, if it has yet to be granted."""
        station = self.workers.stations.get(id(event.resource))
        if station is None or type(event) is Release:
            return None
        worker.uses[station] += 1
        is_get = _is_get(type(event))
        worker.pauses.visit(station if is_get else None)
        if event._value is not PENDING:
            return None
        return STARVED if is_get else WAITING if station.kind == "resource" else BLOCKED

    def _state_in(self, target: Any, worker: _Worker) -> str | None:
        """The state in a wait for a signal, a process, or several events."""
        states, is_timed, has_helpers = [], False, False
        for event in _single_events(target):
            if isinstance(event, Process):
                self.workers.watch(event)
                has_helpers = True
            elif isinstance(event, Timeout):
                is_timed = True
            elif _is_call(type(event)):
                states.insert(0, self._state_at(event, worker))
            elif not (event.triggered or has_helpers):
                states.append(WAITING)
        state = next(filter(None, states), None)
        # `work | breakdown` and `call | patience` are alike, and so are `get & work`.
        if (
            state
            and is_timed
            and not any(_is_call(type(e)) for e in alternatives(target))
        ):
            worker.unknown.add(state)
        return state


class Workers:
    """The waits of each process that is there from the start, or takes jobs.

    Attributes:
        stations: Those of the Environment, by the ids of their resources.
        watched: The processes that are looked at.
    """

    def __init__(self, routes: RouteTracker, cutoff: float) -> None:
        self.routes, self._cutoff = routes, cutoff
        self.stations: dict[int, TracedStation] = {}
        self.watched: dict[Process, _Watch] = {}
        self._workers: dict[Process, _Worker] = {}

    def watch(self, process: Process) -> None:
        """Look at a process from its next yield on."""
        if process not in self.watched and process.is_alive:
            self.watched[process] = _Watch(process, self)

    def took(self, process: Process, store: TracedStation) -> None:
        """A process that is not watched has taken a job."""
        chain = self.routes.callers(process)
        for each in chain:
            self.watch(each)
        self.worker(chain).pauses.visit(store)

    def worker(self, chain: list[Process]) -> _Worker:
        """The worker of a process, given those that wait for it."""
        caller = self.watched.get(chain[1]) if len(chain) > 1 else None
        process = chain[-1]
        worker = (caller and caller.worker) or self._workers.get(process)
        if worker is None:
            worker = self._workers[process] = _Worker(
                process, self.routes, self._cutoff
            )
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
        functions = collections.Counter(function for function, _ in groups)
        return {
            function if functions[function] == 1 else f"{function} at {place}": record
            for (function, place), record in groups.items()
        }


@functools.lru_cache(maxsize=256)  # these classes are abstract, so slow to test for
def _is_call(kind: Any) -> bool:
    return issubclass(kind, Put | Get)


@functools.lru_cache(maxsize=256)
def _is_get(kind: Any) -> bool:
    return issubclass(kind, Get)


def _single_events(event: Any) -> Iterator[Any]:
    if isinstance(event, Condition):
        for each in event._events:
            yield from _single_events(each)
    else:
        yield event


def _loops(process: Process, worker: _Worker) -> bool:
    """A customer may come back to a server too, but it ends. A loan takes two uses."""
    return any(
        count > 1 + station.is_lent and (process.is_alive or station.kind != "resource")
        for station, count in worker.uses.items()
    )
