"""A whole ``QueueingNetwork`` as a part: its graph, and its arrivals at other loads."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import DesimWarning
from desim.core.graph import Graph
from desim.core.streams import Streams
from desim.inputs.arrivals import Arrivals
from desim.inputs.schedules import Schedule
from desim.substitution.recording.spells import PartState, Spells
from desim.substitution.workload import bottleneck, raw_time

NETWORK_ONLY = ("tightness", "blocks", "lifo", "preempts")  # 0 at a plain station
# The other attributes of a network's stations depend on its own arrivals.
KEPT = (
    *("kind", "capacity", "visits", "random_order", *NETWORK_ONLY),
    *("held", "is_staff", "shares_work", "in_branch", "batch_size", "batch_fill"),
    *("setup_share", "saves_setups", "turnaround_share", "fails_singly", "pauses"),
)
UNLIMITED = 1e6  # the capacity that its graph gives for that
GATE, GOLDEN = "<gate>", (5**0.5 - 1) / 2


def is_network(model: Any) -> bool:
    """Whether a model is a ``QueueingNetwork``, without importing numba to ask."""
    return any(
        kind.__name__ == "QueueingNetwork" and kind.__module__.startswith("desim.")
        for kind in type(model).__mro__
    )


def highest_load(network: Any) -> float:
    """The load of a network's busiest station."""
    return float(max(network.loads.values()))


def network_graph(network: Any) -> Graph:
    """A network's graph, with what holds for any arrivals."""
    from desim.models.queueing.network import plan_and_flows
    from desim.models.queueing.theory import graph
    from desim.models.queueing.theory.flows import without_losses

    plan, flows = plan_and_flows(network)
    whole, nodes = graph.network_graph(plan, without_losses(flows)), {}
    for name, given in whole.nodes.items():
        node = nodes[name] = {key: given[key] for key in KEPT if key in given}
        if "mean_service" in given:
            node["service"] = given["mean_service"]
            node["service_cv"] = math.sqrt(given["service_scv"])
        if node.get("capacity", 0) >= UNLIMITED:
            node["kind"] = "delay"
            del node["capacity"]
    for station, habits in zip(plan.nodes, _habits(plan), strict=True):
        nodes[station.name] |= habits
    edges = {ends: {"visits": edge["visits"]} for ends, edge in whole.edges.items()}
    # With delays, batches or held servers, a stay is not the sum of the stations' work.
    raw = {key: value for key, value in whole.attributes.items() if key == "raw_time"}
    return Graph(_rounded(nodes), _rounded(edges), _rounded(raw))


def graph_tells_all(network: Any) -> bool:
    """Whether networks with this one's graph all act as it does.

    A graph pools the classes and the steps at a station, and so hides their order.
    """
    from desim.models.queueing.network import plan_and_flows

    plan = plan_and_flows(network)[0]
    return plan.plain and len(plan.classes) == 1 and not any(_habits(plan))


def _habits(plan: Any) -> list[dict[str, float]]:
    """For each station, what ``as_graph()`` shows only by its effect at one load."""
    found: list[dict[str, float]] = [
        {"has_shifts": 1.0} if isinstance(node.servers, Schedule) else {}
        for node in plan.nodes
    ]
    for task in (task for task in plan.tasks if task.station >= 0):
        has = {
            "has_patience": task.patience,
            "has_balking": task.balking,
            "routes_by_state": callable(task.route)
            or any(len(target) > 1 for target, _ in task.route),
        }
        found[task.station] |= {name: 1.0 for name, present in has.items() if present}
    return found


def _rounded(value: Any) -> Any:
    """Without the last digits, which depend on the rate that visits were divided by."""
    if isinstance(value, dict):
        return {key: _rounded(item) for key, item in value.items()}
    return float(f"{value:.8g}") if isinstance(value, float) else value


