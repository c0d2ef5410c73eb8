"""The warehouse of Cen and Haas (2023), section 6.2: which lanes to build."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from desim.compiled import random
from desim.compiled.jit import kernel
from desim.core.graph import Graph
from desim.models.warehouse.picking import OUTPUT, Warehouse

MAX_ORDER_SIZE = 7  # every order of visits is tried

Lane = tuple[int, int]


@functools.lru_cache(maxsize=16)
def _grid(bins: int, columns: int) -> tuple[Lane, ...]:
    across = [(i, i + 1) for i in range(bins) if (i + 1) % columns]
    return tuple(sorted(across + [(i, i + columns) for i in range(bins - columns)]))


class TourWarehouse(Warehouse):
    """Lanes join neighbouring bins, and the vehicle takes the shortest tour.

    The base is one unit from bin 0. An order's items are equally likely. Of tours that
    are equally short the vehicle takes the quickest, so it picks on the way back where
    it can. The output ``"retrieval_time"`` is the mean over a run's orders.

    Attributes:
        lanes: The pairs of bins that are joined; all neighbours by default. Every bin
            must be reachable.

    >>> full = TourWarehouse()
    >>> len(full.lanes), full.connects(full.lanes[:20])
    (24, False)
    """

    lanes: Sequence[Lane] | None = None
    speed: float = 2.0
    slowing: float = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order_size > MAX_ORDER_SIZE:
            raise ValueError(
                f"order_size is {self.order_size}; the most is {MAX_ORDER_SIZE}"
            )
        n = len(self.weights)
        possible = _grid(n, self.columns)
        given = possible if self.lanes is None else self.lanes
        lanes = {tuple(sorted(lane)) for lane in given}
        for lane in lanes.difference(possible):
            raise ValueError(f"the lane {lane} does not join two neighbouring bins")
        self.__dict__["lanes"] = tuple(lane for lane in possible if lane in lanes)
        if cut_off := _unreached(self._lanes, n):
            raise ValueError(
                f"bin {cut_off[0]} cannot be reached from the base; add a lane, or give "
                "the space where=lambda p: TourWarehouse().connects(p['lanes'])"
            )

    def connects(self, lanes: Iterable[Lane]) -> bool:
        """Whether these lanes would reach every bin of this warehouse."""
        return not _unreached(lanes, len(self.weights))

    @property
    def _lanes(self) -> Sequence[Lane]:
        return self.lanes or ()

    @property
    def _distances(self) -> NDArray[np.int64]:
        lanes = np.array(self._lanes, dtype=np.int64).reshape(-1, 2)
        return _shortest_paths(lanes, len(self.weights))

    @functools.cached_property
    def _table(self) -> list[list[int]]:
        return self._distances.tolist()

    def _order(self, rng: np.random.Generator) -> list[int]:
        return rng.permutation(len(self.weights))[: self.order_size].tolist()

    def _route(self, bins: list[int]) -> list[tuple[float, float]]:
        apart, stored = self._table, self._stored

        def legs(stops: Sequence[int]) -> list[tuple[float, float]]:
            between = [(apart[a][b], stored[b]) for a, b in itertools.pairwise(stops)]
            out, home = 1 + apart[0][stops[0]], 1 + apart[0][stops[-1]]
            return [(out, stored[stops[0]]), *between, (home, 0.0)]

        def length_and_time(route: list[tuple[float, float]]) -> tuple[float, float]:
            length, time, speed = 0.0, 0.0, self.speed
            for distance, picked in route:
                length, time = length + distance, time + distance / speed
                speed -= self.slowing * picked
            return length, time

        return min(map(legs, itertools.permutations(bins)), key=length_and_time)

    def as_graph(self) -> Graph:
        """The bins and their lanes. A bin knows its item's weight and its distances."""
        apart, n, k = self._distances, len(self.weights), self.order_size
        drag = np.array(self._stored) * self.slowing / self.speed
        home, others = apart[0] + 1.0, apart.sum(axis=1) / max(n - 1, 1)
        # What a stop adds to a trip between the base and another bin, and between two.
        detours = apart[:, :, None] + apart[:, None, :] - apart
        beside, between = detours[:, 0].mean(axis=1), detours.mean(axis=(1, 2))
        length = 2 * home.mean() + (k - 1) * 0.6 * (beside.mean() + between.mean()) / 2
        columns = {
            "drag": drag,
            "home": home / length,
            "hauled": (drag - drag.mean()) * home / length,
            "others": others / length,
            "beside": beside / length,
            "between": between / length,
            "degree": (apart == 1).sum(axis=1),
        }
        rows = np.column_stack(list(columns.values())).tolist()
        nodes: dict[Any, dict[str, Any]] = {
            place: dict(zip(columns, row, strict=True), kind="bin")
            for place, row in enumerate(rows)
        }
        outwards = [(a, b) if home[a] < home[b] else (b, a) for a, b in self._lanes]
        return Graph(
            {"base": {"kind": "base"}, **nodes},
            [("base", 0), *outwards],
            {"loops": len(self._lanes) - n + 1},
            scales={OUTPUT: float(length / self.speed / (1 - k * drag.mean() / 2))},
        )

    def _events_per_run(self) -> float:
        return self.orders * len(_visits(self.order_size))

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        return [
            {
                OUTPUT: _mean_times(
                    np.argsort(m.placement),
                    np.array(m._stored) * m.slowing,
                    m._distances,
                    _visits(m.order_size),
                    m.orders,
                    float(m.speed),
                    own,
                )
            }
            for m, own in zip(models, keys, strict=True)
        ]


