"""Measuring a part's workload while it runs, through parallel branches and batches."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

from simpy.events import Condition, Process, Timeout
from simpy.resources.base import Get, Put

from desim.substitution.workload import SINK, SOURCE, StationWork, Workload

_JOINS = (Process, Condition)
DELAY_AFTER = "delay after"  # with a station, the key of the time spent on leaving it


@dataclasses.dataclass(slots=True, eq=False)
class _Service:
    station: Any
    kind: str
    capacity: float
    branch: Branch | None = None
    work: float = 0.0


@dataclasses.dataclass(slots=True, eq=False)
class Branch:
    """An entity, or one of the processes that it starts. They share the three lists."""

    services: list[_Service] = dataclasses.field(default_factory=list)
    held: list[_Service] = dataclasses.field(default_factory=list)
    routes: list[tuple[Any, Any]] = dataclasses.field(default_factory=list)
    parent: Branch | None = None
    last: tuple[Any, ...] = (SOURCE,)
    raw_time: float = 0.0
    since: float = math.nan  # when the timeout that it is in began
    waits: float = 0.0  # when it last began to wait for anything else
    displaced: _Service | None = None

    def fork(self) -> Branch:
        """A process that this one starts."""
        lists = self.services, self.held, self.routes
        return Branch(*lists, self, self.last, self.raw_time)

    def join(self, children: list[Branch]) -> None:
        """Go on from where some of its processes ended."""
        self.last = tuple(dict.fromkeys(n for child in children for n in child.last))
        self.raw_time = max(self.raw_time, *(child.raw_time for child in children))
        for service in self.held:
            if service.branch in children:
                service.branch = self

    def visit(self, station: Any, kind: str, capacity: float) -> _Service:
        """Come to a station."""
        self.services.append(_Service(station, kind, capacity, self))
        self.routes += [(tail, station) for tail in self.last]
        self.last = (station,)
        return self.services[-1]

    def seize(self, station: Any, capacity: float) -> None:
        """Get a server. One who was pre-empted goes on with the same visit."""
        earlier, self.displaced = self.displaced, None
        if earlier is None or earlier.station is not station:
            earlier = self.visit(station, "resource", capacity)
        self.held.append(earlier)

    def release(self, station: Any, *, displaced: bool = False) -> None:
        """Give a server back."""
        here = [service for service in self.held if service.station is station]
        if service := next((s for s in here if s.branch is self), here and here[0]):
            if displaced:
                self.displaced = service
            else:
                self.held.remove(service)

    def work(self, time: float) -> None:
        """Spend time on the servers that this branch or its parents hold."""
        self.raw_time += time
        served, branch = False, self
        while branch:
            for service in self.held:
                if service.branch is branch:
                    service.work, served = service.work + time, True
            branch = branch.parent  # type: ignore[assignment]
        if served:
            return
        last = self.services[-1] if self.services else None
        if not (last and last.kind == "delay" and self.last == (last.station,)):
            before = self.last[0]
            key = before if isinstance(before, tuple) else (DELAY_AFTER, before)
            last = self.visit(key, "delay", math.inf)
        last.work += time


class Meter:
    """The workload of each Environment. A station is still the object itself."""

    def __init__(self) -> None:
        self.workloads: dict[Any, Workload] = collections.defaultdict(Workload)
        self.most = 0  # steps from station to station that a short run still needs
        self.children: dict[Process, Branch] = {}
        self._servers: dict[Any, _Server] = collections.defaultdict(_Server)

    def suspended(self, process: Process, branch: Branch | None) -> None:
        """A process begins to wait. It has no branch if it is outside the part."""
        if _is_timed(process._target):
            (branch or self._servers[process]).since = process.env.now
        elif branch:
            branch.waits = process.env.now

    def resumed(self, process: Process, branch: Branch | None) -> None:
        """A process is about to go on."""
        target, state = process._target, branch or self._servers.get(process)
        if state and (time := process.env.now - state.since) >= 0:
            if time:
                state.work(time)
            state.since = math.nan
        if branch and isinstance(target, _JOINS):
            ended = (e for e in _members(target) if e.triggered and e in self.children)
            if children := [self.children.pop(e) for e in ended]:  # type: ignore[call-overload]
                branch.join(children)

    def outside_use(self, request: Any) -> None:
        """A process outside the part has asked for a server."""
        self._servers[request.proc].capacity = request.resource.capacity

    def outage(self, station: Any, time: float) -> None:
        """A process outside the part has held a server for some time."""
        sums = self.workloads[station._env].stations.setdefault(station, StationWork())
        sums.downtime, sums.outages = sums.downtime + time, sums.outages + 1

    def served(self, server: Process, station: Any, branch: Branch) -> None:
        """A process outside the part wakes an entity. Its timeouts were the service.

        Those that began before the first of a batch came were idle, but for the last.
        """
        state, env = self._servers[server], server.env
        if state.woke != env.now:
            own = [t for t in state.timeouts if t[0] >= branch.waits]
            state.service = sum(time for _, time in own or [*state.timeouts][-1:])
            state.woke, state.batch = env.now, 0
            state.timeouts.clear()
        state.batch += 1
        branch.visit(station, "server", state.capacity).work = state.service
        branch.raw_time += state.service
        sums = self.workloads[env].stations.setdefault(station, StationWork("server"))
        sums.batch = max(sums.batch, state.batch)
        sums.batches += state.batch == 1

    def left(self, env: Any, branch: Branch) -> None:
        """An entity has left, so its visits count."""
        workload = self.workloads[env]
        self.most -= len(branch.routes) + len(branch.last)
        workload.entities += 1
        workload.raw_time += branch.raw_time
        workload.routes.update([*branch.routes, *((n, SINK) for n in branch.last)])
        for each in branch.services:
            if not (sums := workload.stations.get(each.station)):
                sums = workload.stations[each.station] = StationWork(each.kind)
            sums.visits += 1
            sums.capacity += each.capacity
            sums.work += each.work
            sums.squares += each.work**2
        branch.services.clear()
        branch.routes.clear()

    def named(self, env: Any, start: float, name: Callable[[Any], str]) -> Workload:
        """An Environment's workload, with names for its stations."""

        def shown(key: Any) -> str:
            if isinstance(key, tuple):
                return f"{DELAY_AFTER} {shown(key[1])}"
            return key if isinstance(key, str) else name(key)

        own = self.workloads[env]
        found = Workload(
            entities=own.entities, raw_time=own.raw_time, duration=env.now - start
        )
        for key, sums in own.stations.items():
            if sums.visits:
                found.stations.setdefault(shown(key), StationWork()).add(sums)
        for (tail, head), count in own.routes.items():
            found.routes[shown(tail), shown(head)] += count
        return found


@dataclasses.dataclass(slots=True)
class _Server:
    """A process outside the part: its latest timeouts since it last woke an entity."""

    since: float = math.nan
    timeouts: collections.deque[tuple[float, float]] = dataclasses.field(
        default_factory=lambda: collections.deque(maxlen=16)
    )
    service: float = 0.0
    woke: float = math.nan
    batch: int = 0
    capacity: float = 1.0

    def work(self, time: float) -> None:
        self.timeouts.append((self.since, time))


def _members(event: Any) -> Iterator[Any]:
    if isinstance(event, Condition):
        for each in event._events:
            yield from _members(each)
    else:
        yield event


def _is_timed(target: Any) -> bool:
    """Whether to wait for an event is to work, and not to queue."""
    if not isinstance(target, Condition):
        return isinstance(target, Timeout)
    kinds = [type(event) for event in _members(target)]
    queues = any(issubclass(kind, Put | Get | Process) for kind in kinds)
    return Timeout in kinds and not queues
