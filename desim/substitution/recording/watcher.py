"""Following entities through a part while its real code runs."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable
from typing import Any

import simpy
from simpy.events import Interruption, Process
from simpy.resources.base import Get, Put
from simpy.resources.resource import Preempted, Release, Request

from desim.substitution.part import Part
from desim.substitution.recording.itinerary import (
    LIMIT,
    QUIT,
    RELEASE,
    Findings,
    Passage,
    rank_of,
)
from desim.substitution.recording.metering import Branch, Meter
from desim.substitution.recording.obstacles import Obstacles
from desim.substitution.recording.owners import Owners
from desim.substitution.recording.support import SupportProcesses
from desim.substitution.recording.visits import (
    OpenPassage,
    as_passages,
    awaits_all,
    waiting_for,
)
from desim.substitution.station_lookup import StationLookup, number_stations
from desim.substitution.workload import Workload
from desim.tracing.patching import Patches

Hook = Callable[..., Any]
MAX_STATIONS = 1000


class Enough(BaseException):
    """Ends a run that has shown what it was run for."""

    @classmethod
    def stop(cls, env: Any) -> None:
        """Raise this out of ``env.run``, and not into a process of the model's."""

        def stop(event: Any) -> None:
            raise cls

        env.timeout(0).callbacks.append(stop)


