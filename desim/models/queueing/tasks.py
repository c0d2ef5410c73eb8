"""Turn a network's routing and routes into tasks, for each class that can reach them."""

from __future__ import annotations

import collections
import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from desim.core.errors import unknown_name
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import amount
from desim.models.queueing import nodes, plan
from desim.models.queueing.parts import AnyOf, ShortestQueue
from desim.models.queueing.plan import LEAVE, Rule, Shares, Target, Task, Within
from desim.models.queueing.sources import ROUNDING, checked_shares
from desim.models.queueing.steps import (
    Delay,
    Group,
    Parallel,
    Release,
    RouteStep,
    Seize,
    Step,
    all_steps,
    as_steps,
)

if TYPE_CHECKING:
    from desim.models.queueing.network import QueueingNetwork

MAX_TASKS, MAX_PRIORITIES = 3_000_000, 60
_NEGLIGIBLE = 1e-15


class Context(NamedTuple):
    """Whose tasks are being made, and in which route and branch."""

    label: Any
    kind: int
    within: Within = None


class TaskBuilder:
    """Makes a place's tasks when it is first named. ``finish`` makes the rest."""

    def __init__(
        self, network: QueueingNetwork, index: Mapping[Any, int], classes: nodes.Classes
    ) -> None:
        self.network, self.index, self.classes = network, index, classes
        self.ranks, self._names = _ranks(network, classes), list(index)
        self.tasks: list[Any] = []
        self.entries: dict[Any, int] = {}
        self._options = {
            name: nodes.job_options(station, classes, f"station {name!r}")
            for name, station in network.stations.items()
        }
        self._unmade: collections.deque[Context] = collections.deque()
        self._forks: dict[int, Parallel] = {}
        self._families: dict[Any, int] = {None: 0}
        self._streams: collections.Counter[Any] = collections.Counter()
        for name in index:
            for kind in range(len(classes)):
                self.entry(name, Context(name, kind), "stations")

    def entry(self, name: Any, who: Context, where: str) -> int:
        """The first task at a station or of a route."""
        if name not in self.index and name not in self.network.routes:
            places = [*self.index, *self.network.routes]
            raise unknown_name(f"station in {where}:", name, places)
        if (key := who._replace(label=name)) not in self.entries:
            self.entries[key] = self._reserve()
            self._unmade.append(key)
        return self.entries[key]

    def target(self, place: Any, who: Context, where: str) -> Target:
        """The tasks that a name or a ``ShortestQueue`` stands for."""
        if isinstance(place, AnyOf | RouteStep):
            raise TypeError(
                f"{where} has {place!r:.60} in place of a name; make it a step of a "
                "route, and name the route"
            )
        if not isinstance(place, ShortestQueue):
            return (self.entry(place, who, where),)
        names = self._stations(place, where)
        names = names if place.in_order else sorted(names, key=str)
        return _shortest(place, [self.entry(name, who, where) for name in names])

    def level(self, kind: int, priority: float | None = None) -> int:
        """The rank of a priority, or of a class's own."""
        own = self.network.priorities.get(self.classes[kind] or "", math.inf)
        return self.ranks.index(own if priority is None else priority)

    def finish(self) -> None:
        """Make the tasks of every place that has been named, and of those they name."""
        while self._unmade:
            who = self._unmade.popleft()
            at, name = self.entries[who], who.label
            if name in self.index:
                self._visit(at, Step(name), name, who, self._routing(who), {})
            else:
                self._sequence(at, self.network.routes[name], who, self._routing(who))

    def _routing(self, who: Context) -> Shares | Rule:
        """Where a class goes from the end of a route, or a station that it came to by name."""
        kind, name = self.classes[who.kind], who.label
        table, where = self.network.routing, "routing"
        if name in (own := self.network.class_routing.get(kind or "", {})):
            table, where = own, f"the routing of class {kind!r}"
        if not callable(given := table.get(name)):
            return self._shares(given, who, f"{where} from {name!r}")
        if who.within:
            raise ValueError(f"the routing rule of {name!r} is within a Parallel")
        for route in sorted(self.network.routes, key=str):  # a rule may name any
            self.entry(route, who, where)
        return given  # type: ignore[no-any-return]

    def _shares(
        self, given: Any, who: Context, where: str, rest: Shares = LEAVE
    ) -> Shares:
        """Places mapped to shares as targets, with ``rest`` for what is left over."""
        if given is None:
            return rest
        if isinstance(given, tuple | frozenset) and given not in self.index:
            raise TypeError(
                f"{where} is a list; pass one station, stations mapped to shares, or a "
                "ShortestQueue"
            )
        shares = checked_shares(
            given if isinstance(given, Mapping) else {given: 1}, where
        )
        if rest == LEAVE:
            shares.pop(None, None)
        options = [
            (() if place is None else self.target(place, who, where), shares[place])
            for place in sorted(shares, key=str)
        ]
        return _mixed(options, rest)

    def _sequence(self, first: int, steps: Any, who: Context, end: Any) -> None:
        """Make the tasks of a list of steps, so that the task ``first`` begins it."""
        if callable(end):
            self._put(last := self._reserve(), plan.DELAY, who, end)
            end = _to(last)
        listed = as_steps(steps)
        direct = (
            bool(listed) and listed[0].share == 1 and not isinstance(listed[0], Group)
        )
        onward = self._steps(listed, who, end, [first] * direct)
        if not direct:
            self._put(first, plan.DELAY, who, onward)

    def _steps(
        self, listed: list[RouteStep], who: Context, onward: Shares, places: list[int]
    ) -> Shares:
        """Make steps, the first ones at ``places``, and return the way into them."""
        where = f"route {who.label!r}"
        places += [self._reserve() for _ in listed[len(places) :]]
        for at, step in zip(reversed(places), reversed(listed), strict=True):
            if (share := amount(f"{where}: a step's share", step.share)) > 1:
                raise ValueError(f"{where}: a step's share is {share}; the most is 1")
            route = self._shares(step.then, who, f"{where}: then", onward)
            if isinstance(step, Group):
                self._put(at, plan.DELAY, who, route)  # nothing leads to it
                way_in = self._steps(as_steps(step.steps), who, route, [])
            else:
                way_in = ((self._step(at, step, who, route), 1.0),)
            onward = _mixed([(target, share * part) for target, part in way_in], onward)
        return onward

    def _step(self, at: int, step: RouteStep, who: Context, route: Shares) -> Target:
        """Make a step's task at ``at``, and return the target that leads to it."""
        where = f"route {who.label!r}"
        if isinstance(step, Step):
            own = nodes.job_options(step, self.classes, f"{where} at {step.station!r}")
            if isinstance(step, Seize):
                own.setdefault("service", [None] * len(self.classes))
            return self._queue(at, step, who, route, own)
        if isinstance(step, Release):
            members = tuple(map(self.index.get, self._stations(step.station, where)))
            self._put(at, plan.RELEASE, who, route, members=members)
        elif isinstance(step, Delay):
            name = f"{where}: a Delay"
            times = nodes.by_class(step.time, self.classes, name, as_distribution)
            self._put(at, plan.DELAY, who, route, service=times[who.kind])
        elif isinstance(step, Parallel):
            self._fork(at, step, who, route)
        return (at,)

    def _fork(self, at: int, step: Parallel, who: Context, route: Shares) -> None:
        where, outer = f"a Parallel of route {who.label!r}", who.within
        if not step.branches:
            raise ValueError(f"{where} has no branches")
        while outer:
            if self._forks[outer[0]] is step:
                raise ValueError(f"{where} has a branch that leads back to it")
            outer = self.tasks[outer[0]].within
        self._forks[at] = step
        self._put(at, plan.FORK, who, route)
        branches = []
        for number, given in enumerate(step.branches):
            inner = who._replace(within=(at, number))
            if isinstance(given, tuple | RouteStep):
                branches.append(_to(first := self._reserve()))
                self._sequence(first, given, inner, LEAVE)
            else:
                branches.append(self._shares(given, inner, where))
        self.tasks[at] = dataclasses.replace(self.tasks[at], branches=tuple(branches))

    def _queue(
        self, at: int, step: Step, who: Context, route: Any, own: Any, **more: Any
    ) -> Target:
        """Make the tasks of a step at one station, or at one of several."""
        names = self._stations(step.station, f"route {who.label!r}")
        where = f"route {who.label!r}: otherwise"
        more["otherwise"] = otherwise = self._shares(step.otherwise, who, where)
        if len(names) == 1:
            self._visit(at, step, names[0], who, route, own, **more)
            return (at,)
        members = tuple(self._reserve() for _ in names)
        for member, name in zip(members, names, strict=True):
            self._visit(member, step, name, who, route, own, **more)
        if isinstance(step.station, ShortestQueue):
            target = _shortest(step.station, members)
            self._put(at, plan.DELAY, who, ((target, 1.0),))
            return target
        first, in_order = self.tasks[members[0]], step.station.in_order
        patience = own["patience"][who.kind] if "patience" in own else None
        more = {"station": first.station, "patience": patience, "in_order": in_order}
        self._put(
            at, plan.ANY, who, LEAVE, members=members, otherwise=otherwise, **more
        )
        for member in members * bool(patience):
            self.tasks[member] = dataclasses.replace(self.tasks[member], patience=None)
        return (at,)

    def _visit(
        self,
        at: int,
        step: Step,
        name: Any,
        who: Context,
        route: Shares | Rule,
        own: Mapping[str, list[Any]],
        **more: Any,
    ) -> None:
        """Make the task of a step at one station. ``own`` has the step's options."""
        given = {**self._options[name], **own}
        job = {option: values[who.kind] for option, values in given.items()}
        action = plan.SEIZE if isinstance(step, Seize) else plan.VISIT
        if self.network.stations[name].staff is not None:
            if "staffs" in more:
                raise ValueError(f"station {name!r} is staff, so it cannot have staff")
            if step.otherwise is not None:
                raise ValueError(
                    f"station {name!r} has staff, so a step there can have no "
                    "otherwise; write a route that seizes the staff"
                )
            if action == plan.VISIT and job.get("service"):
                route = self._release([name], who, route)
            if job.get("service"):
                action, route = plan.SEIZE, self._staff(step, name, who, route, job)
        family = self._families.setdefault(step.family, len(self._families))
        job |= {
            "station": self.index[name],
            "level": self.level(who.kind, step.priority),
            "family": family,
            "setting": family + len(self.classes) if family else who.kind,
        }
        self._put(at, action, who, route, **job, **more)

    def _staff(
        self, step: Step, name: Any, who: Context, route: Any, job: dict[str, Any]
    ) -> Shares:
        """Seize all of a station's staff but the last, whose server does the job."""
        station, at = self.network.stations[name], f"station {name!r}"
        *held, last = (
            station.staff if isinstance(station.staff, tuple) else [station.staff]
        )
        pools = [self._stations(need, f"the staff of {at}") for need in (*held, last)]
        if len({name}.union(*pools)) <= sum(map(len, pools)):
            raise ValueError(f"the staff of {at} names a station twice, or itself")
        own = {"service": [job.pop("service")] * len(self.classes)}
        for option in ("patience", "balking"):
            if job.get(option) and (held or station.servers != math.inf):
                raise ValueError(
                    f"{at} has staff and {option}, which needs servers=math.inf and one "
                    "kind of staff; or write a route that gives each step its own"
                )
            if job.get(option):
                own[option] = [job.pop(option)] * len(self.classes)
        for pool in pools[:-1]:
            route = self._release(pool, who, route)
        needs = [Seize(need, priority=step.priority) for need in held]
        for need in reversed([*needs, Step(last, priority=step.priority)]):
            target = self._queue(
                self._reserve(), need, who, route, own, staffs=self.index[name]
            )
            route, own = ((target, 1.0),), {"service": [None] * len(self.classes)}
        return route  # type: ignore[no-any-return]

    def _release(self, names: list[Any], who: Context, route: Any) -> Shares:
        members = tuple(self.index[name] for name in names)
        self._put(at := self._reserve(), plan.RELEASE, who, route, members=members)
        return _to(at)

    def _stations(self, given: Any, where: str) -> list[Any]:
        several = isinstance(given, ShortestQueue | AnyOf)
        names = given.stations if several else (given,)
        if not names:
            raise ValueError(f"a {type(given).__name__} in {where} has no stations")
        for name in names:
            if name not in self.index:
                raise unknown_name(f"station in {where}:", name, self.index)
        return list(dict.fromkeys(names))

    def _reserve(self) -> int:
        nodes.at_most("the number of steps of all classes", len(self.tasks), MAX_TASKS)
        self.tasks.append(None)
        return len(self.tasks) - 1

    def _put(self, at: int, action: int, who: Context, route: Any, **more: Any) -> None:
        stream = str(who.label)
        if at >= len(self.index) * len(self.classes):
            # Named by its station, so that other steps can come and go without effect.
            station = more.get("station", plan.NOWHERE)
            stream += f"/{action}/{self._names[station] if station >= 0 else ''}"
            self._streams[stream, who.kind] += 1
            stream += f"/{self._streams[stream, who.kind]}"
        self.tasks[at] = Task(
            action=action, stream=stream, route=route, **who._asdict(), **more
        )


