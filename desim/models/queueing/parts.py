"""The parts of a queueing network: stations, breakdowns, customers and so on."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.dotted import is_default
from desim.core.errors import unknown_name
from desim.core.introspection.values import freeze

# Marks a field that is no part of a model's key or features while it has its default.
OPTIONAL = {"optional": True}

# What a ShortestQueue counts: how much a busy server adds, and a working one takes off.
QUEUE_COUNTS = {"present": (1, 0), "excess": (1, 1), "waiting": (0, 0)}
SENT = "sent"  # or else it counts those whom it has sent to each station


@dataclasses.dataclass(frozen=True, repr=False)
class NetworkPart:
    """A frozen value that prints only the arguments that it was given."""

    def __post_init__(self) -> None:
        for name, value in self.__dict__.items():
            self.__dict__[name] = freeze(value)

    def _arguments(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        return {
            field.name: value
            for field in dataclasses.fields(self)
            if not is_default(value := getattr(self, field.name), field.default)
        }

    def _value(self) -> list[Any]:
        given = self._arguments()
        return [
            (f.name, given[f.name]) if f.metadata else getattr(self, f.name)
            for f in dataclasses.fields(self)
            if f.name in given or not f.metadata
        ]

    def __repr__(self) -> str:
        given = [f"{name}={value!r}" for name, value in self._arguments().items()]
        return f"{type(self).__name__}({', '.join(given)})"


@dataclasses.dataclass(frozen=True, repr=False)
class Station(NetworkPart):
    """Servers with one queue.

    ``service``, ``patience``, ``balking`` and ``setup`` may also map class names to
    values.

    Args:
        service: The time that a service takes: a distribution or a number. It may be
            left out if every step of a route gives its own.
        servers: How many there are, a ``Schedule`` of shifts, or ``math.inf``.
        waiting_room: Places for those not in service. None is no limit.
        when_full: ``"lose"`` turns a customer away. ``"block"`` keeps them on the
            server that they come from; one from outside is still lost.
        discipline: ``"fifo"``, ``"lifo"`` or ``"random"``, among those of equal
            priority. With ``"fewest setups"``, those who need no set-up go first.
        preemption: None, or what one who is displaced by a higher priority does
            later: ``"resume"`` the service, or ``"restart"`` it with a new time.
        patience: How long a customer waits before giving up and leaving.
        balking: Who leaves rather than wait: a queue length that nobody joins; the
            chances of leaving when 0, 1, 2... wait, of which the last repeats; or a
            function from the situation to that chance.
        breakdowns: A ``Breakdowns``, or a list of those with ``each=True``.
        staff: Another station, of which a service needs a server too; an ``AnyOf``;
            or a list of those, which are all needed and are taken in turn.
        batch: A ``Batching``, if a server takes several customers at once.
        setup: The time that a server spends before a job of another class, or
            ``family``, than its last.
        turnaround: How long a server stays busy after a customer has gone.
        closing: What becomes of work in hand when a shift has no servers:
            ``"finish"`` it, or ``"pause"`` it until the next opening.

    >>> Station(service=4, servers=2)
    Station(service=4, servers=2)
    """

    service: Any = None
    _: dataclasses.KW_ONLY
    servers: Any = 1
    waiting_room: int | None = None
    when_full: str = "lose"
    discipline: str = "fifo"
    preemption: str | None = None
    patience: Any = None
    balking: Any = None
    breakdowns: Breakdowns | Sequence[Breakdowns] | None = None
    staff: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    batch: Batching | None = dataclasses.field(default=None, metadata=OPTIONAL)
    setup: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    turnaround: Any = dataclasses.field(default=None, metadata=OPTIONAL)
    closing: str = dataclasses.field(default="finish", metadata=OPTIONAL)


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Breakdowns(NetworkPart):
    """Spells of working and of repair, in turn. Jobs in hand resume afterwards.

    Args:
        up: The time from the end of a repair to the next failure, busy or not.
        repair: The time that a repair takes.
        each: Whether each server fails by itself. Otherwise all stop at once.
        interrupts: With ``each``: False lets a server finish its job first, as for
            maintenance or a break.
        first: With ``each``: the time to a server's first failure, if not ``up``.
    """

    up: Any
    repair: Any
    each: bool = dataclasses.field(default=False, metadata=OPTIONAL)
    interrupts: bool = dataclasses.field(default=True, metadata=OPTIONAL)
    first: Any = dataclasses.field(default=None, metadata=OPTIONAL)


@dataclasses.dataclass(frozen=True, repr=False)
class Batching(NetworkPart):
    """Service of several customers together, on one server and in one service time.

    Args:
        size: The most customers in a batch.
        least: The fewest for which a batch starts; by default ``size``.
        wait: If given, a smaller batch starts once someone has waited so long.
    """

    size: int
    _: dataclasses.KW_ONLY
    least: int | None = None
    wait: float | None = None


@dataclasses.dataclass(frozen=True, init=False)
class ShortestQueue:
    """Stands for whichever of some stations has the fewest customers to wait for.

    A station with room beats a full one.

    Args:
        count: ``"excess"`` is the customers there less the working servers. Or all who
            are ``"present"``, or only those who are ``"waiting"``. Or all who have
            been ``"sent"`` there so far, which uses the stations in turn.
        in_order: Whether a tie goes to the first that is listed, and not by chance.
    """

    stations: tuple[Any, ...]
    count: str = dataclasses.field(default="excess", metadata=OPTIONAL)
    in_order: bool = dataclasses.field(default=False, metadata=OPTIONAL)

    def __init__(
        self,
        *names: Any,
        stations: Any = (),
        count: str = "excess",
        in_order: bool = False,
    ) -> None:
        if count not in (counts := [*QUEUE_COUNTS, SENT]):
            raise unknown_name("count of a ShortestQueue:", count, counts)
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        listed = (*names, *stations)
        self.__dict__.update(stations=listed, count=count, in_order=in_order)


@dataclasses.dataclass(frozen=True, init=False)
class AnyOf:
    """Stands for whichever of some stations first has a free server.

    The customer waits in all their queues. If several servers are idle, one is taken
    at random, or with ``in_order`` one of the first station that is listed.
    """

    stations: tuple[Any, ...]
    in_order: bool

    def __init__(self, *names: Any, stations: Any = (), in_order: bool = False) -> None:
        listed = ShortestQueue(*names, stations=stations).stations
        self.__dict__.update(stations=listed, in_order=in_order)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Customer:
    """Someone who is already at a station, or at the start of a route, at time 0.

    Args:
        kind: Their class.
        age: Their time in the network so far; at least ``waited``.
        waited: Their wait at this station so far.
        remaining: The service that they still need. None draws a whole one.
    """

    kind: str | None = None
    age: float = 0.0
    waited: float = 0.0
    remaining: float | None = None


@dataclasses.dataclass(frozen=True)
class Situation:
    """What a routing or balking rule sees. The counts are keyed by station."""

    time: float
    entity: int  # the customer's number, as in the event log
    station: Any
    kind: str | None
    waiting: Mapping[Any, int]
    busy: Mapping[Any, int]
    servers: Mapping[Any, float]
    rng: np.random.Generator
