"""The hooks that let a trace see SimPy at work.

They sit on the events, not on the resources. Whatever a subclass does in ``request``,
``put`` or ``_do_put``, it makes an event and calls its ``succeed``. No hook schedules
an event or draws a number, so without adjustments the model runs as it would have.
"""

from __future__ import annotations

import functools
import inspect
import linecache
import math
import os
import sys
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor
from multiprocessing.pool import Pool
from multiprocessing.process import BaseProcess
from typing import Any

import simpy
from simpy.events import PENDING, Condition, Event, Process, Timeout
from simpy.resources.base import BaseResource, Get, Put
from simpy.resources.resource import Release

from desim.core.errors import OWN_CODE
from desim.core.introspection.user_code import is_users
from desim.tracing.patching import Patches
from desim.tracing.recording.details import DetailHooks
from desim.tracing.recording.processes import is_internal
from desim.tracing.recording.recorder import Recorder, RecordingOptions
from desim.tracing.recording.stations.choices import note_alternatives
from desim.tracing.recording.stations.resources import ResourceStation, TracedStation
from desim.tracing.recording.stations.stores import StoreStation
from desim.tracing.recording.stations.subsystems import SubsystemStation
from desim.tracing.subsystem import Subsystem

Hook = Callable[..., Any]
_RUN_LOOP = simpy.Environment.run.__code__
_BATCH = 100_000


