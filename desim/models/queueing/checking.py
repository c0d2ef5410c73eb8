"""Check a network's fields, and convert them to the plan that the engines run."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from desim.core.errors import unknown_name, whole_number
from desim.inputs.distributions import amount
from desim.models.queueing import plan as plans
from desim.models.queueing.nodes import Classes, at_most, check_class, make_node
from desim.models.queueing.parts import Customer
from desim.models.queueing.plan import Node, Placed, Plan, Source, Task
from desim.models.queueing.soundness import check_plan
from desim.models.queueing.sources import feeds
from desim.models.queueing.tasks import Context, TaskBuilder

if TYPE_CHECKING:
    from desim.models.queueing.network import QueueingNetwork

MAX_STATIONS, MAX_CLASSES, MAX_CUSTOMERS = 2_000, 1_000, 10_000_000
_MAPPINGS = "stations arrivals routing class_routing routes priorities initial"


def allocate(network: QueueingNetwork) -> Plan:
    """Check a network and number its parts."""
    index = _numbered_stations(network)
    horizon = amount("horizon", network.horizon, positive=True)
    if amount("warm_up", network.warm_up) >= horizon:
        raise ValueError(
            f"warm_up is {network.warm_up}, which leaves nothing to measure; it must "
            f"be less than the horizon, {network.horizon}"
        )
    limit = whole_number("max_customers", network.max_customers, least=1)
    at_most("max_customers", limit, MAX_CUSTOMERS)
    fed = sorted(feeds(network.arrivals), key=lambda feed: feed[1].name)
    placed = list(_placed(network.initial, limit))
    if not fed and not placed:
        raise ValueError("arrivals is empty, and so is initial: nobody would come")
    named = {kind for _, _, mix in fed for kind in mix}
    classes = _classes(named | {customer.kind for _, customer in placed}, index)
    _check_routing_keys(network, classes)
    nodes = [make_node(name, network.stations[name]) for name in index]
    builder = TaskBuilder(network, index, classes)
    sources = tuple(_source(builder, *feed) for feed in fed)
    initial = tuple(_place(builder, name, customer) for name, customer in placed)
    builder.finish()
    _check_routes_are_used(network, builder)
    plan = Plan(
        nodes=_with_tasks(nodes, builder.tasks, len(classes)),
        tasks=tuple(builder.tasks),
        entries=builder.entries,
        sources=sources,
        classes=classes,
        levels=tuple(map(builder.level, range(len(classes)))),
        initial=initial,
        horizon=horizon,
        warm_up=float(network.warm_up),
        last_time=plans.MOST_HORIZONS * horizon,
        max_customers=limit,
    )
    _check_starting_room(plan)
    check_plan(plan)
    return plan


def _numbered_stations(network: QueueingNetwork) -> dict[Any, int]:
    for field in _MAPPINGS.split():
        if not isinstance(value := getattr(network, field), Mapping):
            raise TypeError(f"{field} is {value!r:.60}; pass a dict keyed by name")
    if not network.stations:
        raise ValueError("stations is empty; a network needs at least one")
    at_most("the number of stations", len(network.stations), MAX_STATIONS)
    if len(set(map(str, network.stations))) < len(network.stations):
        raise ValueError(
            f"two stations have names that print alike: {[*network.stations]}"
        )
    for name in network.routes.keys() & network.stations.keys():
        raise ValueError(f"{name!r} is both a station and a route; rename one")
    return {name: i for i, name in enumerate(sorted(network.stations, key=str))}


def _check_routing_keys(network: QueueingNetwork, classes: Classes) -> None:
    tables = {"routing": network.routing}
    for kind, table in network.class_routing.items():
        check_class(kind, classes, "class_routing")
        tables[f"the routing of class {kind!r}"] = table
    for where, table in tables.items():
        if not isinstance(table, Mapping):
            raise TypeError(f"{where} is {table!r:.60}; pass a dict keyed by station")
        for name in table.keys() - network.stations.keys() - network.routes.keys():
            raise unknown_name(f"station in {where}:", name, network.stations)


def _check_routes_are_used(network: QueueingNetwork, builder: TaskBuilder) -> None:
    for name in network.routes.keys() - {name for name, _, _ in builder.entries}:
        raise ValueError(
            f"nothing leads to the route {name!r}; name it in arrivals, routing or then="
        )


def _source(builder: TaskBuilder, place: Any, process: Any, shares: Any) -> Source:
    mix = tuple((builder.classes.index(kind), shares[kind]) for kind in shares)
    targets = [builder.target(place, Context(place, k), "arrivals") for k, _ in mix]
    return Source(tuple(targets), process, mix)


def _placed(initial: Mapping[Any, Any], limit: int) -> Iterator[tuple[Any, Customer]]:
    for name in sorted(initial, key=str):
        given, label = initial[name], f"initial customers at {name!r}"
        if not isinstance(given, tuple):
            counts = given if isinstance(given, Mapping) else {None: given}
            given = ()
            for kind in sorted(counts, key=str):
                count = whole_number(f"the number of {label}", counts[kind])
                at_most(f"the number of {label} (see max_customers)", count, limit)
                given += (Customer(kind=kind),) * count
        for one in given:
            if not isinstance(one, Customer):
                raise TypeError(f"{label}: {one!r:.60} is not a Customer")
            for field in ("age", "waited", "remaining"):
                amount(f"{label}: {field}", getattr(one, field) or 0)
            yield name, one


def _place(builder: TaskBuilder, name: Any, one: Customer) -> Placed:
    who = Context(name, builder.classes.index(one.kind))
    work = math.nan if one.remaining is None else one.remaining
    task = builder.entry(name, who, "initial")
    return Placed(task, max(one.age, one.waited), one.waited, work)


def _classes(named: set[Any], index: Mapping[Any, int]) -> Classes:
    at_most("the number of classes", len(named), MAX_CLASSES)
    for kind in named - {None}:
        if not isinstance(kind, str) or kind in map(str, index):
            raise ValueError(
                f"a class is called {kind!r}; it needs a name in text, and one that no "
                "station has, since both name outputs"
            )
    return tuple(sorted(named, key=lambda kind: kind or ""))


def _with_tasks(nodes: list[Node], tasks: Sequence[Task], kinds: int) -> Any:
    """The nodes, each with its own steps and with what all tasks do there."""
    users = collections.defaultdict(list)
    for task in tasks:
        users[task.station].append(task)
    shared = {
        tasks[i].station for t in tasks if t.action == plans.ANY for i in t.members
    }
    return tuple(
        dataclasses.replace(
            node,
            steps=tuple(tasks[i * kinds : (i + 1) * kinds]),
            seized=any(task.action == plans.SEIZE for task in users[i]),
            shared=i in shared,
            batches=any(task.batch for task in users[i]),
            sets_up=any(task.setup for task in users[i]),
            impatient=any(task.patience or task.balking for task in users[i]),
        )
        for i, node in enumerate(nodes)
    )


def _check_starting_room(plan: Plan) -> None:
    counts = collections.Counter(plan.tasks[one.task].station for one in plan.initial)
    counts.pop(plans.NOWHERE, None)
    for station, count in counts.items():
        node = plan.nodes[station]
        if count > node.most_servers + node.room:
            raise ValueError(
                f"initial puts {count} customers at {node.name!r}, which holds "
                f"{node.most_servers + node.room:g}"
            )
