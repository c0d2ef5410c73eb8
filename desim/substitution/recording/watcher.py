"""Following entities through a part while its real code runs."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable
from typing import Any

import simpy
from simpy.events import Interruption, Process
from simpy.resources.resource import Preempted

from desim.substitution.effects.log import EffectLog
from desim.substitution.effects.signals import INTERRUPT, SUCCEED
from desim.substitution.interception.clock import scalar_delays
from desim.substitution.part import Part
from desim.substitution.recording.attributes import ENVIRONMENT, OPAQUE, ordinal
from desim.substitution.recording.code import note_code
from desim.substitution.recording.exchanges import Exchanges
from desim.substitution.recording.itinerary import Findings, Passage, room_in
from desim.substitution.recording.metering import Branch, Meter
from desim.substitution.recording.obstacles import Obstacles
from desim.substitution.recording.owners import Owners
from desim.substitution.recording.sent_signals import SentSignal
from desim.substitution.recording.support import SupportProcesses
from desim.substitution.recording.visits import (
    OpenPassage,
    as_passages,
    awaits_all,
    waiting_for,
)
from desim.substitution.stations.lookup import StationLookup, number_stations
from desim.substitution.stations.readings import answer_readings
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
    """Hooks on SimPy's processes that note what entities write, read and signal.

    Subclasses follow their requests, and say when an entity enters and leaves.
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
        self.log, self.sent = EffectLog(self.patches), list[SentSignal]()
        self.exchanges = Exchanges(self.log)
        self._polled: set[Any] = set()
        self._read_now: set[Any] = set()  # by the code that is running
        self._obstacles = Obstacles()
        self._ordinals: dict[Any, str] = {}

    def install(self) -> None:
        """Put the hooks in place; ``patches.undo`` removes them."""
        names = filter(None, [self.part.after, self.part.enter, self.part.leave])
        self.lookup = StationLookup(self.patches, names, self.located)
        number_stations(self.patches)
        scalar_delays(self.patches, self._met_array_delay)
        answer_readings(self.patches, self.read)
        self._follow(Process, "__init__", self._spawned)
        self._follow(Interruption, "__init__", self._interrupting)
        self._follow(simpy.Event, "succeed", self._signalled)
        self.patches.wrap(Process, "_resume", self._resume)

    def _met_array_delay(self) -> None:
        self.findings.array_delays = True

    def located(self, env: Any, *stations: Any) -> None:
        """Hear of the stations that the part names."""

    def acts_for(self, process: Any, visit: OpenPassage | None) -> OpenPassage | None:
        """The entity to which a process's writes are put down."""
        return visit

    def opened(self, process: Any, visit: OpenPassage | None) -> None:
        """Hear that a process is about to run."""
        if visit := self.acts_for(process, visit):
            self.log.open(visit)

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        """Hear that a process has stopped running, for now."""
        if acting := self.log.current:
            position = self.position_of(acting)
            if self._read_now:
                seen = {each: self._count(each, acting) for each in self._read_now}
                acting.readings.setdefault(position, seen)
                self._read_now.clear()
            notes = self.log.close(position)
            self.exchanges.sort(acting, notes)
            for note in notes if visit is acting and visit.outcome != "inside" else ():
                if len(note.path) == 1 and note.value is not OPAQUE:
                    self.obstruct("goes on setting attributes after an entity has left")
                note.value = OPAQUE

    def position_of(self, visit: OpenPassage) -> int:
        """After how many of an entity's steps the code that is running comes."""
        return len(visit.steps)

    def read(self, station: Any, attribute: str, value: Any) -> Any:
        """The user's code looks at a station."""
        self._polled.add(station)
        if self.log.current and not isinstance(station, simpy.Container):
            self._read_now.add(station)
        return value

    def _count(self, station: Any, visit: OpenPassage) -> tuple[int, float]:
        """How many are at a station, but for an entity's own new requests; its servers."""
        asking = sum(at is station for at, _ in visit.waiting.values())
        if isinstance(station, simpy.Resource):
            return len(station.users) + len(station.queue) - asking, station.capacity
        return self.crowd[visit.env, station] - asking, self.servers_at(station)

    def servers_at(self, store: Any) -> float:
        """How many a store can serve at once."""
        return self.servers.get(store, len(store.items))

    def begin(self, env: Any, arguments: dict[str, Any], scope: Any) -> OpenPassage:
        """An entity enters. ``scope`` is a function with its globals and closure."""
        visit = OpenPassage(env, arguments, scope)
        visit.crowd = {key: n for (at, key), n in self.crowd.items() if n and at is env}
        visit.traits[ENVIRONMENT] = ordinal(env, self._ordinals)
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
            self.exchanges.suspended(process._target)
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
            visit.children.append(process)
        if branch := self.branch(env.active_process):
            self.meter.children[process] = branch.fork()

    def _interrupting(self, event: Any) -> None:
        event.sender, cause = event.env.active_process, event._value.cause
        event.from_part = event.sender in self.inside
        noted = (
            None if isinstance(cause, Preempted) else (INTERRUPT, event.process, cause)
        )
        phrase = "interrupts a process outside it"
        self._signal(event.sender, [event.process], phrase, noted)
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
        if type(event) is not simpy.Event:
            return
        sender, waiters = event.env.active_process, [*waiting_for(event)]
        phrase = "triggers an event that a process outside it awaits"
        self._signal(sender, waiters, phrase, (SUCCEED, event, event.value))
        for waiter in waiters:
            if sender and sender not in self.inside and (branch := self.branch(waiter)):
                self.outside.touches(sender, self)
                if server := self.outside.origin.get(sender):
                    self.meter.served(sender, server, branch)

    def _signal(self, sender: Any, woken: list[Any], phrase: str, noted: Any) -> None:
        receivers = [process for process in woken if process not in self.inside]
        if sender not in self.inside:
            for receiver in receivers:
                self.outside.touches(sender, receiver)
            return
        receivers = [process for process in receivers if not self.is_server(process)]
        if receivers or not woken:
            visit, path = self.inside[sender], noted and self.log.signal(*noted)
            self.sent.append(SentSignal(visit, visit.env.now, path, receivers, phrase))

    def is_server(self, process: Any) -> bool:
        """Whether a process passes items on within the part."""
        return False

    def belongs(self, process: Any) -> bool:
        """Whether a process is running the part's code."""
        return process in self.inside or self.is_server(process)

    def finish(self) -> dict[Any, tuple[list[Passage], dict[str, float], Workload]]:
        """For each Environment: its passages, its stations' servers, and its workload."""
        self.lookup.require()
        self._owners.mark()
        support = self._judge_signals()
        envs = dict.fromkeys(visit.env for visit in self.visits)
        names = {s: n for env in envs for s, n in self.lookup.names(env).items()}
        if len(self.used) > MAX_STATIONS * max(len(envs), 1):
            raise ValueError(f"{self.part} uses more than {MAX_STATIONS} stations")

        def name(station: Any) -> str:
            if isinstance(station, tuple):
                return room_in(name(station[0]))
            if isinstance(station, Process):
                return f"{station.name} ({self.outside.lasting.index(station)})"
            return "" if station is None else names.get(station, "a resource")

        self.support = {i for i, p in enumerate(self.outside.lasting) if p in support}
        both_use = self.used & self.used_outside
        exchanged = self._judge_exchanges(both_use)
        self.findings.exchanged.update(map(name, exchanged))
        self._obstacles.judge(self.findings, both_use, self.outside, support, name)
        self.findings.stations.update(map(name, self.used))
        codes = self.log.searches.search.codes
        note_code(self.findings, codes, self.log.moving(self.visits))
        self.findings.polled.update(map(name, self.used & self._polled))
        found: dict[Any, Any] = {
            env: ([], {}, self.meter.named(env, self.starts.get(env, 0), name))
            for env in envs
        }
        # One that queues at the part's stations gets no work from it, and only competes.
        rivals = set().union(*map(self.outside.users_of, both_use))
        rivals |= self.outside.find(exchanged)
        writes = self.log.writes(self.visits, support - rivals)
        for env, passage in as_passages(self.visits, writes, self.used, name):
            found[env][0].append(passage)
        for station, count in self.servers.items():
            env = (station[0] if isinstance(station, tuple) else station)._env
            if env in found and station not in exchanged:
                found[env][1][name(station)] = count
        return found

    def _judge_exchanges(self, both_use: set[Any]) -> set[Any]:
        """Note what the puts and gets rule out. Returns where a replay can make them."""
        exchanges, obstacles = self.exchanges, self._obstacles
        wakers = self.outside.users_of(self)
        found = exchanges.stations(self.used, both_use, self.outside, wakers)
        for store in exchanges.kept:
            noted = obstacles.of_process if store in found else obstacles.of_any
            noted.add(("keeps an item of {} when an entity leaves", store))
        if exchanges.waited_at - found:
            self.findings.roughly.add("waits for a Container")
        return found

    def _judge_signals(self) -> set[Process]:
        """Keep the signals that a stand-in can send. Returns who serves only the part."""
        for each in self.sent:
            if not each.is_last_act:
                self.used.update([each.station] if each.station else ())
                for receiver in each.receivers:
                    self.outside.touches(receiver, self)
        support = self.outside.find({self, *self.used})
        for each in self.sent:
            origins = {self.outside.origin.get(process) for process in each.receivers}
            if not each.station and (not each.is_last_act or origins & support):
                each.forget()
                self._obstacles.signals.update((each.phrase, o) for o in origins)
        return support
