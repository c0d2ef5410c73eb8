"""Itineraries that are drawn from the routes and service times of a network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.traffic import solve_traffic
from desim.core.types import Array
from desim.models.queueing.network import plan_and_flows
from desim.substitution.networks import is_network
from desim.substitution.recording.attributes import FEATURE
from desim.substitution.recording.itinerary import DELAY, RELEASE, SEIZE, Shape
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b
from surrogate.standin.replay.learning.weights import ReplayWeights
from surrogate.standin.replay.plan import ReplayPlan, allocate

VISITS, MOST_ITINERARIES, FEWEST_ITINERARIES = 400_000, 60_000, 2_000
MAX_VISITS = 5_000  # by one customer


def plain_table(
    stations: Sequence[str],
    groups: Sequence[tuple[int, Shape, Array]],
    classes: Sequence[Any] = (None,),
) -> b.ItineraryTable:
    """A table with one route a class and no effects.

    Each group is a class, a shape, and amounts of shape (itineraries, steps).
    """
    index, kinds = {name: i for i, name in enumerate(stations)}, len(classes)
    rows = [
        (kind, index.get(name, 0), kinds, 0, 0, 0)
        for _, shape, _ in groups
        for kind, name in (*shape, (step.EXIT, ""))
    ]
    lengths = np.array([len(shape) for _, shape, _ in groups])
    counts = [len(amounts) for *_, amounts in groups]
    itineraries = np.zeros((sum(counts), 8), np.int32)
    itineraries[:, b.STEPS] = np.repeat(np.cumsum(lengths + 1) - lengths - 1, counts)
    itineraries[:, b.LENGTH] = np.repeat(lengths, counts)
    itineraries[:, b.AMOUNTS] = (
        np.cumsum(itineraries[:, b.LENGTH]) - itineraries[:, b.LENGTH]
    )
    itineraries[:, b.ROUTE] = np.repeat([kind for kind, *_ in groups], counts)
    return b.ItineraryTable(
        list(stations),
        np.array(rows, np.int32),
        itineraries,
        np.concatenate([amounts.ravel() for *_, amounts in groups]),
        others=np.zeros(0, np.int32),
        means=np.full(kinds + 1, np.nan),
        effects=np.zeros((0, 3), np.int32),
        values=np.zeros(0),
        rules=[],
        labels=[],
        starts=list(range(kinds + 1)),
        weights=ReplayWeights([], np.zeros((0, 1)), np.zeros((1, kinds + 1))),
        traits=[f"{FEATURE}0"] if kinds > 1 else [],
        classes=[(name,) if kinds > 1 else () for name in classes],
    )


def network_plan(network: Any) -> ReplayPlan:
    """Itineraries through a ``QueueingNetwork``, drawn from its routes and services."""
    check_network(network)
    plan, flows = plan_and_flows(network)
    rng, names = np.random.default_rng(0), [str(node.name) for node in plan.nodes]
    rates = flows.external.sum(axis=1)
    kinds = np.flatnonzero(rates)
    groups = []
    for number, kind in enumerate(kinds):
        moves = np.zeros((len(names), len(names)))
        for own, i, j, share in flows.links:
            moves[i, j] += share * (own == kind)
        entry = flows.external[kind] / rates[kind]
        visits = solve_traffic(entry, moves)
        size = min(VISITS / visits.sum(), MOST_ITINERARIES) * rates[kind] / rates.sum()
        paths = _paths(entry, moves, max(round(size), FEWEST_ITINERARIES), rng)
        times = np.zeros(paths.shape)
        for station in np.unique(paths[paths >= 0]):
            service, here = plan.nodes[station].steps[kind].service, paths == station
            drawn = np.asarray(service.sample(rng, int(here.sum())), float)
            # Near capacity the waits magnify any error in the work, so make it exact.
            work = service.mean * visits[station] * len(paths)
            exact = work / drawn.sum() if drawn.any() and service.sd > 0 else 1.0
            times[here] = drawn * (exact if abs(exact - 1) < 0.05 else 1.0)
        groups += [
            (number, *g) for g in _by_path(paths, times, names, plan.levels[kind])
        ]
    table = plain_table(names, groups, [plan.classes[kind] for kind in kinds])
    servers: list[Any] = [node.servers for node in plan.nodes]
    found = allocate(table, servers, {})
    found.shares = rates[kinds] / rates.sum()
    return found


def check_network(network: Any) -> None:
    """Refuse a network with a feature that a stand-in's queues lack."""
    if not is_network(network):
        raise TypeError(
            "this stand-in serves queueing networks; say which, as in "
            "attach(env, streams, network)"
        )
    plan, flows = plan_and_flows(network)
    if not flows.external.any():
        raise ValueError("the network has no arrivals, to say where customers enter")
    for extension in plan.extensions():
        raise ValueError(f"{extension}, which a replay does not reproduce")
    for node in plan.nodes:
        routes = [each.route for each in node.steps]
        features = {
            "a bounded waiting room": node.room < math.inf,
            "shifts": not isinstance(node.servers, int | float),
            "last-in, first-out service": node.lifo,
            "service in random order": node.random_order,
            "pre-emption": node.preemption,
            "breakdowns": node.breakdowns,
            "patience or balking": any(s.patience or s.balking for s in node.steps),
            "a rule for its routes": not all(
                isinstance(route, tuple) and all(len(to) < 2 for to, _ in route)
                for route in routes
            ),
        }
        for feature in (name for name, present in features.items() if present):
            raise ValueError(
                f"station {node.name!r} has {feature}, which a replay does not "
                "reproduce"
            )
    if any(len(source.target) > 1 for source in plan.sources) or network.initial:
        raise ValueError(
            "a replay of a QueueingNetwork starts empty, and its customers do not "
            "pick the shortest queue"
        )


def _paths(entry: Array, moves: Array, size: int, rng: Any) -> NDArray[np.int64]:
    """The stations that each of ``size`` customers visits, and then -1.

    Those at a station share out the unit interval, so each route gets its due.
    """

    def spread(shares: Array, count: int) -> NDArray[np.int64]:
        chances = (rng.permutation(count) + rng.random()) / count
        chosen = np.searchsorted(np.cumsum(shares), chances, "right")
        return np.where(chosen < len(shares), chosen, -1)

    columns = [spread(entry * (1 + 1e-12), size)]
    while (columns[-1] >= 0).any():
        if len(columns) > MAX_VISITS:
            raise ValueError(f"a customer makes more than {MAX_VISITS:,} visits")
        following = np.full(size, -1)
        for station in np.unique(columns[-1][columns[-1] >= 0]):
            here = columns[-1] == station
            following[here] = spread(moves[station], int(here.sum()))
        columns.append(following)
    return np.column_stack(columns)


def _by_path(
    paths: NDArray[np.int64], times: Array, names: list[str], level: int
) -> list[tuple[Shape, Array]]:
    members: dict[bytes, list[int]] = {}
    for row, path in enumerate(paths.astype(np.int16)):
        members.setdefault(path.tobytes(), []).append(row)
    groups = []
    for rows in members.values():
        stations = [names[i] for i in paths[rows[0]].tolist() if i >= 0]
        amounts = np.zeros((len(rows), 3 * len(stations)))
        amounts[:, 0::3], amounts[:, 1::3] = level, times[rows, : len(stations)]
        groups.append((visits_shape(stations), amounts))
    return groups


def visits_shape(stations: Sequence[str]) -> Shape:
    """Queue, be served and leave, at each station in turn."""
    return tuple(
        each for s in stations for each in ((SEIZE, s), (DELAY, ""), (RELEASE, s))
    )
