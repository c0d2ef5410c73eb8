"""Write a twin as a QueueingNetwork: pools are its stations, and stages its routes."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from desim.core.introspection.values import FrozenDict
from desim.inputs.schedules import Schedule
from desim.models.queueing.network import QueueingNetwork
from desim.models.queueing.parts import AnyOf, Station
from desim.models.queueing.simpy.stand_ins import StandInTime
from desim.models.queueing.steps import Delay, Group, Parallel, Release, Seize, Step
from desim.twin.hours import from_hour, servers_on_duty
from desim.twin.parts import Activity, Pool
from desim.twin.simulation.chain import Chain, Link

if TYPE_CHECKING:
    from desim.twin.forecasting.state import Snapshot
    from desim.twin.model import Twin

StandIns = Mapping[tuple[str, ...], Any]  # by the group of activities that each does

_FEW_MOVES = 8


class _Route(NamedTuple):
    """Steps, or else the branches of a block, and the routes that follow."""

    steps: list[Any]
    then: Mapping[str, float]
    branches: Sequence[Mapping[str, float]] = ()

    def written(self) -> list[Any]:
        *steps, last = self.steps or [Parallel(*self.branches)]
        return [*steps, dataclasses.replace(last, then=self.then or None)]


class NetworkWriter:
    """Makes the stations and routes of a chain. Time 0 is the twin's ``initial`` moment.

    Attributes:
        learned: For an activity whose delay is a process, that.
        work: For a route that does an activity, or a group of them, its name.
        arrival: The route that a new case takes.
    """

    def __init__(
        self, twin: Twin, chain: Chain, stand_ins: StandIns, initial: Snapshot
    ) -> None:
        self.chain, pools, zero = chain, twin.pools, initial.now
        self.learned = {}
        for name, wait in twin.learned_waits.items():
            past = {"hour": zero, "ended": initial.ended.get(name, ())}
            speed = initial.recent.speeds.get(name, 1.0)
            self.learned[name] = StandInTime(wait, FrozenDict(past, speed=speed))
        self._times = {group: StandInTime(each) for group, each in stand_ins.items()}
        self.stations = {name: _station(pool, zero) for name, pool in pools.items()}
        self.routes: dict[str, _Route] = {}
        self.work: dict[str, str] = {}
        self._holding: set[str] = set()
        self._groups = {
            step: group
            for group in stand_ins
            for step in chain.steps.values()
            if chain.routes.activities_of(step) <= set(group)
        }
        self._unstaffed = self._add_station("no staff", math.inf)
        self._gates = {
            pool: self._add_station(f"turns with {pool}", turns)
            for pool, turns in _turns(chain.activities.values(), pools).items()
        }
        self._onward: dict[Any, dict[str, float]] = {}
        self._unwritten: list[tuple[Any, tuple[str, ...] | None]] = []
        self.arrival = self._name("(new case)")
        self._places(None)

    def network(self, *, resumed: Iterable[str] = ()) -> QueueingNetwork:
        """A network with one arrival, in which the routes ``resumed`` can be entered."""
        while self._unwritten:  # not by recursion, as routes may be long
            origin, group = self._unwritten.pop()
            for link in self.chain.links[origin]:
                self._onward[origin][self.entry(link, group)] += link.share
        # An engine has the tasks of the routes that are named, even with no share.
        first = dict.fromkeys(resumed, 0.0) | self._onward[None]
        routes = {name: route.written() for name, route in self.routes.items()}
        return QueueingNetwork(
            stations=self.stations,
            routes=routes | {self.arrival: Group(then=first)},
            arrivals={self.arrival: [0.0]},
        )

    def entry(self, link: Link, within: tuple[str, ...] | None = None) -> str:
        """The route of a move. It is made ``within`` a stand-in's group, or none."""
        group = self._groups.get(self.chain.steps[link.stage])
        if group is not None:
            return self._group_route(link.stage, group, is_inside=group == within)
        if link.service is None:
            return self._block_route(link.stage)
        learned = self.learned.get(self.chain.steps[link.stage])
        if link.delay is None or not (learned or link.delay.mean):
            return self.queue(link)
        name = self._name(f"delay before {link.name}")
        if name not in self.routes:
            self.routes[name] = _Route(
                [Delay(learned or link.delay)], {self.queue(link): 1}
            )
        return name

    def queue(self, link: Link) -> str:
        """The route by which a move waits for staff."""
        activity = self.chain.activities[self.chain.steps[link.stage]]
        if not activity.helpers:
            return self.service(link)
        name = self._name(f"staff for {link.name}")
        held = [*self._gates_of(activity), *activity.helpers]
        steps = [Seize(pool, priority=link.priority) for pool in held]
        self.routes[name] = _Route(steps, {self.service(link): 1})
        self.work[name] = self.chain.steps[link.stage]
        self._holding.add(name)
        return name

    def service(self, link: Link) -> str:
        """The route by which a move waits for its last server, and is served."""
        step = self.chain.steps[link.stage]
        is_usual = link.service is self.chain.plain_link(step).service
        name = self._name(link.stage if is_usual and not link.priority else link.name)
        if name not in self.routes:
            activity, self.work[name] = self.chain.activities[step], step
            pools = activity.pools or [self._unstaffed]
            server = AnyOf(*pools) if len(pools) > 1 else pools[0]
            held = [*activity.helpers, *self._gates_of(activity)]
            options = {"priority": link.priority, "patience": activity.patience}
            steps = [Step(server, link.service, **options), *map(Release, held)]
            self.routes[name] = _Route(steps, self._after(link.stage))
        return name

    def end(self) -> str:
        """A route that does nothing."""
        self.routes[name := self._name("(end)")] = _Route([Delay(0)], {})
        return name

    def is_event(self, route: str) -> bool:
        """Whether the servers of a route do an event, and are not held for one."""
        return route in self.work and route not in self._holding

    def is_replaced(self, stage: str) -> bool:
        """Whether a stand-in does the step of a stage."""
        return self.chain.steps[stage] in self._groups

    def _block_route(self, stage: str) -> str:
        name = self._name(stage)
        if name not in self.routes:
            branches = [self._places(origin) for origin in self.chain.branches(stage)]
            self.routes[name] = _Route([], self._places(stage), branches)
        return name

    def _group_route(self, stage: str, group: tuple[str, ...], is_inside: bool) -> str:
        """One visit to a stand-in covers the case's later steps within its group."""
        name = self._name(f"{stage} {'within' if is_inside else 'by'} a stand-in")
        steps: list[Any] = [Delay(0)]
        if not is_inside:
            visit, place = Delay(self._times[group]), self._unstaffed
            steps, self.work[name] = (
                [Seize(place), visit, Release(place)],
                " + ".join(group),
            )
        self.routes[name] = _Route(steps, self._places(stage, group))
        return name

    def _after(self, stage: str) -> Mapping[str, float]:
        """What follows a service. Many moves share one route, or links would multiply."""
        if len(self.chain.links[stage]) <= _FEW_MOVES:
            return self._places(stage)
        name = self._name(f"after {stage}")
        self.routes[name] = _Route([Delay(0)], self._places(stage))
        return {name: 1}

    def _places(
        self, origin: Any, group: tuple[str, ...] | None = None
    ) -> dict[str, float]:
        """The routes that follow an origin, which ``network`` fills in."""
        if origin not in self._onward:
            self._onward[origin] = collections.defaultdict(float)
            self._unwritten.append((origin, group))
        return self._onward[origin]

    def _gates_of(self, activity: Activity) -> list[str]:
        used = {*activity.helpers, *activity.pools} if activity.helpers else set()
        return [self._gates[pool] for pool in sorted(used & self._gates.keys())]

    def _name(self, wanted: str) -> str:
        """A route's name, which no station may have."""
        while wanted in self.stations:
            wanted += " "
        return wanted

    def _add_station(self, name: str, servers: float) -> str:
        name = self._name(name)
        self.stations[name] = Station(servers=servers)
        return name


def _station(pool: Pool, zero: float) -> Station:
    shifts: Schedule = from_hour(servers_on_duty(pool.hours, pool.size), zero)
    return Station(
        servers=shifts if len(set(shifts.values)) > 1 else shifts.values[0],
        discipline=pool.discipline,
        closing="finish" if pool.overtime else "pause",
        turnaround=pool.changeover or None,
    )


def _turns(activities: Iterable[Activity], pools: Mapping[str, Pool]) -> dict[str, int]:
    """For a pool of helpers, how many jobs of several people may call on it at once.

    With more, each could hold one server and wait for ever for another.
    """
    joint = [activity for activity in activities if activity.helpers]
    return {
        name: size // max(activity.most_needed(name) for activity in joint)
        for name in sorted({name for activity in joint for name in activity.helpers})
        if (size := pools[name].size)
    }
