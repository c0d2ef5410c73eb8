"""Looking at one process whenever it yields.

The event that it waits for gives its state until it is resumed.
"""

from __future__ import annotations

import collections
from collections.abc import Container, Iterator
from typing import TYPE_CHECKING, Any

from simpy.events import PENDING, Condition, Process, Timeout
from simpy.resources.base import Get, Put
from simpy.resources.resource import Release

from desim.tracing.recording.processes import replace_resume
from desim.tracing.recording.stations.choices import alternatives
from desim.tracing.recording.workers.pauses import MAX_DEPTH, Pauses

if TYPE_CHECKING:
    from desim.tracing.recording.entities.feeds import Starter
    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.workers.shares import Workers

STATES = STARVED, BLOCKED, WAITING = "starved", "blocked", "waiting"


class Worker:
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


class Watch:
    """Resumes one process in SimPy's place, and counts the waits in between.

    Attributes:
        state, since: What the process waits for, unless it is busy, and from when.
        is_plain: Whether it waits for a timeout that is known to be work.
        source: What else looks at its steps, if it makes entities.
    """

    def __init__(self, process: Process, workers: Workers) -> None:
        self.process, self.workers, self.routes = process, workers, workers.routes
        self.worker: Worker | None = None
        self.source: Starter | None = None
        self.state: str | None = None
        self.since, self.is_plain, self.is_over = 0.0, False, False
        self._work: Container[int] = ()
        generator: Any = process._generator

        def _resume(process: Process, event: Any) -> None:
            if not self.is_plain:
                self._end_wait()
            if (source := self.source) is None or not source.is_open:
                inner(event)
            else:
                source.resumed()
                inner(event)
                source.suspended()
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
        elif _is_call(target):
            state = self._state_at(target, worker)
        else:
            state = self._state_in(target, worker)
        if state is not None:
            self.state, self.since = state, routes.now

    def _state_at(self, event: Any, worker: Worker) -> str | None:
        """Note a request, a put or a get. The state, if it has yet to be granted."""
        station = self.workers.stations.get(id(event.resource))
        if station is None or type(event) is Release:
            return None
        worker.uses[station] += 1
        is_get = Get in type(event).__mro__
        worker.pauses.visit(station if is_get else None)
        if event._value is not PENDING:
            return None
        worker.pauses.waits_in_gets |= is_get
        return STARVED if is_get else WAITING if station.kind == "resource" else BLOCKED

    def _state_in(self, target: Any, worker: Worker) -> str | None:
        """The state in a wait for a signal, a process, or several events."""
        states: list[str | None] = []
        is_timed = has_helpers = False
        for event in _single_events(target):
            if isinstance(event, Process):
                self.workers.watch(event)
                has_helpers = True
            elif isinstance(event, Timeout):
                is_timed = True
            elif _is_call(event):
                states.insert(0, self._state_at(event, worker))
            elif not (event.triggered or has_helpers):
                states.append(WAITING)
        state = next(filter(None, states), None)
        # `work | breakdown` and `call | patience` are alike, and so are `get & work`.
        if state and is_timed and not any(_is_call(e) for e in alternatives(target)):
            worker.unknown.add(state)
        return state


def _is_call(event: Any) -> bool:
    """Whether an event is a request, a put or a get. ``isinstance`` is slow for these."""
    bases = type(event).__mro__
    return Get in bases or Put in bases


def _single_events(event: Any) -> Iterator[Any]:
    if isinstance(event, Condition):
        for each in event._events:
            yield from _single_events(each)
    else:
        yield event
