"""The plan that both engines run: a checked network, with indices in place of names."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

from desim.inputs.arrivals import ArrivalProcess
from desim.inputs.distributions import Distribution
from desim.inputs.schedules import Schedule, pieces
from desim.models.queueing.parts import Customer, Situation

Target = tuple[int, ...]  # the shortest of these stations; of none, the way out
Rule = Callable[[Situation], Any]
Shares = tuple[tuple[Target, float], ...]

LEAVE: Shares = (((), 1.0),)

# After the horizon a run goes on until all have left, for at most so many horizons.
MOST_HORIZONS = 100

# What happens first within one instant. After that, the older customer goes first.
WARM_UP, SHIFT, REPAIR, FINISH, UNBLOCK, PUSH, RENEGE, FAIL, JOIN, ARRIVE = range(10)


@dataclasses.dataclass(frozen=True)
class Step:
    """What one class does at one station."""

    service: Distribution | None  # None where the class is not expected
    patience: Distribution | None
    balking: tuple[float, ...] | Rule | None
    route: Shares | Rule


@dataclasses.dataclass(frozen=True)
class Node:
    """A station, with a step for each class."""

    name: Any
    servers: float | Schedule
    room: float
    blocks: bool
    lifo: bool
    preemption: str | None
    breakdowns: tuple[Distribution, Distribution] | None
    steps: tuple[Step, ...]

    @property
    def most_servers(self) -> float:
        """The servers of the largest shift."""
        servers = self.servers
        return max(servers.values) if isinstance(servers, Schedule) else servers

    @property
    def sheds(self) -> bool:
        """Whether its queue limits itself by losing customers."""
        impatient = any(step.patience or step.balking for step in self.steps)
        return impatient or (self.room < math.inf and not self.blocks)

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
    """Arrivals at a target. ``mix`` pairs each class with its share."""

    target: Target
    process: ArrivalProcess
    mix: tuple[tuple[int, float], ...]


@dataclasses.dataclass(frozen=True)
class Plan:
    """Stations, sources and classes, each sorted by name.

    Equal models may list them in different orders, and must give equal numbers.
    """

    nodes: tuple[Node, ...]
    sources: tuple[Source, ...]
    classes: tuple[str | None, ...]
    levels: tuple[int, ...]  # each class's rank by priority, from 0
    initial: tuple[tuple[int, int, Customer], ...]  # station, class, details
    horizon: float
    warm_up: float
    max_customers: int

    @property
    def first_entry(self) -> float:
        """Waits and sojourns are those of the customers who enter from this time on."""
        return self.warm_up or -math.inf

    def inputs(self) -> Iterator[tuple[str, Any]]:
        """Every distribution and rule, with what it is for."""
        for source in self.sources:
            yield f"the process of {source.process.name}", source.process.timing
            yield f"the batch of {source.process.name}", source.process.batch
        for node in self.nodes:
            for step in node.steps:
                for name, value in vars(step).items():
                    if value is not None and not isinstance(value, tuple):
                        yield f"the {name} of station {node.name!r}", value
            for spell in node.breakdowns or ():
                yield f"a breakdown time of station {node.name!r}", spell
