"""What the warehouses share: a grid of bins, items in them, and the vehicle."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import simpy

from desim.core.errors import whole_number
from desim.core.model import Model
from desim.core.streams import Streams

OUTPUT = "retrieval_time"
MAX_BINS = 400
_WEIGHTS = tuple((15 + i) / 15 for i in range(16))


class Warehouse(Model):
    """The base of both warehouses. Bins are numbered row by row, from 0.

    Attributes:
        placement: The item in each bin; by default item ``i`` is in bin ``i``.
        weights: Each item's weight; by default sixteen, evenly from 1 to 2. There are
            as many bins as items.
        columns: The bins in a row. Neighbours are one unit apart.
        order_size: The number of different items in an order.
        orders: How many orders one run fetches.
        speed: The speed of the empty vehicle.
        slowing: What each unit of weight on board takes off the speed.
    """

    placement: Sequence[int] = ()
    weights: Sequence[float] = ()
    columns: int = 4
    order_size: int = 4
    orders: int = 100
    speed: float = 1.0
    slowing: float = 0.1

    def __post_init__(self) -> None:
        state = self.__dict__
        state["weights"] = tuple(map(float, self.weights)) or _WEIGHTS
        n = len(self.weights)
        for name in ("columns", "order_size", "orders"):
            state[name] = whole_number(name, state[name], least=1)
        if not self.order_size <= n <= MAX_BINS or n % self.columns:
            raise ValueError(
                f"there are {n} weights; give {self.order_size} to {MAX_BINS}, and "
                f"enough to fill rows of {self.columns} bins"
            )
        placement = self.placement if len(self.placement) else range(n)
        if sorted(placement) != list(range(n)):
            raise ValueError(
                f"placement is {self.placement}; it must hold each item from 0 to "
                f"{n - 1} once"
            )
        state["placement"] = tuple(map(int, placement))
        amounts = (*self.weights, self.speed, self.slowing)
        if not all(0 <= x < math.inf for x in amounts):
            raise ValueError(
                "weights, speed and slowing must be finite, and not negative"
            )
        heaviest = sum(sorted(self.weights)[-self.order_size :])
        if self.speed <= self.slowing * heaviest:
            raise ValueError(
                f"an order of weight {heaviest:g} would stop the vehicle; raise speed "
                "or lower slowing"
            )

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, float]:
        """Fetch the orders one after another; return the mean time for one."""
        bin_of = {item: place for place, item in enumerate(self.placement)}

        def vehicle() -> Generator[simpy.Event, Any, None]:
            for _ in range(self.orders):
                bins = [bin_of[i] for i in self._order(streams["orders"])]
                speed = self.speed
                for distance, picked in self._route(bins):
                    yield env.timeout(distance / speed)
                    speed -= self.slowing * picked

        env.run(env.process(vehicle()))
        return {OUTPUT: env.now / self.orders}

    def _order(self, rng: np.random.Generator) -> list[int]:
        """The items of a random order."""
        raise NotImplementedError

    def _route(self, bins: list[int]) -> Iterable[tuple[float, float]]:
        """The legs of a trip: each one's length, and the weight picked at its end."""
        raise NotImplementedError

    @property
    def _stored(self) -> list[float]:
        """The weight in each bin."""
        return [self.weights[item] for item in self.placement]

    def _why_not_compiled(self) -> str | None:
        return None

    def _events_per_run(self) -> float:
        return 2 * self.orders * self.order_size
