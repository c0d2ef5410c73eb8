"""The warehouse of Cen and Haas (2022), section 3.2: no turning in a lane."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from desim.compiled import random
from desim.compiled.jit import kernel
from desim.core.errors import whole_number
from desim.core.graph import Graph
from desim.models.warehouse.picking import OUTPUT, Warehouse


class LaneWarehouse(Warehouse):
    """Each row of bins is a lane between two aisles, and must be driven to its end.

    The base is one unit above the top of the left aisle. The vehicle takes the lanes
    that it needs from the top down, and goes home; if it ends in the right aisle, it
    first crosses over. The output ``"retrieval_time"`` is the mean over a run's orders.

    Attributes:
        group_size: Items ``0`` to ``group_size - 1`` form a group, and so on.
        affinity: The chance that a further draw for an order is from the group of its
            first item. A draw that repeats an item is made again.

    >>> from desim import Simulator
    >>> together, apart = range(16), [4 * (i % 4) + i // 4 for i in range(16)]
    >>> models = [LaneWarehouse(placement=p) for p in (together, apart)]
    >>> Simulator().estimate(models, "retrieval_time", n=100, seed=0).value.round()
    array([31., 49.])
    """

    group_size: int = 4
    affinity: float = 0.9

    def __post_init__(self) -> None:
        super().__post_init__()
        n = len(self.weights)
        size = whole_number("group_size", self.group_size, least=2)
        self.__dict__["group_size"] = size
        if n % size or n == size:
            raise ValueError(
                f"group_size is {size}; it must cut {n} items into equal groups"
            )
        if not 0.001 <= self.affinity <= 0.999:
            raise ValueError(f"affinity is {self.affinity}; it must be 0.001 to 0.999")

    def _order(self, rng: np.random.Generator) -> list[int]:
        n, size = len(self.weights), self.group_size
        items = [int(rng.integers(n))]
        group = items[0] - items[0] % size
        while len(items) < self.order_size:
            if rng.random() < self.affinity:
                item = group + (items[0] + rng.integers(1, size)) % size
            else:
                item = (group + rng.integers(size, n)) % n
            if item not in items:
                items.append(int(item))
        return items

    def _route(self, bins: list[int]) -> Iterator[tuple[float, float]]:
        width, stored = self.columns + 1, self._stored
        x, y = 0, -1
        for lane in sorted({place // self.columns for place in bins}):
            yield lane - y, 0.0
            end, y = width - x, lane
            here = sorted(place for place in bins if place // self.columns == lane)
            for place in here if end else reversed(here):
                stop = place % self.columns + 1
                yield abs(stop - x), stored[place]
                x = stop
            yield abs(end - x), 0.0
            x = end
        yield x + y + 1, 0.0

    def as_graph(self) -> Graph:
        """The bins along their lanes, and the lanes along the aisle.

        A bin knows its item's weight and how many of the item's group share its lane.
        A lane knows roughly how often it is entered, and with what on board.
        """
        n, columns = len(self.weights), self.columns
        rows, stored = n // columns, np.reshape(self._stored, (-1, columns))
        groups = np.reshape(self.placement, (rows, columns)) // self.group_size
        mates = (groups[:, :, None] == groups[:, None]).sum(axis=2) - 1
        entered, load, first, rough = self._rough_trips(groups, stored)
        nodes: dict[Any, dict[str, Any]] = {"base": {"kind": "base"}}
        edges: list[tuple[Any, Any]] = []
        for row in range(rows):
            lane = f"lane {row}"
            nodes[lane] = {
                "kind": "lane",
                "depth": row / rows,
                "entered": entered[row],
                "load": load[row],
            }
            edges.append((f"lane {row - 1}" if row else "base", lane))
            for column in range(columns):
                place, weight = row * columns + column, stored[row, column].item()
                along = (column + 1) / (columns + 1)
                nodes[place] = {
                    "kind": "bin",
                    "drag": weight * self.slowing / self.speed,
                    "depth": row / rows,
                    "along": along,
                    "first": first[row][column],
                    "mates": mates[row, column].item(),
                }
                edges.append((place - 1 if column else lane, place))
        return Graph(nodes, edges, scales={OUTPUT: rough})

    def _rough_trips(self, groups: Any, stored: Any) -> tuple[Any, Any, Any, float]:
        """A trip as if, given an order's first group, each item were in it by itself.

        Returns each lane's chance of being entered and the speed lost by then, each
        bin's chance of being passed from the left when it is picked, and the time.
        """
        n, size, width = len(self.weights), self.group_size, self.columns + 1
        extra = self.order_size - 1
        inside = min(1 + extra * self.affinity**2, size)  # repeats favour the outsiders
        outside = (self.order_size - inside) / (n - size)
        leads = groups == np.arange(n // size)[:, None, None]
        wanted = np.where(leads, inside / size, min(outside, 1.0))
        entered = 1 - (1 - wanted).prod(axis=2)
        drag = wanted * stored * self.slowing
        in_lane = drag.sum(axis=2)
        lost = in_lane.cumsum(axis=1) - in_lane
        balance = np.cumprod(np.insert(1 - 2 * entered, 0, 1.0, axis=1), axis=1)
        left = (1 + balance) / 2  # the chance of being in the left aisle
        along = np.arange(1, width) / width
        carried = left[:, :-1, None] * (1 - along) + (1 - left[:, :-1, None]) * along
        loaded = self.speed - in_lane.sum(axis=1)
        on_board = (drag * carried).sum(axis=2) / np.maximum(entered, 1e-9)
        speed = self.speed - lost - on_board
        reached = 1 - np.cumprod(1 - entered[:, ::-1], axis=1)[:, ::-1]
        time = width * entered / np.maximum(speed, loaded[:, None])
        time += reached / (self.speed - lost) + reached / loaded[:, None]
        total = time.sum(axis=1) + width * (1 - left[:, -1]) / loaded
        first = (wanted * left[:, :-1, None]).sum(axis=0) / wanted.sum(axis=0)
        share = lost.mean(axis=0) / self.speed
        return (
            entered.mean(axis=0).tolist(),
            share.tolist(),
            first.tolist(),
            total.mean().item(),
        )

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        return [
            {
                OUTPUT: _mean_times(
                    np.argsort(m.placement),
                    np.array(m._stored) * m.slowing,
                    (m.columns, m.order_size, m.orders, m.group_size),
                    float(m.affinity),
                    float(m.speed),
                    own,
                )
            }
            for m, own in zip(models, keys, strict=True)
        ]


@kernel
def _mean_times(
    bin_of: NDArray[np.int64],
    drag: NDArray[np.float64],
    sizes: tuple[int, int, int, int],
    affinity: float,
    full_speed: float,
    keys: NDArray[np.uint64],
) -> NDArray[np.float64]:
    columns, order_size, orders, size = sizes
    n, width = len(bin_of), columns + 1
    times, wanted = np.zeros(len(keys)), np.zeros(n, dtype=np.bool_)
    needed = np.zeros(n // columns, dtype=np.bool_)
    for r in range(len(keys)):
        state = random.stream(keys[r], 0)
        for _ in range(orders):
            u, state = random.uniform(state)
            first = item = min(int(u * n), n - 1)
            group, count = first - first % size, 0
            while True:
                if not wanted[bin_of[item]]:
                    wanted[bin_of[item]] = needed[bin_of[item] // columns] = True
                    count += 1
                    if count == order_size:
                        break
                u, state = random.uniform(state)
                if u < affinity:
                    item = group + (first + 1 + int(u / affinity * (size - 1))) % size
                else:
                    share = (u - affinity) / (1 - affinity)
                    item = (group + size + int(share * (n - size))) % n
            speed, y, from_left = full_speed, -1, True
            for lane in range(len(needed)):
                if needed[lane]:
                    times[r] += (lane - y + 1) / speed
                    for step in range(columns):
                        column = step if from_left else columns - 1 - step
                        place = lane * columns + column
                        speed -= drag[place] * wanted[place]
                        wanted[place] = False
                        times[r] += 1 / speed
                    y, from_left, needed[lane] = lane, not from_left, False
            times[r] += (y + 1 + (0 if from_left else width)) / speed
    return times / orders