class Watcher:
    """Hooks on SimPy's events that turn what entities do into itineraries.

    A subclass says when an entity enters and leaves.
    """

    def __init__(self, part: Part) -> None:
        self.part, self.patches, self.findings = part, Patches(), Findings()
        self.most = math.inf  # entities that may still leave
        self.on_leaving: Callable[[], None] | None = None
        self.visits: list[OpenPassage] = []
        self.inside: dict[Any, OpenPassage] = {}  # by the process that acts for it
        self.crowd: collections.Counter[Any] = collections.Counter()
        self.servers: dict[Any, float] = {}
        self.holders: dict[Any, tuple[OpenPassage, Any]] = {}
        self.used: set[Any] = set()
        self.used_outside: set[Any] = set()
        self.starts: dict[Any, float] = {}
        self.meter, self.outside = Meter(), SupportProcesses()
        self.support: set[int] = set()  # positions in ``outside.lasting``
        self._owners = Owners()
        self._freed: dict[Any, float] = {}
        self._obstacles = Obstacles()

    def install(self) -> None:
        """Put the hooks in place; ``patches.undo`` removes them."""
        names = filter(None, [self.part.after, self.part.enter, self.part.leave])
        self.lookup = StationLookup(self.patches, names, self.located)
        number_stations(self.patches)
        self._follow(Process, "__init__", self._spawned)
        self._follow(Put, "__init__", self._put)
        self._follow(Get, "__init__", self._get)
        self._follow(Put, "cancel", self._withdrawn)
        self._follow(Get, "cancel", self._withdrawn)
        self._follow(Interruption, "__init__", self._interrupting)
        self._follow(simpy.Event, "succeed", self._signalled)
        self.patches.wrap(Process, "_resume", self._resume)

    def located(self, env: Any, *stations: Any) -> None:
        """Hear of the stations that the part names."""

    def opened(self, process: Any, visit: OpenPassage | None) -> None:
        """Hear that a process is about to run."""
        if visit:
            visit.look()

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        """Hear that a process has stopped running, for now."""
        if visit and (changes := visit.changes()):
            if visit.outcome != "inside":
                self.obstruct("goes on setting attributes after an entity has left")
            visit.writes += changes

    def begin(self, env: Any, arguments: dict[str, Any]) -> OpenPassage:
        """An entity enters."""
        visit = OpenPassage(env, arguments)
        visit.crowd = {key: n for (at, key), n in self.crowd.items() if n and at is env}
        self.crowd[env, None] += 1
        self.visits.append(visit)
        self._owners.meet(visit, arguments)
        self.outside.brings_entities(env.active_process)
        return visit

    def end(self, visit: OpenPassage, outcome: str) -> None:
        """An entity leaves."""
        visit.left, visit.outcome = visit.env.now, outcome
        self.crowd[visit.env, None] -= 1
        if outcome == "left":
            self.meter.left(visit.env, visit.branch)
        if self.on_leaving:
            self.on_leaving()
        self.most -= 1
        if self.most <= 0 and self.meter.most <= 0:
            Enough.stop(visit.env)

    def obstruct(self, phrase: str, station: Any = None) -> None:
        """Note what cannot be reproduced; ``{}`` in the phrase is the station."""
        self._obstacles.of_any.add((phrase, station))

    def beyond_replay(self, phrase: str, station: Any = None) -> None:
        """Like ``obstruct``, for what a learned process reproduces and a replay does not."""
        self._obstacles.of_replay.add((phrase, station))

    def branch(self, process: Any) -> Branch | None:
        """The branch of an entity that a process is running, if any."""
        visit = self.inside.get(process)
        if visit is None or visit.outcome != "inside":
            return None
        return self.meter.children.get(process, visit.branch)

    def _follow(self, owner: type, name: str, hook: Hook) -> None:
        def make(inner: Hook) -> Hook:
            def method(event: Any, *args: Any, **kwargs: Any) -> Any:
                result = inner(event, *args, **kwargs)
                if not self.patches.undone:
                    hook(event)
                return result

            return method

        self.patches.wrap(owner, name, make)

    def _resume(self, inner: Hook) -> Hook:
        def _resume(process: Process, event: Any) -> None:
            if self.patches.undone:
                return inner(process, event)
            visit = self.inside.get(process)
            if visit and visit.outcome == "inside":
                self.woken(visit, event)
            self.meter.resumed(process, self.branch(process))
            self.opened(process, visit)
            inner(process, event)
            self.meter.suspended(process, self.branch(process))
            visit = self.inside.get(process)
            self.closed(process, visit)
            if visit and visit.outcome == "inside":
                self._suspended(visit, process._target)

        return _resume

    def _suspended(self, visit: OpenPassage, target: Any) -> None:
        visit.note_target(target)
        if len(visit.waiting) > 1 and not awaits_all(target):
            self.beyond_replay("does not simply wait for all that it asks for at once")

    def woken(self, visit: OpenPassage, event: Any) -> None:
        """An entity's process is resumed by an event."""
        visit.catch_up()

    def _spawned(self, process: Process) -> None:
        env = process.env
        self.outside.started(process, self.starts.setdefault(env, env.now) == env.now)
        if visit := self.inside.get(env.active_process):
            self.inside[process] = visit
        if branch := self.branch(env.active_process):
            self.meter.children[process] = branch.fork()

    def _interrupting(self, event: Any) -> None:
        event.sender, cause = event.env.active_process, event._value.cause
        event.from_part = event.sender in self.inside
        self._signal(event.sender, event.process, "interrupts a process outside it")
        struck = self.inside.get(event.process)
        if event.from_part and struck and struck.waiting:
            self.findings.roughly.add("leaves a queue on an interrupt of its own")
        if isinstance(cause, Preempted) and (branch := self.branch(event.process)):
            branch.release(cause.resource, displaced=True)
        if event.from_part and isinstance(cause, Preempted):
            self.beyond_replay("pre-empts the users of {}", cause.resource)
        # The stand-in has no servers to be pre-empted from, so it never gets this one.
        event.from_part |= isinstance(cause, Preempted)

    def _signalled(self, event: Any) -> None:
        sender = event.env.active_process
        for waiter in waiting_for(event) if type(event) is simpy.Event else ():
            phrase = "triggers an event that a process outside it awaits"
            self._signal(sender, waiter, phrase)
            if sender and sender not in self.inside and (branch := self.branch(waiter)):
                self.outside.touches(sender, self)
                if server := self.outside.origin.get(sender):
                    self.meter.served(sender, server, branch)

    def _signal(self, sender: Any, receiver: Any, phrase: str) -> None:
        if receiver in self.inside:
            return
        if sender not in self.inside:
            self.outside.touches(sender, receiver)
        elif not self.is_server(receiver):
            self.outside.touches(receiver, self)
            self._obstacles.signals.add((phrase, self.outside.origin.get(receiver)))

    def is_server(self, process: Any) -> bool:
        """Whether a process passes items on within the part."""
        return False

    def belongs(self, process: Any) -> bool:
        """Whether a process is running the part's code."""
        return process in self.inside or self.is_server(process)

    def user(self, event: Any) -> OpenPassage | None:
        """The entity for which an event was made; its station is marked as used."""
        visit, station = self.inside.get(event.proc), event.resource
        if visit and visit.outcome == "inside":
            self.used.add(station)
            if isinstance(station, simpy.Container) and not event.triggered:
                self.findings.roughly.add("waits for a Container")
            return visit
        start = self.starts.get(event.env, 0)
        if visit:
            self.obstruct("goes on using {} after an entity has left", station)
        elif isinstance(event, Request) or event.env.now > start:
            self.used_outside.add(station)  # but stocking a store is no use of it
            self.outside.touches(event.proc, station)
        return None

    def _put(self, event: Any) -> None:
        visit, station = self.user(event), event.resource
        if visit and isinstance(event, Request):
            if self.servers.setdefault(station, station.capacity) != station.capacity:
                self.beyond_replay(
                    "uses {}, whose capacity changes during a run", station
                )
            self.queue(visit, event, station, getattr(event, "priority", 0))
        elif isinstance(event, Request):
            self.meter.outside_use(event)
        elif visit and isinstance(station, simpy.Store):
            holder = visit, station
            self.free(next((k for k, h in self.holders.items() if h == holder), None))

    def _get(self, event: Any) -> None:
        station = event.resource
        if isinstance(event, Release):
            self._released(event)
        elif (visit := self.user(event)) and isinstance(station, simpy.Store):
            # A store of staff or tools, which are taken and put back.
            held = sum(at is station for _, at in self.holders.values())
            stock = len(station.items) + event.triggered + held
            self.servers[station] = max(self.servers.get(station, 1), stock)
            self.queue(visit, event, station, 0)

    def _released(self, event: Any) -> None:
        request, visit = event.request, self.inside.get(event.proc)
        if request in self.holders:
            self.free(request)
        elif visit and request in visit.waiting:
            self._withdrawn(request, force=True)
        elif visit and not hasattr(request, "by_part"):
            self.obstruct("releases {}, which was taken outside it", event.resource)
        elif not hasattr(request, "by_part") and request.usage_since is not None:
            self.meter.outage(event.resource, event.env.now - request.usage_since)

    def queue(
        self, visit: OpenPassage, event: Any, station: Any, priority: Any
    ) -> None:
        """An entity starts to wait for a server, until the event is processed."""
        visit.catch_up()
        event.by_part = True
        if any(getattr(e, "proc", event.proc) is not event.proc for e in visit.waiting):
            self.beyond_replay("queues in parallel branches, as for {}", station)
        visit.waiting[event] = station, self.rank(priority, station)
        self.crowd[visit.env, station] += 1
        event.callbacks.insert(0, lambda event: self.granted(visit, event))

    def rank(self, priority: Any, station: Any) -> float:
        """An entity's place in a station's order, as a number."""
        rank = rank_of(priority)
        if rank is None:
            self.beyond_replay("orders {} by a priority that is not a number", station)
        return rank or 0

    def granted(self, visit: OpenPassage, event: Any) -> None:
        """The wait is over."""
        if event not in visit.waiting:
            return
        # Requests that are made together count as one after another, and always in the
        # order they were made: in the order they were granted, they could deadlock.
        visit.granted[event] = visit.env.now
        if branch := self.branch(event.proc):
            station = event.resource
            pool = isinstance(event, Get)
            branch.seize(station, self.servers[station] if pool else station.capacity)
        while visit.waiting and (first := next(iter(visit.waiting))) in visit.granted:
            self._seize(visit, first, max(visit.granted.pop(first), visit.times[-1]))

    def _seize(self, visit: OpenPassage, event: Any, time: float) -> None:
        station = visit.waiting[event][0]
        shared = station in self.used_outside and isinstance(event, Request)
        visit.seize(
            event, time, self._freed.get(station, -math.inf) if shared else None
        )
        key = (station, id(event.value)) if isinstance(event, Get) else event
        while key in self.holders:  # the same object may be in a store many times
            key = (key, 0)
        self.holders[key] = visit, station

    def free(self, key: Any) -> None:
        """A server is given back."""
        if key in self.holders:
            visit, station = self.holders.pop(key)
            self.crowd[visit.env, station] -= 1
            self._freed[station] = visit.env.now
            (self.branch(visit.env.active_process) or visit.branch).release(station)
            if visit.outcome == "inside":
                visit.catch_up()
                visit.add(RELEASE, station, 0.0)

    def _withdrawn(self, event: Any, force: bool = False) -> None:
        visit = self.inside.get(event.proc)
        if visit and event in visit.waiting and (force or not event.triggered):
            if event in visit.granted:
                (self.branch(event.proc) or visit.branch).release(event.resource)
            station, priority = visit.waiting.pop(event)
            self.crowd[visit.env, station] -= 1
            if visit.steps and visit.steps[-1][0] == LIMIT:
                visit.add(QUIT, station, priority)
            visit.granted.pop(event, None)
            visit.catch_up()

    def finish(self) -> dict[Any, tuple[list[Passage], dict[str, float], Workload]]:
        """For each Environment: its passages, its stations' servers, and its workload."""
        self.lookup.require()
        self._owners.mark()
        envs = dict.fromkeys(visit.env for visit in self.visits)
        names = {s: n for env in envs for s, n in self.lookup.names(env).items()}
        if len(self.used) > MAX_STATIONS * max(len(envs), 1):
            raise ValueError(f"{self.part} uses more than {MAX_STATIONS} stations")

        def name(station: Any) -> str:
            if isinstance(station, tuple):
                return f"{name(station[0])} ({station[1]})"
            if isinstance(station, Process):
                return f"{station.name} ({self.outside.lasting.index(station)})"
            return "" if station is None else names.get(station, "a resource")

        support = self.outside.find({self, *self.used})
        self.support = {i for i, p in enumerate(self.outside.lasting) if p in support}
        both_use = self.used & self.used_outside
        self._obstacles.judge(self.findings, both_use, self.outside, support, name)
        found: dict[Any, Any] = {
            env: ([], {}, self.meter.named(env, self.starts.get(env, 0), name))
            for env in envs
        }
        for env, passage in as_passages(self.visits, name):
            found[env][0].append(passage)
        for station, count in self.servers.items():
            env = (station[0] if isinstance(station, tuple) else station)._env
            if env in found:
                found[env][1][name(station)] = count
        return found
