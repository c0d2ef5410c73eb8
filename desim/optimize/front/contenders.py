"""What a search hands to the confirmation, and the ranking of designs under noise."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable

import numpy as np

from desim.core.types import Array
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.hypervolume import Hypervolume, Positions, leaders
from desim.optimize.front.margins import RequiredMargins
from desim.optimize.problem.failures import fails_more
from desim.optimize.problem.objective import Scores


@dataclasses.dataclass(frozen=True)
class Contenders:
    """Designs with their costs and estimated statistics, NaN for one that fails.

    Attributes:
        required: The margins that a confirmation needs; None if no run has shown them.
    """

    goal: FrontGoal
    designs: Array
    costs: Array
    estimates: Array
    required: RequiredMargins | None = None

    @property
    def points(self) -> Array:
        """What is traded off; less is better."""
        return self.goal.points(self.estimates, self.costs)

    def front(self, count: int, margins: Array | float | None = None) -> Positions:
        """Up to ``count`` designs that stand for the front, within these margins.

        By default they are the margins of the largest confirmation.
        """
        if margins is None:
            margins = self.required.margins[-1] if self.required else 0.0
        return leaders(self.points, self.goal.slack(self.estimates, margins), count)

    @functools.cached_property
    def volume(self) -> Hypervolume:
        """A hypervolume on the scale of these designs' front, to be ``reset``."""
        points = self.points
        known = points[np.isfinite(points).all(axis=1)]
        return Hypervolume(points[self.front(len(points))], known)

    def mean_gains(
        self, front: Positions, draws: Iterable[Array], rng: np.random.Generator
    ) -> Array:
        """What each design adds to a front, on average over draws of the estimates."""
        assert self.required is not None
        volume, gains = self.volume, []
        for estimates in draws:
            points = self.goal.points(estimates, self.costs)
            slack = self.goal.slack(estimates, self.required.random_margins(rng))
            feasible = np.isfinite(points).all(axis=1) & (slack >= 0)
            volume.reset(points[front[feasible[front]]])
            gains.append(np.zeros(len(points)))
            gains[-1][feasible] = volume.gains(points[feasible])
        return np.mean(gains, axis=0)

    def __getitem__(self, rows: Positions) -> Contenders:
        parts = (self.designs[rows], self.costs[rows], self.estimates[rows])
        return Contenders(self.goal, *parts, self.required)


def usable_estimates(scores: Scores, n: int) -> Array:
    """The estimates, but NaN for a design that fails clearly more often than another."""
    ruled_out = np.isinf(scores.value) | fails_more(scores.failing, n)
    return np.where(ruled_out[:, None], np.nan, scores.estimates)
