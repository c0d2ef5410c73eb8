"""The newsvendor with several products: order today, before demand is known."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import NDArray

from desim.compiled import random
from desim.compiled.jit import kernel
from desim.core.graph import Graph
from desim.core.model import Model
from desim.core.types import Array

if TYPE_CHECKING:
    import simpy

    from desim.core.streams import Streams

PerProduct = float | Sequence[float]


class Newsvendor(Model):
    """One day's ``"profit"`` from products with independent, normal demands.

    Each parameter is one number a product, or one number for all. The default is the
    centre of the three-product problem of Zhang et al. (2021, section 3).

    Attributes:
        order: The quantities bought.
        mean: The mean of demand. A negative draw counts as no demand.
        variance: Its variance.
        price: What a unit sells for.
        salvage: What an unsold unit fetches.
        cost: What a unit costs.

    >>> shop = Newsvendor(order=10, mean=10, variance=4, price=2, salvage=0)
    >>> shop.best_order(), round(shop.expected_profit(), 3)
    ((10.0,), 8.404)
    """

    order: PerProduct = (10.0, 10.0, 10.0)
    mean: PerProduct = 10.5
    variance: PerProduct = 3.5
    price: PerProduct = 1.35
    salvage: PerProduct = 0.35
    cost: PerProduct = 1.0

    def __post_init__(self) -> None:
        rows = [_amounts(name, getattr(self, name)) for name in _ROWS]
        products = max(map(len, rows))
        for name, row in zip(_ROWS, rows, strict=True):
            if len(row) not in (1, products):
                raise ValueError(
                    f"{name} has {len(row)} values for {products} products; "
                    "give one for each product, or one for all"
                )
        self.__dict__["_table"] = [row * (products // len(row)) for row in rows]

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, float]:
        """Sell for a day. Nothing in it takes time, so there are no events."""
        order, mean, variance, price, salvage, cost = self._rows()
        demand = np.maximum(streams["demand"].normal(mean, np.sqrt(variance)), 0)
        sold = np.minimum(order, demand)
        profits = price * sold + salvage * (order - sold) - cost * order
        return {"profit": profits.sum()}

    def as_graph(self) -> Graph:
        """One node a product, and no edges."""
        products = [dict(zip(_ROWS, own, strict=True)) for own in self._rows().T]
        return Graph(
            {f"product {i}": {"kind": "product", **p} for i, p in enumerate(products)}
        )

    def best_order(self) -> tuple[float, ...]:
        """The exact optimum: demand's (price - cost) / (price - salvage) quantile."""
        from scipy.special import ndtri

        _, mean, variance, price, salvage, cost = self._rows()
        if (salvage >= cost).any():
            raise ValueError("salvage is not below cost, so no order is too large")
        margin = np.maximum(price - cost, 0)
        with np.errstate(invalid="ignore"):
            best = mean + np.sqrt(variance) * ndtri(margin / (margin + cost - salvage))
        return tuple(np.fmax(best, 0).tolist())

    def expected_profit(self) -> float:
        """The exact mean of ``"profit"``."""
        from scipy.special import ndtr

        order, mean, variance, price, salvage, cost = self._rows()
        sd = np.maximum(np.sqrt(variance), 1e-100)

        def demand_above(level: Any) -> Array:
            z = (mean - level) / sd
            return sd * (z * ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))

        sold = demand_above(0) - demand_above(order)
        return float(np.sum((price - salvage) * sold - (cost - salvage) * order))

    def _rows(self) -> Array:
        """The parameters in the order of ``_ROWS``, of shape (6, products)."""
        return np.array(self.__dict__["_table"], dtype=float)

    def _why_not_compiled(self) -> None:
        return None

    def _events_per_run(self) -> float:
        return 50 * self._rows().shape[1]  # mostly the cost of handling a run at all

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        results: list[Mapping[str, Any]] = []
        drawn_for, normals = None, np.empty((0, 0))
        for model, own in zip(models, keys, strict=True):
            rows = model._rows()
            # Models on common random numbers come in a row, and share their draws.
            if own is not drawn_for or len(normals) != rows.shape[1]:
                drawn_for, normals = own, _normals(own, rows.shape[1])
            results.append({"profit": _profits(rows, normals)})
        return results


_ROWS = ("order", "mean", "variance", "price", "salvage", "cost")


def _amounts(name: str, given: Any) -> tuple[float, ...]:
    least = -math.inf if name == "salvage" else 0  # disposal may cost money
    try:
        many = isinstance(given, tuple) or np.ndim(given)
        values = tuple(given) if many else (given,)
        if math.isfinite(sum(values)) and min(values) >= least:
            return values
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"{name} is {given!r}; give a finite number{'' if least else ' of at least 0'}"
        ", or a list of them with one for each product"
    )


@kernel
def _normals(keys: NDArray[np.uint64], products: int) -> Array:
    normals = np.empty((products, len(keys)))
    for run in range(len(keys)):
        state = random.stream(keys[run], 0)
        for i in range(products):
            normals[i, run], state = random.normal(state)
    return normals


@kernel
def _profits(rows: Array, normals: Array) -> Array:
    profits = np.zeros(normals.shape[1])
    for i in range(len(normals)):
        order, mean, variance, price, salvage, cost = rows[:, i]
        sd = math.sqrt(variance)
        for run in range(len(profits)):
            sold = min(order, max(mean + sd * normals[i, run], 0.0))
            profits[run] += (price - salvage) * sold - (cost - salvage) * order
    return profits