def _shortest(rule: ShortestQueue, tasks: Sequence[int]) -> Target:
    target = plan.Shortest(tasks)
    target.count_as, target.in_order = rule.count, rule.in_order
    return target if len(tasks) > 1 else tuple(tasks)


def _to(task: int) -> Shares:
    return (((task,), 1.0),)


def _mixed(options: list[tuple[Target, float]], rest: Shares) -> Shares:
    """Options in the order of their targets, with what is left over going to ``rest``."""
    merged: dict[Target, float] = collections.defaultdict(float)
    for target, share in options:
        merged[target] += share
    total = sum(merged[target] for target in sorted(merged))
    if total < 1 - ROUNDING:
        for target, share in rest:
            merged[target] += (1 - total) * share
        total = 1.0
    order = sorted(merged, key=lambda target: (not target, target))
    return tuple((t, merged[t] / total) for t in order if merged[t] > _NEGLIGIBLE)


def _ranks(network: QueueingNetwork, classes: nodes.Classes) -> list[float]:
    """Every priority that is in use, in order."""
    for kind in network.priorities:
        nodes.check_class(kind, classes, "priorities")
    given = [(kind, network.priorities.get(kind or "", math.inf)) for kind in classes]
    given += [
        (name, step.priority)
        for name, route in network.routes.items()
        for step in all_steps(route)
        if isinstance(step, Step) and step.priority is not None
    ]
    for name, priority in given:
        if not isinstance(priority, numbers.Real) or priority != priority:
            raise ValueError(f"the priority of {name!r} is {priority!r}; pass a number")
    ranks = sorted({priority for _, priority in given})
    nodes.at_most("the number of different priorities", len(ranks), MAX_PRIORITIES)
    return ranks
