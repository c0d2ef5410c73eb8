"""The parts of a queueing network: stations, breakdowns, customers and so on."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from desim.core.values import freeze


@dataclasses.dataclass(frozen=True, repr=False)
class Station:
    """Servers with one queue.

    ``service``, ``patience`` and ``balking`` may also map class names to values.

    Args:
        service: The time that a service takes: a distribution or a number.
        servers: How many there are, a ``Schedule`` of shifts, or ``math.inf``.
        waiting_room: Places for those not in service. None is no limit.
        when_full: ``"lose"`` turns a customer away. ``"block"`` keeps them on the
            server that they come from; one from outside is still lost.
        discipline: ``"fifo"`` or ``"lifo"``, among those of equal priority.
        preemption: None, or what one who is displaced by a higher priority does
            later: ``"resume"`` the service, or ``"restart"`` it with a new time.
        patience: How long a customer waits before giving up and leaving.
        balking: Who leaves rather than wait: a queue length that nobody joins; the
            chances of leaving when 0, 1, 2... wait, of which the last repeats; or a
            function from the situation to that chance.
        breakdowns: A ``Breakdowns``, which stops all the servers at once.

    >>> Station(service=4, servers=2)
    Station(service=4, servers=2)
    """

    service: Any
    _: dataclasses.KW_ONLY
    servers: Any = 1
    waiting_room: int | None = None
    when_full: str = "lose"
    discipline: str = "fifo"
    preemption: str | None = None
    patience: Any = None
    balking: Any = None
    breakdowns: Breakdowns | None = None

    def __post_init__(self) -> None:
        for name, value in self.__dict__.items():
            self.__dict__[name] = freeze(value)

    def __repr__(self) -> str:
        given = [
            f"{field.name}={value!r}"
            for field in dataclasses.fields(self)
            if repr(value := getattr(self, field.name)) != repr(field.default)
        ]
        return f"Station({', '.join(given)})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Breakdowns:
    """Spells of working and of repair, in turn. Jobs in hand resume afterwards.

    Args:
        up: The time from the end of a repair to the next failure, busy or not.
        repair: The time that a repair takes.
    """

    up: Any
    repair: Any


@dataclasses.dataclass(frozen=True, init=False)
class ShortestQueue:
    """Stands for whichever of some stations has the fewest customers to wait for.

    That is the customers there less the working servers. A station with room beats a
    full one, and ties are broken at random.
    """

    stations: tuple[Any, ...]

    def __init__(self, *names: Any, stations: Any = ()) -> None:
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        self.__dict__["stations"] = (*names, *stations)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Customer:
    """Someone who is already at a station at time 0.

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
