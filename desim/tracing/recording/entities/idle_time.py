"""The time that a worker spends polling for a job, or waiting for a signal.

Neither is a request that a hook could see. The source tells which lines wait so, and
each process that has such lines is looked at whenever an event has resumed it.
"""

from __future__ import annotations

import math
from types import CodeType
from typing import TYPE_CHECKING, Any

from simpy.events import Event, Interruption, Process

from desim.tracing.recording.entities.idle_syntax import IdleLine, Position, idle_lines
from desim.tracing.recording.processes import code_of
from desim.tracing.recording.stations.choices import alternatives

if TYPE_CHECKING:
    from desim.tracing.recording.entities.routes import RouteTracker

_PAUSES = (IdleLine.IF_EMPTY, IdleLine.BATCH_IF_EMPTY, IdleLine.WORK_OR_IF_EMPTY)


class IdleTime:
    """Tells the workers and the routes of one Environment of such waits.

    Attributes:
        lines: For each function that has any, what it waits for in those lines.
    """

    def __init__(self, routes: RouteTracker) -> None:
        self._routes = routes
        self.lines: dict[CodeType | None, dict[Position, IdleLine]] = {}
        self._resumed: list[Process] = []
        self._idle: dict[Process, tuple[Process, str, float]] = {}

    def read(self, process: Process) -> None:
        """Look for such lines in a process's function."""
        if lines := idle_lines(code_of(process)):
            self.lines[code_of(process)] = lines

    def between_events(self) -> None:
        """Look at the processes that the last event resumed, and find the next one's."""
        while self._resumed:
            self._look_at(self._resumed.pop())
        queue = self._routes.env._queue
        for callback in (queue and queue[0][-1].callbacks) or ():
            owner: Any = getattr(callback, "__self__", None)
            if type(owner) is Interruption:
                owner = owner.process
            if isinstance(owner, Process) and code_of(owner) in self.lines:
                self._resumed.append(owner)

    def count_until_now(self) -> None:
        """Count the waits that are still going on."""
        for worker, state, since in self._idle.values():
            self._routes.workers.idled(worker, state, since, self._routes.now)

    def _look_at(self, process: Process) -> None:
        routes, carrier = self._routes, self._routes.carriers.get(process)
        if carrier is not None and carrier.took_at == math.inf:
            carrier.took_at = routes.now
        if process in self._idle:
            routes.workers.idled(*self._idle.pop(process), routes.now)
        line = self.lines[code_of(process)].get(_position(process))
        if line is None or (line is IdleLine.SIGNAL and not _awaits_signal(process)):
            return
        worker = routes.callers(process)[-1]
        if line in _PAUSES:
            taken = (carrier and carrier.taken) or {}
            is_new_job = carrier and taken and carrier.took_at == routes.now
            if line is IdleLine.WORK_OR_IF_EMPTY and is_new_job:
                return
            if worker not in routes.initial or not routes.workers.paused(worker):
                for station, visit in taken.items():
                    station.unknown_hold |= visit in station.tally.open
                return
            if taken and line is not IdleLine.BATCH_IF_EMPTY:
                line = IdleLine.BETWEEN_JOBS
        if worker in routes.initial:
            state = "waiting" if line is IdleLine.SIGNAL else "starved"
            self._idle[process] = worker, state, routes.now
        if carrier is None or line is IdleLine.SIGNAL:
            return
        for station, visit in (carrier.taken or {}).items():
            station.finish(visit, routes.now)
        if line is IdleLine.BETWEEN_JOBS and carrier.server:
            carrier.next_round(routes.now)
        elif carrier.took_at == routes.now:
            carrier.took_at = (
                math.inf
            )  # the time that passes is no work on what it took


def _position(process: Process) -> Position:
    lines: Position = ()
    generator: Any = process._generator
    while frame := getattr(generator, "gi_frame", None):
        lines += (frame.f_lineno,)
        generator = generator.gi_yieldfrom
    return lines


def _awaits_signal(process: Process) -> bool:
    return any(type(event) is Event for event in alternatives(process.target))
