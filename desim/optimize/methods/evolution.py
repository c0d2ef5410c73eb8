"""A population search for any mix of variables, which scores many designs a call."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.optimize.method import Method
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.moves import neighbours, swap_blocks
from desim.optimize.space.sampling import distinct


@dataclasses.dataclass(frozen=True, kw_only=True)
class Evolution(Method):
    """Keep the best designs, and breed more by small moves and by their differences.

    Numbers follow differential evolution (Storn and Price 1997), which slides along
    constraints and ridges. A population that stops improving is replaced by a new one.

    Args:
        population: How many designs survive each generation.
        restarts: How many new populations in a row may fail to do better.
    """

    population: int = 24
    restarts: int = 3

    def __post_init__(self) -> None:
        whole_number("population", self.population, least=2)
        whole_number("restarts", self.restarts)

    def _search(self, problem: Problem) -> None:
        affordable = problem.left // problem.runs
        size = int(np.clip(affordable // 60, min(4, self.population), self.population))
        count = int(np.clip(affordable // 8, 2, 8 * size))
        designs, record, misses = problem.initial(count), None, 0
        while misses <= self.restarts:
            patience = 8 + 6 * problem.space.width**2 // (2 * size)
            found = evolve(
                problem.space,
                problem.evaluate,
                designs,
                problem.rng,
                size=size,
                patience=min(patience, 40),
            )[1][0]
            if record is None or _gains(found, record, 1e-6 * abs(record.value[0])):
                record, misses = found, 0
            else:
                misses += 1
            designs = problem.draw(count)


def evolve(
    space: CodedSpace,
    score: Callable[[Array], Scores],
    designs: Array,
    rng: np.random.Generator,
    *,
    size: int,
    patience: int,
    generations: int = 10**9,
    box: tuple[Array, Array] | None = None,
) -> tuple[Array, Scores]:
    """Improve designs until ``patience`` generations gain nothing; best first."""
    designs = distinct(designs)
    scores = score(designs)
    finite = scores.value[np.isfinite(scores.value)]
    tolerance = 1e-6 * np.ptp(np.quantile(finite, [0, 0.5])) if len(finite) else 0.0
    stale = 0
    for _ in range(generations):
        kept = scores.order()[:size]
        designs, scores = designs[kept], scores[kept]
        children = _breed(space, designs, 2 * size, rng, box)
        children = distinct(np.vstack([designs, children]))[len(designs) :]
        stale += 1
        if len(children):
            new = score(children)
            if _gains(new[new.order()[0]], scores[0], tolerance):
                stale = 0
            # Children go first, so that they win ties and drift across plateaus.
            designs, scores = np.vstack([children, designs]), Scores.join([new, scores])
        if stale >= patience:
            break
    kept = scores.order()[:size]
    return designs[kept], scores[kept]


def _gains(new: Scores, old: Scores, tolerance: float) -> bool:
    return bool(dataclasses.replace(new, value=new.value + tolerance).beats(old)[0])


def _breed(
    space: CodedSpace,
    ranked: Array,
    count: int,
    rng: np.random.Generator,
    box: tuple[Array, Array] | None,
) -> Array:
    low, high = box or (space.low, space.high)
    numeric = space.ordered
    blends = round(0.65 * count * numeric.sum() / max(space.free.sum(), 1))
    parents = ranked[(len(ranked) * rng.random(count) ** 2.5).astype(int)]
    spans = (space.high - space.low)[numeric]
    widest = np.mean((high - low)[numeric] / spans) if numeric.any() else 1.0
    step = widest * 0.3 * 10 ** rng.uniform(-2, 0)
    moved = neighbours(space, parents[blends:], rng, step=step)
    again = rng.random(len(moved)) < 0.2
    moved[again] = neighbours(space, moved[again], rng, step=step)
    swapped = swap_blocks(space, parents[: count // 6], rng)
    swapped = swapped[(swapped != parents[: len(swapped)]).any(axis=1)]

    a, b = ranked[rng.integers(len(ranked), size=(2, blends))]
    pull, push = rng.uniform([[[0.0]], [[0.4]]], [[[1.0]], [[1.4]]], (2, blends, 1))
    origins = parents[:blends]
    change = pull * (ranked[0] - origins) + push * (a - b)
    blended = space.snap(np.clip(origins + change * numeric, low, high))
    children = np.vstack([moved, swapped, blended[space.allows(blended)]])
    return children[((low <= children) & (children <= high)).all(axis=1)]
