"""The plan that both engines run: a checked network, with indices in place of names.

All that a customer does is a task, and each task says which may come next. A visit to
a station under ``routing`` is one, and so is each step of a route.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from desim.inputs.arrivals import ArrivalProcess
from desim.inputs.distributions import Distribution
from desim.inputs.schedules import Schedule, pieces
from desim.models.queueing.parts import Situation
from desim.models.queueing.sources import Gaps, Population

Target = tuple[int, ...]  # of these tasks, that of the shortest queue; of none, the end
Rule = Callable[[Situation], Any]
Shares = tuple[tuple[Target, float], ...]
Within = tuple[int, int] | None  # a fork's task, and the number of one of its branches

LEAVE: Shares = (((), 1.0),)
_OWN = Gaps, Population  # arrivals that hold distributions
NOWHERE = -1  # the station of a task that has none

# After so many horizons, a run asks whether those who are still inside can ever leave.
MOST_HORIZONS = 100

# What happens first within one instant. After that, the older customer goes first.
# READY ends a turnaround, GO_ON a delay, and LOAD starts batches.
WARM_UP, SHIFT, REPAIR, MEND, READY, FINISH, GO_ON, UNBLOCK = range(8)
PUSH, RENEGE, FAIL, BREAK, JOIN, ARRIVE, LOAD = range(8, 15)  # MEND, BREAK: one server

# What a task does. ANY waits for the first server of one of its members.
VISIT, SEIZE, ANY, RELEASE, DELAY, FORK = range(6)


class Shortest(tuple[int, ...]):
    """A target of several tasks, with the rule of its ``ShortestQueue``."""

    count_as: str
    in_order: bool

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) and vars(self) == getattr(other, "__dict__", {})

    def __hash__(self) -> int:
        return super().__hash__()


class BatchRule(NamedTuple):
    """When a batch starts, and how many it takes."""

    size: int
    least: int
    wait: float


class Outage(NamedTuple):
    """One cause of the failures of single servers."""

    up: Distribution
    repair: Distribution
    first: Distribution
    interrupts: bool


@dataclasses.dataclass(frozen=True, slots=True, kw_only=True)
class Task:
    """One thing that one class does."""

    action: int
    kind: int
    label: Any  # the name of its route, or of its station
    stream: str  # names its random numbers
    route: Shares | Rule
    otherwise: Shares = LEAVE  # for those who are not served; the end is to be lost
    within: Within = None
    station: int = NOWHERE
    level: int = 0  # its rank by priority, from 0
    service: Distribution | None = (
        None  # for a visit, None if the class is not expected
    )
    patience: Distribution | None = None
    balking: tuple[float, ...] | Rule | None = None
    setup: Distribution | None = None
    batch: BatchRule | None = None
    family: int = 0
    setting: int = 0  # what a server must be set up for: the family, or else the class
    staffs: int = NOWHERE  # the station whose wait includes this one
    members: tuple[int, ...] = ()  # the tasks of ANY, or the stations of RELEASE
    in_order: bool = False
    branches: tuple[Shares, ...] = ()


@dataclasses.dataclass(frozen=True)
class Node:
    """A station, with the task of each class that comes to it by name."""

    name: Any
    servers: float | Schedule
    room: float
    blocks: bool
    lifo: bool
    random_order: bool
    preemption: str | None
    breakdowns: tuple[Distribution, Distribution] | None  # of all servers at once
    outages: tuple[Outage, ...]
    saves_setups: bool
    turnaround: Distribution | None
    pauses: bool
    steps: tuple[Task, ...] = ()
    # What the tasks that use it do:
    seized: bool = False
    shared: bool = False  # it is in an AnyOf
    batches: bool = False
    sets_up: bool = False
    impatient: bool = False

    @property
    def most_servers(self) -> float:
        """The servers of the largest shift."""
        servers = self.servers
        return max(servers.values) if isinstance(servers, Schedule) else servers

    @property
    def sheds(self) -> bool:
        """Whether its queue limits itself by losing customers."""
        return self.impatient or (self.room < math.inf and not self.blocks)

    @property
    def tracks_servers(self) -> bool:
        """Whether it matters which of its servers does a job."""
        return self.sets_up or bool(self.outages)

    @property
    def extended(self) -> bool:
        """Whether a job is more than the head of the queue on any server for a time."""
        uses = self.seized, self.shared, self.batches, self.turnaround
        return self.tracks_servers or any(uses)

    def staffed(self, start: float, end: float) -> float:
        """The staffed server time between two times."""
        shifts = self.servers
        if not isinstance(shifts, Schedule):
            return shifts * (end - start)
        if math.inf not in shifts.values:
            return float(shifts.total(end) - shifts.total(start))
        total = 0.0  # piece by piece, since infinite totals cannot be subtracted
        for begin, until, servers in pieces(shifts, start):
            if begin >= end or total == math.inf:
                break
            total += servers * (min(until, end) - begin)
        return total


@dataclasses.dataclass(frozen=True)
class Source:
    """Arrivals. ``mix`` pairs each class with its share, and each has a target."""

    targets: tuple[Target, ...]
    process: ArrivalProcess
    mix: tuple[tuple[int, float], ...]

    @property
    def target(self) -> Target:
        """The target of the first class. Those of the others are at the same place."""
        return self.targets[0]


class Placed(NamedTuple):
    """A customer, or a branch of one, who is at a task at time 0."""

    task: int
    age: float = 0.0
    waited: float = 0.0
    work: float = math.nan  # the service or delay that remains; NaN draws a whole one
    parent: int = -1  # for a branch, the earlier row that waits for it at a fork
    serving: bool = False  # has a server, even if none is free


@dataclasses.dataclass(frozen=True)
class Plan:
    """Stations, sources and classes, each sorted by name.

    Equal models may list them in different orders, and must give equal numbers. The
    first tasks are the steps of the nodes: ``station * len(classes) + class``.
    """

    nodes: tuple[Node, ...]
    tasks: tuple[Task, ...]
    entries: Mapping[tuple[Any, int, Within], int]  # a place's first task, for a class
    sources: tuple[Source, ...]
    classes: tuple[str | None, ...]
    levels: tuple[int, ...]  # each class's rank by priority, from 0
    initial: tuple[Placed, ...]
    horizon: float
    warm_up: float
    last_time: float  # when a run stops, if those who are still inside cannot leave
    max_customers: int

    @functools.cached_property
    def first_entry(self) -> float:
        """Waits and sojourns are those of the customers who enter from this time on."""
        return self.warm_up or -math.inf

    @functools.cached_property
    def plain(self) -> bool:
        """Whether every customer is at one station at a time, and comes only once."""
        return not any(self.extensions())

    @functools.cached_property
    def visited(self) -> set[tuple[int, int]]:
        """The stations and classes that have a service time, or a step of a route."""
        own = len(self.nodes) * len(self.classes)
        return {
            (task.station, task.kind)
            for index, task in enumerate(self.tasks)
            if task.service or task.action == SEIZE or index >= own
        }

    def extensions(self) -> Iterator[str]:
        """Describe whatever keeps this from being a network of plain stations."""
        for node in self.nodes:
            features = {
                "is held while another is used, or has staff": node.seized,
                "is in an AnyOf": node.shared,
                "serves in batches": node.batches,
                "has set-ups": node.sets_up,
                "has servers that fail one by one": node.outages,
                "has a turnaround": node.turnaround,
                "pauses its work at closing": node.pauses,
            }
            yield from (f"station {node.name!r} {k}" for k, v in features.items() if v)
        for source in self.sources:
            if isinstance(source.process.timing, Population):
                yield f"the {source.process.name} are a closed population"
        if len(self.tasks) > len(self.nodes) * len(self.classes):
            yield f"customers follow the route {self.tasks[-1].label!r}"

    def inputs(self) -> Iterator[tuple[str, Any]]:
        """Every distribution and rule, with what it is for."""
        for source in self.sources:
            name, timing = source.process.name, source.process.timing
            parts = vars(timing).values() if isinstance(timing, _OWN) else [timing]
            for part in parts:
                if not isinstance(part, int | float | None):
                    yield f"the process of {name}", part
            yield f"the batch of {name}", source.process.batch
        for task in self.tasks:
            for name in ("service", "patience", "balking", "route", "setup"):
                value = getattr(task, name)
                if value is not None and not isinstance(value, tuple):
                    yield f"the {name} of {self.describe(task)}", value
        for node in self.nodes:
            spells = [spell for cause in node.outages for spell in cause[:3]]
            for spell in node.breakdowns or spells:
                yield f"a breakdown time of station {node.name!r}", spell
            if node.turnaround:
                yield f"the turnaround of station {node.name!r}", node.turnaround

    def describe(self, task: Task) -> str:
        """A task as a message names it."""
        if task.station == NOWHERE:
            return f"a step of {task.label!r}"
        name = self.nodes[task.station].name
        return f"station {name!r}" + (f" in {task.label!r}" * (name != task.label))