class Hooks:
    """Records each Environment that this thread uses, from ``install`` to ``remove``.

    ``at_limit`` is called, and must raise, when one has run ``max_events`` events.

    Attributes:
        has_unseen_runs: Whether this thread has used a worker process, or a thread
            that has used an Environment.
    """

    def __init__(
        self,
        options: RecordingOptions,
        max_events: int | None,
        at_limit: Callable[[], None],
    ) -> None:
        self.options, self.at_limit = options, at_limit
        self.max_events = math.inf if max_events is None else max_events
        self.recorders: dict[int, Recorder] = {}
        self.stations: dict[int, TracedStation] = {}
        self._patches, self._thread = Patches(), _this_thread()
        self._classes: set[type] = set()
        self._threads = weakref.WeakSet[threading.Thread]()
        self.has_unseen_runs = False

    def install(self) -> None:
        """Put the hooks in place."""
        wrap = self._patches.wrap
        wrap(simpy.Environment, "step", self._step)
        wrap(Process, "__init__", self._process)
        wrap(BaseResource, "__init__", self._made)
        wrap(simpy.Resource, "__setattr__", self._assign)
        wrap(Put, "__init__", self._put)
        wrap(Put, "succeed", self._put_done)
        wrap(Get, "__init__", self._get)
        wrap(Get, "succeed", self._get_done)
        wrap(Put, "cancel", self._cancel)
        wrap(Get, "cancel", self._cancel)
        wrap(simpy.Resource, "count", self._count)
        wrap(Subsystem, "open", self._subsystem)
        wrap(Subsystem, "enter", self._enter_subsystem)
        wrap(Condition, "__init__", self._condition)
        wrap(Event, "__init__", self._event)
        wrap(Event, "succeed", self._event_done)  # after Put and Get have their own
        wrap(threading.Thread, "start", self._start)
        wrap(BaseProcess, "start", self._start)
        wrap(Pool, "_check_running", self._submit)  # as each of its methods does
        for executor in _subclasses(Executor):
            if "submit" in vars(executor):
                wrap(executor, "submit", self._submit)
        if self.options.adjuster and self.options.adjuster.scales_times:
            wrap(Timeout, "__init__", self._timeout)
        if self.options.adjuster:
            wrap(BaseResource, "capacity", self._capacity)
        if self.options.details:
            DetailHooks(self.recorders, self.stations).install(self._patches)
        for kind in _subclasses(simpy.Store):
            self._watch_methods(kind)

    def remove(self) -> None:
        """Leave SimPy as it was, and let go of the model."""
        self._patches.undo()
        for recorder in self.recorders.values():
            recorder.routes.detach()
        self.recorders.clear()
        self.stations.clear()
        self.options = RecordingOptions()

    def _recorder(self, env: Any) -> Recorder | None:
        if id(env) not in self.recorders:
            if self._patches.undone or _this_thread() != self._thread:
                self.has_unseen_runs |= threading.current_thread() in self._threads
                return None
            if len(self.stations) > self.options.most_stations:
                self.at_limit()
            self.recorders[id(env)] = Recorder(env, self.options)
        return self.recorders[id(env)]

    def _station(self, resource: Any, *, new: bool = False) -> TracedStation | None:
        if id(resource) not in self.stations:
            env = getattr(resource, "_env", None)
            recorder = isinstance(env, simpy.Environment) and self._recorder(env)
            if not recorder:
                return None
            self.stations[id(resource)] = recorder.add(resource, new=new)
            if isinstance(resource, simpy.Store):
                for kind in type(resource).__mro__:
                    self._watch_methods(kind)
        return self.stations[id(resource)]

    def _start(self, inner: Hook) -> Hook:
        def start(worker: threading.Thread | BaseProcess) -> None:
            self._note_worker(worker)
            inner(worker)

        return start

    def _submit(self, inner: Hook) -> Hook:
        """A pool may have started its workers before the trace."""

        def submit(pool: Any, /, *args: Any, **kwargs: Any) -> Any:
            workers = getattr(pool, "_threads", None) or getattr(pool, "_pool", None)
            for worker in list(workers or getattr(pool, "_processes", None) or ()):
                self._note_worker(worker)
            return inner(pool, *args, **kwargs)

        return submit

    def _note_worker(self, worker: Any) -> None:
        is_ours = threading.current_thread() in self._threads
        if is_ours or _this_thread() == self._thread:
            if isinstance(worker, threading.Thread):
                self._threads.add(worker)
            else:
                self.has_unseen_runs = True

    def _made(self, inner: Hook) -> Hook:
        def __init__(resource: Any, *args: Any, **kwargs: Any) -> None:
            inner(resource, *args, **kwargs)
            self._station(resource, new=True)

        return __init__

    def _assign(self, inner: Hook) -> Hook:
        """SimPy cannot change a capacity, so models with shifts set ``_capacity``."""

        def __setattr__(resource: Any, name: str, value: Any) -> None:
            resized = name == "_capacity" and hasattr(resource, "put_queue")
            if resized and (station := self._station(resource)):
                station.resize(value)
            inner(resource, name, value)

        return __setattr__

    def _step(self, inner: Hook) -> Hook:
        def step(env: simpy.Environment) -> None:
            recorder = self.recorders.get(id(env)) or self._recorder(env)
            if recorder is None:
                return inner(env)
            recorder.between_events()
            left = self.max_events - recorder.events
            if left <= 0 and env.peek() < math.inf:
                self.at_limit()
            # run() only ever calls step() again, so many can be done in one call.
            many = sys._getframe(1).f_code is _RUN_LOOP and not recorder.polled
            done, last, new_stations = 0, env._now, recorder.new_stations
            new_events = recorder.event_queues.new
            try:
                for done in range(int(min(max(left, 1), _BATCH)) if many else 1):  # noqa: B007
                    last = env._now
                    inner(env)
                    if new_stations or new_events:
                        break
                    if recorder.has_hand_edits:
                        recorder.look_for_edits()
            finally:
                recorder.events += done + 1
                recorder.last_time = last

        return step

    def _process(self, inner: Hook) -> Hook:
        recorders = self.recorders

        def __init__(process: Process, env: Any, generator: Any) -> None:
            inner(process, env, generator)
            recorder = recorders.get(id(env)) or self._recorder(env)
            if recorder is not None:
                routes = recorder.routes
                if getattr(generator, "gi_code", None) not in routes.loops.repeated:
                    recorder.read_code(process)
                routes.spawned(process, env._active_proc)

        return __init__

    def _put(self, inner: Hook) -> Hook:
        stations = self.stations

        def __init__(event: Put[Any], resource: Any) -> None:
            station = stations.get(id(resource)) or self._station(resource)
            if station is not None:
                station.put_asked(event)
            inner(event, resource)

        return __init__

    def _get(self, inner: Hook) -> Hook:
        stations = self.stations

        def __init__(event: Get[Any], resource: Any) -> None:
            station = stations.get(id(resource)) or self._station(resource)
            if station is None or type(event) is Release:
                return inner(event, resource)
            station.get_asked(event)
            inner(event, resource)

        return __init__

    def _put_done(self, inner: Hook) -> Hook:
        stations = self.stations

        def succeed(event: Put[Any], value: Any = None) -> Any:
            inner(event, value)
            station = stations.get(id(event.resource))
            if station is not None:
                station.put_done(event)
            return event

        return succeed

    def _get_done(self, inner: Hook) -> Hook:
        stations = self.stations

        def succeed(event: Get[Any], value: Any = None) -> Any:
            inner(event, value)
            station = stations.get(id(event.resource))
            if station is not None:
                station.get_done(event, value)
            return event

        return succeed

    def _cancel(self, inner: Hook) -> Hook:
        def cancel(event: Any) -> None:
            if event._value is PENDING:  # or else there is nothing to cancel
                inner(event)
                if station := self.stations.get(id(event.resource)):
                    station.cancelled(event)

        return cancel

    def _count(self, inner: Any) -> property:
        """A model that tests for a free server may keep a queue of its own."""

        def count(resource: Any) -> Any:
            busy, station = inner.fget(resource), self.stations.get(id(resource))
            if isinstance(station, ResourceStation) and busy >= station.capacity.value:
                process = station.env.active_process
                if process is not None:
                    station.hidden.found_full(process)
            return busy

        return property(count)

    def _capacity(self, inner: Any) -> property:
        """A capacity is adjusted at the next event, and may have been read by then."""

        def capacity(resource: Any) -> Any:
            station, frame = self.stations.get(id(resource)), sys._getframe(1)
            is_new = station and station in self.recorders[id(station.env)].new_stations
            if station and is_new and is_users(frame.f_globals):
                line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
                if "print(" not in line:
                    station.read_at = f"line {frame.f_lineno}"
            return inner.fget(resource)

        return property(capacity)

    def _subsystem(self, inner: Hook) -> Hook:
        def open(subsystem: Subsystem) -> None:
            inner(subsystem)
            if recorder := self._recorder(subsystem.env):
                self.stations[id(subsystem)] = recorder.add_subsystem(subsystem)

        return open

    def _enter_subsystem(self, inner: Hook) -> Hook:
        def enter(subsystem: Subsystem) -> None:
            inner(subsystem)
            if isinstance(
                station := self.stations.get(id(subsystem)), SubsystemStation
            ):
                station.enter()

        return enter

    def _condition(self, inner: Hook) -> Hook:
        def __init__(condition: Condition, *args: Any, **kwargs: Any) -> None:
            inner(condition, *args, **kwargs)
            note_alternatives(condition, self.stations)

        return __init__

    def _event(self, inner: Hook) -> Hook:
        def __init__(event: Event, env: Any) -> None:
            inner(event, env)
            if type(event) is Event and getattr(env, "_active_proc", None) is not None:
                frame: Any = sys._getframe(1)
                while frame.f_code is __init__.__code__:  # the hook of another trace
                    frame = frame.f_back
                is_ours = frame.f_code.co_filename.startswith(OWN_CODE)
                if id(env) in self.recorders and not (is_ours or is_internal(frame)):
                    self.recorders[id(env)].event_queues.made(event, frame)

        return __init__

    def _event_done(self, inner: Hook) -> Hook:
        def succeed(event: Event, value: Any = None) -> Any:
            inner(event, value)
            recorder = self.recorders.get(id(event.env))
            if recorder is not None and type(event) is Event:
                recorder.routes.feeds.signal(event, event.env._active_proc)
            if recorder is not None and (queues := recorder.event_queues).waiting:
                if event in queues.waiting:
                    queues.triggered(event)
                elif isinstance(event, Condition):
                    queues.condition_met(event)
            return event

        return succeed

    def _timeout(self, inner: Hook) -> Hook:
        adjuster = self.options.adjuster

        def __init__(event: Timeout, env: Any, delay: Any, value: Any = None) -> None:
            if adjuster and id(env) in self.recorders and env._active_proc is not None:
                routes = self.recorders[id(env)].routes
                inner(
                    event, env, adjuster.scaled(delay, routes, env._active_proc), value
                )
                adjuster.made(event)
            else:
                inner(event, env, delay, value)

        return __init__

    def _watch_methods(self, kind: type) -> None:
        """Hook a Store subclass's own put and get, in case they make no event."""
        if kind not in self._classes and issubclass(kind, simpy.Store):
            self._classes.add(kind)
            for name in ("put", "get"):
                if inspect.isfunction(vars(kind).get(name)):
                    self._patches.wrap(kind, name, functools.partial(self._own, name))

    def _own(self, name: str, inner: Hook) -> Hook:
        @functools.wraps(inner)
        def method(store: Any, *args: Any, **kwargs: Any) -> Any:
            station = self._station(store)
            if not isinstance(station, StoreStation):
                return inner(store, *args, **kwargs)
            calls, size = station.calls, len(store.items)
            result = inner(store, *args, **kwargs)
            if station.calls == calls and not isinstance(result, simpy.Event):
                given = [*args, *kwargs.values()]
                if name == "get" and result is not None:
                    station.got_directly(result)
                elif name == "put" and (result is True or len(store.items) > size):
                    station.put_directly(given[-1] if given else None)
            return result

        return method


def _subclasses(base: type) -> list[type]:
    found: list[type] = base.__subclasses__()
    for kind in found:
        found += kind.__subclasses__()
    return found


def _this_thread() -> tuple[int, int]:
    """A forked worker keeps its parent's thread number, but is no part of its trace."""
    return os.getpid(), threading.get_ident()
