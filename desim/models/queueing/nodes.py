"""Check one station, and the options that a step of a route may give in its place."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from desim.core.errors import unknown_name, whole_number
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import amount, amounts
from desim.inputs.schedules import Schedule
from desim.inputs.shifts import checked_staffing
from desim.models.queueing.parts import Batching, Breakdowns, Station
from desim.models.queueing.plan import BatchRule, Node, Outage
from desim.models.queueing.steps import Step

Classes = tuple[str | None, ...]


def make_node(name: Any, station: Station) -> Node:
    """Check what a station has whoever uses it."""
    at = f"station {name!r}"
    if not isinstance(station, Station):
        raise TypeError(f"{at} is {station!r:.60}; pass a Station(service=...)")
    for field, options in (
        ("when_full", ("lose", "block")),
        ("discipline", ("fifo", "lifo", "random", "fewest setups")),
        ("preemption", (None, "resume", "restart")),
        ("closing", ("finish", "pause")),
    ):
        if (value := getattr(station, field)) not in options:
            raise unknown_name(f"{field} of {at}:", value, options)
    room = math.inf if station.waiting_room is None else station.waiting_room
    if room != math.inf:
        room = whole_number(f"{at}: waiting_room", room)
    turnaround = station.turnaround
    if turnaround is not None:
        turnaround = as_distribution(turnaround, f"{at}: turnaround")
    together, outages = _breakdowns(station.breakdowns, at)
    return Node(
        name=name,
        servers=_servers(station.servers, at),
        room=room,
        blocks=station.when_full == "block" and room < math.inf,
        lifo=station.discipline == "lifo",
        random_order=station.discipline == "random",
        preemption=station.preemption,
        breakdowns=together,
        outages=outages,
        saves_setups=station.discipline == "fewest setups",
        turnaround=turnaround,
        pauses=station.closing == "pause" and isinstance(station.servers, Schedule),
    )


def job_options(
    part: Station | Step, classes: Classes, at: str
) -> dict[str, list[Any]]:
    """Each option that is given of those that a station and a step share, by class."""
    converters: dict[str, Any] = {
        "service": as_distribution,
        "patience": as_distribution,
        "balking": _balking,
        "setup": as_distribution,
        "batch": _batch,
    }
    return {
        name: by_class(given, classes, f"{at}: {name}", convert)
        for name, convert in converters.items()
        if (given := getattr(part, name)) is not None
    }


def by_class(given: Any, classes: Classes, name: str, convert: Any) -> list[Any]:
    """Convert a value, or class names mapped to values, to a list by class."""
    if not isinstance(given, Mapping):
        return [convert(given, name)] * len(classes)
    for kind in given:
        check_class(kind, classes, name)
    return [
        None if given.get(kind) is None else convert(given[kind], f"{name} of {kind!r}")
        for kind in classes
    ]


def check_class(kind: Any, classes: Sequence[str | None], where: str) -> None:
    """Refuse a class that no customer has, which is most likely misspelt."""
    if kind not in classes:
        raise unknown_name(f"class in {where}:", kind, filter(None, classes))


def at_most(what: str, number: int, limit: int) -> None:
    """Refuse a size that is past a limit."""
    if number > limit:
        raise ValueError(f"{what} is {number:,}; the limit is {limit:,}")


def _servers(servers: Any, at: str) -> float | Schedule:
    if isinstance(servers, float) and servers == math.inf:
        return servers
    if not isinstance(servers, Schedule):
        return whole_number(f"{at}: servers", servers, least=1)
    if not any(servers.values):
        raise ValueError(f"{at}: servers is zero in every shift")
    return checked_staffing(servers, at)


def _balking(given: Any, name: str) -> Any:
    if callable(given):
        return given
    if isinstance(given, numbers.Real):
        length = whole_number(f"{name} (a queue length, or a list of chances)", given)
        at_most(name, length, 1_000_000)
        return (0.0,) * length + (1.0,)
    chances = amounts(name, given)
    if not len(chances) or chances.max() > 1:
        raise ValueError(f"{name} is {given!r:.60}; pass chances between 0 and 1")
    return tuple(chances.tolist())


def _batch(given: Any, name: str) -> BatchRule:
    if not isinstance(given, Batching):
        raise TypeError(f"{name} is {given!r:.60}; pass a Batching(size, least=...)")
    size = least = whole_number(f"{name}: size", given.size, least=1)
    at_most(f"{name}: size", size, 10_000_000)
    if given.least is not None:
        least = whole_number(f"{name}: least", given.least, least=1)
    if least > size:
        raise ValueError(f"{name}: least is {least}, which is above the size, {size}")
    wait = math.inf if given.wait is None else amount(f"{name}: wait", given.wait)
    return BatchRule(size, least, wait)


def _breakdowns(given: Any, at: str) -> tuple[Any, tuple[Outage, ...]]:
    """The spells of all the servers at once, and the causes that stop single ones."""
    if given is None:
        return None, ()
    causes = given if isinstance(given, tuple) else (given,)
    outages = tuple(_outage(cause, at) for cause in causes)
    if all(cause.each for cause in causes):
        return None, outages
    if len(causes) > 1 or not causes[0].interrupts or causes[0].first is not None:
        raise ValueError(
            f"{at}: several Breakdowns, interrupts=False and first= need each=True"
        )
    return (outages[0].up, outages[0].repair), ()


def _outage(given: Any, at: str) -> Outage:
    if not isinstance(given, Breakdowns):
        raise TypeError(f"{at}: breakdowns must be a Breakdowns(up=..., repair=...)")
    up = first = as_distribution(given.up, f"{at}: the time up")
    amount(f"{at}: the mean time up", up.mean, positive=True)
    if given.first is not None:
        first = as_distribution(given.first, f"{at}: the time to the first failure")
    repair = as_distribution(given.repair, f"{at}: the repair time")
    return Outage(up, repair, first, bool(given.interrupts))
