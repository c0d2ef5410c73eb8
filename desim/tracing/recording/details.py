"""What a trace keeps only for itineraries: births, priorities and patience."""

from __future__ import annotations

import collections
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from simpy.events import Condition, Interruption, Process, Timeout
from simpy.resources.base import Get, Put
from simpy.resources.store import StoreGet

from desim.tracing.recording.stations.choices import alternatives
from desim.tracing.recording.tally import SERIALS, Visit, as_number

if TYPE_CHECKING:
    from desim.tracing.patching import Patches
    from desim.tracing.recording.recorder import Recorder
    from desim.tracing.recording.stations.resources import TracedStation

Hook = Callable[..., None]


class Details:
    """The details of one Environment.

    Attributes:
        born: When each process started, and which one started it.
        timeouts: When each process that was there from the start began a timeout.
        requests: The serial and the priority of each request for a Resource. Those
            that a process makes without yielding in between share one serial.
        calls: By station, time and whether it is a get: the serial of any other call.
        patience: By station and time of request, how long an entity would wait.
    """

    def __init__(self) -> None:
        self.born: dict[Process, tuple[float, Process | None]] = {}
        self.timeouts: dict[Process, list[float]] = collections.defaultdict(list)
        self.requests: dict[Visit, tuple[int, Any]] = {}
        self.calls: dict[tuple[TracedStation, float, bool], int] = {}
        self.patience: dict[tuple[TracedStation, float], float] = {}
        self.has_interrupts = False
        self._last_turn: tuple[Any, Any, int] = None, None, 0

    def note_request(self, visit: Visit, event: Any, serial: int) -> None:
        """Keep a request for a Resource."""
        turn = event.proc, getattr(event.proc, "target", None)
        if event.proc is None or turn != self._last_turn[:2]:
            self._last_turn = *turn, serial
        self.requests[visit] = self._last_turn[2], getattr(event, "priority", 0)


class DetailHooks:
    """Hooks that fill each recorder's ``Details``. They go on top of the others."""

    def __init__(
        self, recorders: Mapping[int, Recorder], stations: Mapping[int, TracedStation]
    ) -> None:
        self._recorders, self._stations = recorders, stations

    def install(self, patches: Patches) -> None:
        """Put the hooks in place."""
        patches.wrap(Process, "__init__", self._process)
        patches.wrap(Interruption, "__init__", self._interruption)
        patches.wrap(Timeout, "__init__", self._timeout)
        patches.wrap(Put, "__init__", self._call)
        patches.wrap(StoreGet, "__init__", self._call)
        patches.wrap(Condition, "__init__", self._condition)

    def _process(self, inner: Hook) -> Hook:
        def __init__(process: Process, env: Any, generator: Any) -> None:
            inner(process, env, generator)
            if recorder := self._recorders.get(id(env)):
                recorder.details.born[process] = recorder.routes.now, env._active_proc

        return __init__

    def _interruption(self, inner: Hook) -> Hook:
        def __init__(event: Interruption, process: Process, cause: Any) -> None:
            inner(event, process, cause)
            if recorder := self._recorders.get(id(process.env)):
                recorder.details.has_interrupts = True

        return __init__

    def _timeout(self, inner: Hook) -> Hook:
        def __init__(event: Timeout, env: Any, delay: Any, value: Any = None) -> None:
            inner(event, env, delay, value)
            recorder, process = self._recorders.get(id(env)), env._active_proc
            if recorder and process in recorder.routes.initial:
                recorder.details.timeouts[process].append(recorder.routes.now)

        return __init__

    def _call(self, inner: Hook) -> Hook:
        def __init__(event: Put[Any] | StoreGet, resource: Any) -> None:
            inner(event, resource)
            if (station := self._stations.get(id(resource))) is None:
                return
            details, serial = self._recorders[id(station.env)].details, next(SERIALS)
            if visit := station.tally.open.get(event):
                details.note_request(visit, event, serial)
            else:
                is_get = isinstance(event, StoreGet)
                details.calls[station, station.routes.now, is_get] = serial

        return __init__

    def _condition(self, inner: Hook) -> Hook:
        def __init__(condition: Condition, *args: Any, **kwargs: Any) -> None:
            inner(condition, *args, **kwargs)
            events = list(alternatives(condition))
            limits = [as_number(e._delay) for e in events if isinstance(e, Timeout)]
            for event in events if limits else ():
                if isinstance(event, Put | Get) and (
                    station := self._stations.get(id(event.resource))
                ):
                    details = self._recorders[id(station.env)].details
                    details.patience[station, station.routes.now] = min(limits)

        return __init__
