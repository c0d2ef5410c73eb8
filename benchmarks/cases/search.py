"""The papers' design problems, their exact answers, and surrogates for them."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

import desim
import surrogate
from benchmarks.cases.exact import exact_cdf, exact_mean
from desim.models import ActivityNetwork, LaneWarehouse, TourWarehouse

Edges = Sequence[tuple[int, int]]

BETA, SLOWEST, FASTEST = 6.0, 0.25, 1.0
LEVELS = (2.0, 2.25, 2.5, 2.75, 3.0)
# The paper's figure is lost; this has its 8 activities and 17 edges.
EDGES = tuple(
    (tail, head)
    for tail, heads in enumerate(
        [(1, 2, 3), (3, 4, 6), (3, 4, 5), (5, 6, 7), (5, 6), (6, 7), (7,)]
    )
    for head in heads
)


@dataclasses.dataclass(frozen=True)
class Trained:
    """A surrogate, and the processor seconds for its data and its training."""

    net: Any
    seconds: float


@functools.cache
def trained(family: str, quick: bool) -> Trained:
    """A surrogate of ``"networks"``, ``"lanes"`` or ``"tours"``."""
    began, rng = time.process_time(), np.random.default_rng(0)
    count, epochs = (
        (100, 2) if quick else (2000 if family == "networks" else 1000, None)
    )
    simulator = desim.Simulator(workers=1)
    if family == "networks":
        models = [ActivityNetwork.random(rng) for _ in range(count)]
        samples = simulator.sample(models, 100, seed=0, common=False)
        net = surrogate.GGMM.fit(samples, seed=0, epochs=epochs)
    else:
        space = placements() if family == "lanes" else layouts()
        models = space.sample(count, seed=0)
        if family == "lanes":  # random placements almost never keep a group together
            models[::2] = [_grouped(rng) for _ in models[::2]]
        samples = simulator.sample(models, 100, seed=0, common=False)
        net = surrogate.GMM.fit(
            samples, "retrieval_time", structure="varying", seed=0, epochs=epochs
        )
    return Trained(net, time.process_time() - began)


def _grouped(rng: np.random.Generator) -> LaneWarehouse:
    """Each group in a lane of its own, and then up to three swaps."""
    items = rng.permuted(rng.permutation(np.arange(16).reshape(4, 4)), axis=1).ravel()
    for pair in rng.integers(16, size=(rng.integers(4), 2)):
        items[pair] = items[pair[::-1]]
    return LaneWarehouse(placement=items.tolist())


def unwarned() -> Any:
    """Truth judges these answers, so the surrogates' own doubts are dropped."""
    return warnings.catch_warnings(action="ignore", category=desim.DesimWarning)


def search(*args: Any, **options: Any) -> desim.optimize.Result:
    """``minimize`` on one core."""
    with unwarned():
        return desim.minimize(*args, simulator=desim.Simulator(workers=1), **options)


def placements() -> desim.Space:
    return desim.Space(LaneWarehouse, placement=desim.Permutation(range(16)))


def layouts() -> desim.Space:
    full = TourWarehouse()
    return desim.Space(
        TourWarehouse,
        lanes=desim.Subset(full.lanes or ()),
        placement=desim.Permutation(range(16)),
        where=lambda p: full.connects(p["lanes"]),
    )


def network(rates: Any, edges: Edges = EDGES) -> ActivityNetwork:
    return ActivityNetwork(means=(1 / np.asarray(rates)).tolist(), edges=edges)


def best_rates(n: int, edges: Edges, fixed: Sequence[float] = ()) -> float:
    """The least cost over the first ``n`` rates. It is convex in them."""

    def cost(rates: np.ndarray) -> float:
        every = [*rates, *fixed]
        return exact_mean(network(every, edges)) + BETA * sum(every)

    return optimize.minimize(cost, np.full(n, 0.4), bounds=[(SLOWEST, FASTEST)] * n).fun


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """Which edges to keep, at ``alpha`` for each that goes, and every work rate."""

    edges: Edges
    alpha: float

    @property
    def size(self) -> int:
        return 1 + max(head for _, head in self.edges)

    def allows(self, edges: Edges) -> bool:
        return len({tail for tail, _ in edges}) == self.size - 1

    def cost(self, p: Any) -> float:
        return (
            self.alpha * (len(self.edges) - len(p["edges"])) + BETA * p["rates"].sum()
        )

    def space(self) -> desim.Space:
        return desim.Space(
            network,
            edges=desim.Subset(self.edges),
            rates=desim.Real(SLOWEST, FASTEST, size=self.size),
            where=lambda p: self.allows(p["edges"]),
        )

    def optimum(self) -> float:
        """By listing every set of edges."""
        m = len(self.edges)
        kept = (s for k in range(m + 1) for s in itertools.combinations(self.edges, k))
        return min(
            best_rates(self.size, edges) + self.alpha * (m - len(edges))
            for edges in filter(self.allows, kept)
        )


def deadline_for(model: ActivityNetwork) -> float:
    """A time that is met with chance 0.6 if every mean is 2.6."""
    even = model.replace(means=[2.6] * 6)
    return round(optimize.brentq(lambda t: exact_cdf(even, t) - 0.6, 1, 60), 2)


def cheapest_in_time(model: ActivityNetwork, deadline: float) -> float:
    """The least harmonic mean of the rates that meets the chance constraint."""
    for means in sorted(itertools.product(LEVELS, repeat=6), key=sum, reverse=True):
        if exact_cdf(model.replace(means=means), deadline) >= 0.6:
            return 6 / sum(means)
    raise ValueError("no design meets the deadline")