def _unreached(lanes: Iterable[Lane], bins: int) -> list[int]:
    around: list[list[int]] = [[] for _ in range(bins)]
    for a, b in lanes:
        around[a].append(b)
        around[b].append(a)
    waiting, reached = [0], {0}
    while waiting:
        for other in around[waiting.pop()]:
            if other not in reached:
                reached.add(other)
                waiting.append(other)
    return [place for place in range(bins) if place not in reached]


@functools.cache
def _visits(size: int) -> NDArray[np.int64]:
    return np.array(list(itertools.permutations(range(size))))


@kernel
def _shortest_paths(lanes: NDArray[np.int64], n: int) -> NDArray[np.int64]:
    apart = np.full((n, n), n)
    for i in range(n):
        apart[i, i] = 0
    for i in range(len(lanes)):
        apart[lanes[i, 0], lanes[i, 1]] = apart[lanes[i, 1], lanes[i, 0]] = 1
    for via in range(n):
        for a in range(n):
            for b in range(n):
                apart[a, b] = min(apart[a, b], apart[a, via] + apart[via, b])
    return apart


@kernel
def _mean_times(
    bin_of: NDArray[np.int64],
    drag: NDArray[np.float64],
    apart: NDArray[np.int64],
    visits: NDArray[np.int64],
    orders: int,
    full_speed: float,
    keys: NDArray[np.uint64],
) -> NDArray[np.float64]:
    n, size = len(bin_of), visits.shape[1]
    times, bins = np.zeros(len(keys)), np.empty(n, dtype=np.int64)
    for r in range(len(keys)):
        state = random.stream(keys[r], 0)
        for i in range(n):
            bins[i] = bin_of[i]
        for _ in range(orders):
            for i in range(size):  # the first steps of a shuffle
                u, state = random.uniform(state)
                j = min(i + int(u * (n - i)), n - 1)
                bins[i], bins[j] = bins[j], bins[i]
            shortest, quickest = n * (size + 1), np.inf
            for v in range(len(visits)):
                here = length = 0
                for i in range(size):
                    length += apart[here, bins[visits[v, i]]]
                    here = bins[visits[v, i]]
                length += apart[here, 0]
                if length > shortest:
                    continue
                here, speed, time = 0, full_speed, 1 / full_speed
                for i in range(size):
                    time += apart[here, bins[visits[v, i]]] / speed
                    here = bins[visits[v, i]]
                    speed -= drag[here]
                time += (apart[here, 0] + 1) / speed
                if length < shortest or time < quickest:
                    shortest, quickest = length, time
            times[r] += quickest
    return times / orders
