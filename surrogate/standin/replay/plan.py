"""A replay made ready for one design: its servers, itineraries and network outputs."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.substitution.recording.itinerary import DELAY, RELEASE, SEIZE
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b
from surrogate.standin.replay.itineraries.effects import Effects
from surrogate.standin.replay.learning import forward

NEAR_ITINERARIES, FEWEST = (
    6000,
    100,
)  # taken from the nearest designs: in all, and a route


@dataclasses.dataclass
class ReplayPlan:
    """All that a run needs and does not change.

    Attributes:
        picks: The itineraries of each route, as the compiled step reads them.
        inputs, last, outputs: The network's inputs, last layer, and typical outputs.
        work: The time for which the busiest station holds an entity, a server.
        unhindered: The mean stay of an entity that never waits.
        shares: How common each class is.
    """

    table: b.ItineraryTable
    servers: Array
    picks: NDArray[np.int32]
    inputs: Array
    last: Array
    outputs: Array
    work: float
    unhindered: float
    shares: Array
    effects: Effects


def allocate(
    table: b.ItineraryTable,
    servers: Sequence[float],
    design: Mapping[str, Any],
    distances: Array | None = None,
) -> ReplayPlan:
    """``distances`` says how far each recorded design is, if that matters.

    The network moves the means. The shapes of the distributions come from the itineraries,
    so those are taken from near by.
    """
    weights, routes = table.weights, table.itineraries[:, b.ROUTE]
    inputs, last = weights.table(design, table.stations), weights.last.copy()
    counts = np.bincount(routes[routes >= 0])
    edges = np.cumsum([0, *counts])[table.starts]
    shares = np.diff(edges) / edges[-1]
    chances = _outputs(inputs, weights.hidden, last)[: len(counts)]
    for share, (low, high) in zip(
        shares, itertools.pairwise(table.starts), strict=True
    ):
        chances[low:high] *= share / max(chances[low:high].sum(), 1e-300)
    pools = []
    for route, chance in enumerate(chances):
        pool = np.flatnonzero(routes == route)
        if distances is not None:
            far = distances[table.itineraries[pool, b.DESIGN]]
            wanted = min(max(int(NEAR_ITINERARIES * chance), FEWEST), len(pool))
            pool = pool[far <= np.sort(far)[wanted - 1]]
        pools.append(pool)
    sizes = np.array([len(pool) for pool in pools])
    itineraries = np.concatenate(pools)
    which, rows, amounts = table.cells(itineraries)
    output = table.steps[rows, step.OUTPUT]
    weight = np.repeat(counts / sizes, sizes)[which]
    last[-1] += _to_recorded_means(table, output, amounts, weight)
    outputs = _outputs(inputs, weights.hidden, last)
    time = amounts * outputs[output] * np.repeat(chances / sizes, sizes)[which]
    header = len(counts) + 1 + len(table.others) + np.cumsum([0, *sizes])
    picks = np.concatenate([header, table.others, itineraries]).astype(np.int32)
    capacity = np.array(servers, float)
    work, free = _work(table, np.bincount(rows, time, len(table.steps)), capacity)
    return ReplayPlan(
        table,
        capacity,
        picks,
        inputs,
        last,
        outputs,
        work,
        free,
        shares,
        Effects(table),
    )


def _outputs(inputs: Array, hidden: Array, last: Array) -> Array:
    outputs = np.empty(last.shape[1])
    forward.forward(inputs, hidden, last, outputs)
    return outputs


def _to_recorded_means(
    table: b.ItineraryTable, output: NDArray[Any], amounts: Array, weight: Array
) -> Array:
    """Log factors that give a sample of the itineraries the means of all of them."""
    size = len(table.means)
    with np.errstate(all="ignore"):
        sums = np.bincount(output, amounts * weight, size)
        means = sums / np.bincount(output, weight, size)
        logs = np.log(table.means / means)
    signed = np.bincount(output, amounts < 0, size) > 0
    logs[~np.isfinite(logs) | signed | (np.abs(logs) < 1e-9)] = 0
    logs[: table.starts[-1] + 1] = 0
    return np.asarray(logs)


def _work(
    table: b.ItineraryTable, time: NDArray[Any], servers: Array
) -> tuple[float, float]:
    """``time`` is what an average entity spends at each row of the steps."""
    held: list[int] = []
    busy, free = np.zeros(len(servers)), 0.0
    rows = table.steps[:, :2].tolist()
    for (kind, station), spent in zip(rows, time.tolist(), strict=True):
        if kind == SEIZE:
            held.append(station)
        elif kind == DELAY:
            free += spent
            for each in held:
                busy[each] += spent
        elif kind == RELEASE and station in held:
            held.remove(station)
            busy[station] += spent
        elif kind == step.EXIT:
            held.clear()
    return float((busy / servers).max(initial=0) or free), free
