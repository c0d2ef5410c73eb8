"""An evolutionary search for the front of a deterministic function of designs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.optimize.front.hypervolume import leaders
from desim.optimize.space.coders import PermutationCoder
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.moves import neighbours
from desim.optimize.space.sampling import distinct

PATIENCE = 15  # generations in a row that may bring nothing new

Score = Callable[[Array], tuple[Array, Array]]  # designs to their points and slack


def evolve_front(
    space: CodedSpace,
    score: Score,
    designs: Array,
    rng: np.random.Generator,
    *,
    size: int,
    children: int,
    generations: int = 10**9,
) -> Array:
    """Breed from the designs that none beats, keeping up to ``size`` by hypervolume.

    As in SMS-EMOA (Beume, Naujoks and Emmerich 2007), but with many children at once.
    """
    designs, stale = distinct(designs), 0
    points, slack = score(designs)
    for _ in range(generations):
        kept = leaders(points, slack, size)
        if len(kept):  # otherwise they have all failed, and their neighbours may not
            designs, points, slack = designs[kept], points[kept], slack[kept]
        known = len(designs)
        designs = distinct(np.vstack([designs, breed(space, designs, children, rng)]))
        if len(designs) > known:
            new_points, new_slack = score(designs[known:])
            points, slack = np.vstack([points, new_points]), np.append(slack, new_slack)
        improved = (leaders(points, slack, len(designs)) >= known).any()
        stale = 0 if improved else stale + 1
        if stale == PATIENCE:
            break
    return designs[leaders(points, slack, size)]


def breed(
    space: CodedSpace, front: Array, count: int, rng: np.random.Generator
) -> Array:
    """About ``count`` allowed designs near a front, which is in order along one axis.

    Half are small moves. The others cross two parents that are near each other in it.
    """
    parents = rng.integers(len(front), size=count)
    movers, first = parents[: (count + 1) // 2], parents[(count + 1) // 2 :]
    step = 0.3 * 10 ** rng.uniform(-1.5, 0)
    moved = neighbours(space, front[movers], rng, step=step)
    again = rng.random(len(moved)) < 0.35
    moved[again] = neighbours(space, moved[again], rng, step=step)

    apart = np.round(rng.normal(0, 1 + len(front) / 8, len(first))).astype(int)
    a, b = front[first], front[np.clip(first + apart, 0, len(front) - 1)]
    swapped = (rng.random(a.shape) < 0.5) & _exchangeable(space)
    blended = a + rng.uniform(-1, 1, (len(a), 1)) * (b - a)
    on_a_line = space.ordered & (rng.random((len(a), 1)) < 0.7)
    crossed = space.snap(np.where(on_a_line, blended, np.where(swapped, b, a)))
    return np.vstack([moved, crossed[space.allows(crossed)]])


def _exchangeable(space: CodedSpace) -> NDArray[np.bool_]:
    """The columns that a child may take from either parent: all but a permutation's."""
    result = space.free.copy()
    for name, coder in space.coders.items():
        result[space.columns[name]] &= not isinstance(coder, PermutationCoder)
    return result