def scaled_network(network: Any, streams: Streams, load: float | Spells) -> Any:
    """A network that replays one draw of its arrivals, faster or in spells."""
    from desim.models.queueing.sources import Population, streams_of

    given = {
        (place, kind, number): each if isinstance(each, Arrivals) else Arrivals(each)
        for place, own in network.arrivals.items()
        for kind, listed in (own.items() if isinstance(own, Mapping) else [(None, own)])
        for number, each in enumerate(streams_of(listed))
    }
    if any(isinstance(each.process, Population) for each in given.values()):
        raise ValueError(
            "the load of a closed population cannot be varied; record networks whose "
            "populations differ in size"
        )
    until = network.horizon * (1 if isinstance(load, Spells) else load)
    drawn = [each.arrival_times(streams["arrivals"], until) for each in given.values()]
    times = np.concatenate([[], *drawn])
    order, horizon = np.argsort(times, kind="stable"), network.horizon
    if not len(times):
        raise ValueError(
            "the load cannot be varied, because the network has no arrivals"
        )
    if isinstance(load, Spells):
        times[order] = _in_spells(times[order], load, network_graph(network), streams)
        horizon = float(np.nextafter(times.max(), math.inf))
    else:
        times /= load
    arrivals: dict[Any, Any] = {}
    pieces = np.split(times, np.cumsum([len(each) for each in drawn]))
    for ((place, kind, _), each), own in zip(given.items(), pieces, strict=False):
        replayed = dataclasses.replace(each, process=own, batch=1, limit=None)
        arrivals.setdefault(place, {}).setdefault(kind, []).append(replayed)
    with warnings.catch_warnings(action="ignore", category=DesimWarning):  # of overload
        return network.replace(arrivals=arrivals, horizon=horizon, warm_up=0, paths=())


def cap_for(network: Any, number: int) -> int | None:
    """A cap on the work in progress, if the number of a run in spells is odd.

    It is from one to three times the crowd that would keep the bottleneck busy.
    """
    graph = network_graph(network)
    if not number % 2 or network.initial or not bottleneck(graph):
        return None
    place = (0.3 + number // 2 * GOLDEN) % 1  # such steps fill the range evenly
    return math.ceil((1 + raw_time(graph) / bottleneck(graph)) * 3**place)


def capped_customers(network: Any, cap: int, streams: Streams) -> Any:
    """A run's ``customers`` if they wait outside while ``cap`` are in the network.

    None if the network cannot have a gate, as when its first station blocks.
    """
    from desim.models.queueing import Seize, Station

    gates = {f"{GATE} {number}": place for number, place in enumerate(network.arrivals)}
    try:
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            gated = network.replace(
                stations={**network.stations, GATE: Station(servers=cap)},
                arrivals={
                    name: network.arrivals[place] for name, place in gates.items()
                },
                routes=dict(network.routes)
                | {
                    n: Seize(GATE, priority=0, then=place) for n, place in gates.items()
                },
            )
    except ValueError:
        return None
    table = gated.customers(seed=streams.seed, replication=streams.replication)
    freed = np.append(np.zeros(cap), np.sort(table["left"].fillna(math.inf)))
    table["entered"] = np.maximum(table["entered"], freed[: len(table)])
    return table[table["entered"] < math.inf]


def _in_spells(
    times: NDArray[np.float64], spells: Spells, graph: Graph, streams: Streams
) -> list[float]:
    """The network has not run yet, so its bottleneck's backlog stands for its crowd."""
    scales, found, backlog = (bottleneck(graph), raw_time(graph)), [0.0], 0.0
    spells.begin(
        streams["spells"], lambda: PartState(len(found), int(backlog), *scales)
    )
    for gap in np.diff(times, prepend=0.0).tolist():
        gap = spells.gap(None, found[-1], gap)
        found.append(found[-1] + gap)
        backlog = max(backlog + 1 - gap / scales[0], 0) if scales[0] else 0
    return found[1:]
