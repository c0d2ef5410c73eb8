"""The warehouses' exact mean retrieval times, by listing every order."""

from __future__ import annotations

import collections
import functools
import itertools

import numpy as np
from scipy.sparse.csgraph import shortest_path

from desim.models import LaneWarehouse, TourWarehouse


@functools.cache
def _grouped_orders(
    items: int, size: int, group_size: int, affinity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every order, as a row of flags for the items, and its probability."""
    chances: dict[frozenset[int], float] = collections.defaultdict(float)
    for first, *rest in itertools.permutations(range(items), size):
        chance, unused = 1 / items, 1.0
        for item in rest:
            near = item // group_size == first // group_size
            draw = (
                affinity / (group_size - 1)
                if near
                else (1 - affinity) / (items - group_size)
            )
            chance, unused = chance * draw / unused, unused - draw
        chances[frozenset([first, *rest])] += chance
    flags = np.array([[item in order for item in range(items)] for order in chances])
    return flags, np.array(list(chances.values()))


def lane_mean(model: LaneWarehouse) -> float:
    """Drive all the orders at once, one unit of distance at a time."""
    flags, chances = _grouped_orders(
        len(model.weights), model.order_size, model.group_size, model.affinity
    )
    shape = (len(flags), -1, model.columns)
    wanted = flags[:, model.placement].reshape(shape)
    drags = (flags * model.weights)[:, model.placement].reshape(shape) * model.slowing
    time, speed = np.zeros(len(flags)), np.full(len(flags), model.speed)
    depth, right = np.zeros(len(flags)), np.zeros(len(flags), dtype=bool)
    for lane in range(wanted.shape[1]):
        enters = wanted[:, lane].any(axis=1)
        met = np.where(right[:, None], drags[:, lane, ::-1], drags[:, lane])
        speeds = speed[:, None] - met.cumsum(axis=1)
        time += enters * ((lane + 2 - depth) / speed + (1 / speeds).sum(axis=1))
        speed, right = speeds[:, -1], right ^ enters
        depth = np.where(enters, lane + 1, depth)
    return float(chances @ (time + (depth + right * (model.columns + 1)) / speed))


@functools.cache
def _tours(bins: int, size: int) -> np.ndarray:
    orders = itertools.combinations(range(bins), size)
    return np.array([list(itertools.permutations(order)) for order in orders])


def tour_mean(model: TourWarehouse) -> float:
    """Time every tour of every order. The base is one more node."""
    n = len(model.weights)
    links = np.zeros((n + 1, n + 1))
    for a, b in [(n, 0), *(model.lanes or ())]:
        links[a, b] = 1
    apart, stops = shortest_path(links, directed=False), _tours(n, model.order_size)
    path = np.pad(stops, [(0, 0), (0, 0), (1, 1)], constant_values=n)
    legs = apart[path[..., :-1], path[..., 1:]]
    stored = np.append(np.take(model.weights, model.placement), 0)
    speeds = model.speed - model.slowing * stored[path[..., :-1]].cumsum(axis=2)
    lengths, times = legs.sum(axis=2), (legs / speeds).sum(axis=2)
    shortest = lengths == lengths.min(axis=1, keepdims=True)
    return float(np.where(shortest, times, np.inf).min(axis=1).mean())
