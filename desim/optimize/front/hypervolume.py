"""Dominance, and the choice of points by the volume that they dominate.

Points have shape (m, 2) or (m, 3), and less is better in each column.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array

Positions = NDArray[np.intp]

MARGIN = 0.25  # how far the volume reaches beyond the front, whose range is 1
CELLS = {2: 512, 3: 1536}  # that the volume is summed over
MAX_RANGE_RATIO = 30  # a front's range, over the part of it that is scaled linearly


def non_dominated(points: Array) -> Positions:
    """The points that no other beats, in order of the first column. Of equals, one.

    >>> non_dominated(np.array([[3.0, 1.0], [1.0, 5.0], [2.0, 5.0], [3.0, 1.0]]))
    array([1, 0])
    """
    waiting, found = np.lexsort(points.T[::-1]), []
    while len(waiting):
        found.append(waiting[0])
        waiting = waiting[(points[waiting] < points[waiting[0]]).any(axis=1)]
    return np.array(found, dtype=np.intp)


class Hypervolume:
    """The volume that a growing set of points dominates, on the scale of a front.

    Each axis is logarithmic far from its best value, so that one overloaded design does
    not hide the differences among the others. All but the last axis are divided into
    cells, and ``heights`` is how far along the last one a point dominates in each.
    """

    def __init__(self, front: Array, others: Array) -> None:
        """``others`` give a scale to an axis along which the front does not vary."""
        self._best, span = front.min(axis=0), np.ptp(front, axis=0)
        usual = np.median(np.abs(others - self._best), axis=0)
        span = np.where(span > 0, span, np.where(usual > 0, usual, 1.0))
        self._unit = np.maximum(
            np.median(front - self._best, axis=0), span / MAX_RANGE_RATIO
        )
        self._span = np.arcsinh(span / self._unit)
        count = CELLS[front.shape[1]]
        steps = np.arange(count) + 0.5
        lattice = np.array([steps / count, steps * (5**0.5 - 1) / 2 % 1])
        self._cells = (1 + 2 * MARGIN) * lattice[: front.shape[1] - 1] - MARGIN
        self._covered = np.zeros(count, np.float32)

    def heights(self, points: Array) -> NDArray[np.float32]:
        """What each point dominates, of shape (m, cells)."""
        scaled = np.arcsinh((points - self._best) / self._unit) / self._span
        inside = scaled.clip(0, 1)
        scaled = inside + MARGIN * np.tanh((scaled - inside) / MARGIN)
        heights = (1 + MARGIN - scaled[:, -1:]).astype(np.float32)
        for along, cells in zip(scaled.T, self._cells, strict=False):
            heights = heights * (along[:, None] <= cells)
        return heights

    def reset(self, points: Array) -> None:
        """Make these points the set."""
        self._covered = self.heights(points).max(axis=0, initial=0.0)

    def gains(self, points: Array) -> Array:
        """What each point would add to the set."""
        return self._gains(self.heights(points))

    def pick(
        self, points: Array, count: int, prices: Array | None = None, budget: float = 0
    ) -> Positions:
        """Add up to ``count`` points to the set, each time the one that gains most.

        With ``prices`` it is the most gain for the price, while ``budget`` lasts.
        """
        heights, waiting = self.heights(points), np.arange(len(points))
        if prices is None:
            prices, budget = np.ones(len(points)), count
        picked: list[int] = []
        while len(picked) < count:
            gains = self._gains(heights)
            useful = (gains > 0) & (prices[waiting] <= budget)
            if not useful.any():
                break
            heights, waiting = heights[useful], waiting[useful]
            best = np.argmax(gains[useful] / prices[waiting])
            picked.append(waiting[best])
            budget -= prices[waiting[best]]
            self._covered = np.maximum(self._covered, heights[best])
        return np.array(picked, dtype=np.intp)

    def _gains(self, heights: NDArray[np.float32]) -> Array:
        return np.maximum(heights - self._covered, 0).mean(axis=1)


def leaders(points: Array, slack: Array, count: int) -> Positions:
    """Up to ``count`` points that stand for the front of those with slack from 0 up.

    If there are none such, they are the few that break the constraints least. A point
    that is not finite is never among them.
    """
    known = np.flatnonzero(np.isfinite(points).all(axis=1) & (slack > -np.inf))
    feasible = known[slack[known] >= 0]
    if not len(feasible):
        return known[np.argsort(-slack[known], kind="stable")[: count // 4 + 1]]
    front = feasible[non_dominated(points[feasible])]
    if len(front) <= count:
        return front
    volume = Hypervolume(points[front], points[known])
    return front[np.sort(volume.pick(points[front], count))]
