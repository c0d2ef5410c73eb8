"""Check a network's fields, and convert them to the plan that the engines run."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name, whole_number
from desim.inputs.adapters import as_distribution
from desim.inputs.arrivals import Arrivals, checked_arrivals
from desim.inputs.distributions import Distribution, amount, amounts
from desim.inputs.schedules import Schedule
from desim.inputs.shifts import checked_staffing
from desim.models.queueing import routes
from desim.models.queueing.parts import Breakdowns, Customer, Station
from desim.models.queueing.plan import Node, Plan, Source, Step

if TYPE_CHECKING:
    from desim.models.queueing.network import QueueingNetwork

MAX_STATIONS, MAX_CLASSES, MAX_PRIORITIES = 2_000, 1_000, 60
MAX_CUSTOMERS = 10_000_000
_MAPPINGS = "stations", "arrivals", "routing", "class_routing", "priorities", "initial"

Classes = tuple[str | None, ...]


def make_plan(network: QueueingNetwork) -> Plan:
    """Check a network and number its parts."""
    index = _numbered_stations(network)
    horizon = amount("horizon", network.horizon, positive=True)
    if amount("warm_up", network.warm_up) >= horizon:
        raise ValueError(
            f"warm_up is {network.warm_up}, which leaves nothing to measure; it must "
            f"be less than the horizon, {network.horizon}"
        )
    limit = whole_number("max_customers", network.max_customers, least=1)
    _at_most("max_customers", limit, MAX_CUSTOMERS)
    feeds = list(_feeds(network.arrivals, index))
    placed = list(_placed(network.initial, index, limit))
    if not feeds and not placed:
        raise ValueError("arrivals is empty, and so is initial: nobody would come")
    named = {kind for _, _, mix in feeds for kind in mix}
    classes = _classes(named | {customer.kind for _, customer in placed}, index)
    ways = routes.class_routes(network.routing, network.class_routing, index, classes)
    plan = Plan(
        nodes=tuple(
            _node(name, network.stations[name], classes, ways[i])
            for name, i in index.items()
        ),
        sources=tuple(
            Source(target, process, tuple((classes.index(k), mix[k]) for k in mix))
            for target, process, mix in sorted(feeds, key=lambda feed: feed[1].name)
        ),
        classes=classes,
        levels=_levels(network.priorities, classes),
        initial=tuple((i, classes.index(one.kind), one) for i, one in placed),
        horizon=horizon,
        warm_up=float(network.warm_up),
        max_customers=limit,
    )
    _check_starting_room(plan)
    routes.check_ways(plan)
    return plan


def _numbered_stations(network: QueueingNetwork) -> dict[Any, int]:
    for field in _MAPPINGS:
        if not isinstance(value := getattr(network, field), Mapping):
            raise TypeError(f"{field} is {value!r:.60}; pass a dict keyed by name")
    if not network.stations:
        raise ValueError("stations is empty; a network needs at least one")
    _at_most("the number of stations", len(network.stations), MAX_STATIONS)
    if len(set(map(str, network.stations))) < len(network.stations):
        raise ValueError(
            f"two stations have names that print alike: {[*network.stations]}"
        )
    return {name: i for i, name in enumerate(sorted(network.stations, key=str))}


def _at_most(what: str, number: int, limit: int) -> None:
    if number > limit:
        raise ValueError(f"{what} is {number:,}; the limit is {limit:,}")


def _feeds(arrivals: Mapping[Any, Any], index: Mapping[Any, int]) -> Iterator[Any]:
    """Yield the target, the process and the shares of the classes, for each source."""
    for place, given in arrivals.items():
        target = routes.target(place, index, "arrivals")
        by_class = given if isinstance(given, Mapping) else {None: given}
        for kind, one in by_class.items():
            name = f"arrivals at {place!r}" + (f" of class {kind!r}" if kind else "")
            if not isinstance(kind, str | None):
                raise TypeError(
                    f"the arrivals at {place!r} have the key {kind!r}, which is no "
                    "class name. For changing rates, use desim.Schedule({time: rate})"
                )
            one = one if isinstance(one, Arrivals) else Arrivals(one)
            if kind and one.classes:
                raise ValueError(f"the {name} cannot have classes= as well")
            mix = routes.shares(one.classes or {kind: 1}, f"the classes of {name}")
            if abs(sum(mix.values()) - 1) > routes.ROUNDING:
                raise ValueError(
                    f"the shares of the classes of {name} must add up to 1"
                )
            mix = dict(sorted(mix.items(), key=str))
            yield target, checked_arrivals(one, name), mix


def _placed(
    initial: Mapping[Any, Any], index: Mapping[Any, int], limit: int
) -> Iterator[tuple[int, Customer]]:
    for name in sorted(initial, key=str):
        if name not in index:
            raise unknown_name("station in initial:", name, index)
        given, label = initial[name], f"initial customers at {name!r}"
        if not isinstance(given, tuple):
            counts = given if isinstance(given, Mapping) else {None: given}
            given = ()
            for kind in sorted(counts, key=str):
                count = whole_number(f"the number of {label}", counts[kind])
                _at_most(f"the number of {label} (see max_customers)", count, limit)
                given += (Customer(kind=kind),) * count
        for one in given:
            if not isinstance(one, Customer):
                raise TypeError(f"{label}: {one!r:.60} is not a Customer")
            for field in ("age", "waited", "remaining"):
                amount(f"{label}: {field}", getattr(one, field) or 0)
            yield index[name], one


def _classes(named: set[Any], index: Mapping[Any, int]) -> Classes:
    _at_most("the number of classes", len(named), MAX_CLASSES)
    for kind in named - {None}:
        if not isinstance(kind, str) or kind in map(str, index):
            raise ValueError(
                f"a class is called {kind!r}; it needs a name in text, and one that no "
                "station has, since both name outputs"
            )
    return tuple(sorted(named, key=lambda kind: kind or ""))


def _levels(priorities: Mapping[str, Any], classes: Classes) -> tuple[int, ...]:
    for kind, priority in priorities.items():
        routes.check_class(kind, classes, "priorities")
        if not isinstance(priority, numbers.Real) or priority != priority:
            raise ValueError(f"the priority of {kind!r} is {priority!r}; pass a number")
    given = [priorities.get(kind or "", math.inf) for kind in classes]
    ranks = sorted(set(given))
    _at_most("the number of different priorities", len(ranks), MAX_PRIORITIES)
    return tuple(map(ranks.index, given))


def _node(name: Any, station: Station, classes: Classes, ways: list[Any]) -> Node:
    at = f"station {name!r}"
    if not isinstance(station, Station):
        raise TypeError(f"{at} is {station!r:.60}; pass a Station(service=...)")
    for field, options in (
        ("when_full", ("lose", "block")),
        ("discipline", ("fifo", "lifo")),
        ("preemption", (None, "resume", "restart")),
    ):
        if (value := getattr(station, field)) not in options:
            raise unknown_name(f"{field} of {at}:", value, options)
    if station.service is None:
        raise TypeError(f"{at}: service is None; pass a distribution or a number")
    room = math.inf if station.waiting_room is None else station.waiting_room
    if room != math.inf:
        room = whole_number(f"{at}: waiting_room", room)
    service = _by_class(station.service, classes, f"{at}: service", as_distribution)
    patience = _by_class(station.patience, classes, f"{at}: patience", as_distribution)
    balking = _by_class(station.balking, classes, f"{at}: balking", _balking)
    return Node(
        name=name,
        servers=_servers(station.servers, at),
        room=room,
        blocks=station.when_full == "block" and room < math.inf,
        lifo=station.discipline == "lifo",
        preemption=station.preemption,
        breakdowns=_breakdowns(station.breakdowns, at),
        steps=tuple(map(Step, service, patience, balking, ways)),
    )


def _by_class(given: Any, classes: Classes, name: str, convert: Any) -> list[Any]:
    if not isinstance(given, Mapping):
        return [None if given is None else convert(given, name)] * len(classes)
    for kind in given:
        routes.check_class(kind, classes, name)
    return [
        None if given.get(kind) is None else convert(given[kind], f"{name} of {kind!r}")
        for kind in classes
    ]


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
        _at_most(name, length, 1_000_000)
        return (0.0,) * length + (1.0,)
    chances = amounts(name, given)
    if not len(chances) or chances.max() > 1:
        raise ValueError(f"{name} is {given!r:.60}; pass chances between 0 and 1")
    return tuple(chances.tolist())


def _breakdowns(given: Any, at: str) -> tuple[Distribution, Distribution] | None:
    if given is None:
        return None
    if not isinstance(given, Breakdowns):
        raise TypeError(f"{at}: breakdowns must be a Breakdowns(up=..., repair=...)")
    up = as_distribution(given.up, f"{at}: the time up")
    amount(f"{at}: the mean time up", up.mean, positive=True)
    return up, as_distribution(given.repair, f"{at}: the repair time")


def _check_starting_room(plan: Plan) -> None:
    stations = [station for station, _, _ in plan.initial]
    for station in set(stations):
        node, count = plan.nodes[station], stations.count(station)
        if count > node.most_servers + node.room:
            raise ValueError(
                f"initial puts {count} customers at {node.name!r}, which holds "
                f"{node.most_servers + node.room:g}"
            )
