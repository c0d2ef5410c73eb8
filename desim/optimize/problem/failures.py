"""How runs that failed or gave NaN count against a design.

They may be its worst runs, so the others never stand for them. Each counts as the worst
run that the design has had, and a design that fails often ranks behind those that do not.
``seen`` holds observations of shape (designs, runs, statistics), NaN where one is missing.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.statistics import Probability, Quantile
from desim.core.types import Array
from desim.optimize.problem.objective import Goal

TOLERATED = 0.01  # a share of failed runs that only counts through their values


def as_worst(seen: Array, goal: Goal) -> Array:
    """The observations, with the worst in place of those that are missing.

    They are all NaN where most runs failed: the others then say too little.
    """
    missing = np.isnan(seen)
    if not missing.any():
        return seen
    worst = np.fmax.reduce(goal.worse * seen, axis=1, keepdims=True)
    for j, statistic in enumerate(goal.statistics):
        if isinstance(statistic, Probability):
            worst[..., j] = np.fmax(worst[..., j], max(goal.worse[j], 0))
    filled = np.where(missing, goal.worse * worst, seen)
    return np.where(missing.mean(axis=1, keepdims=True) > 0.5, np.nan, filled)


def failing_share(seen: Array, goal: Goal) -> Array:
    """Each design's share of failed runs, less what is tolerated.

    None is tolerated under a bound on a mean or a variance, which one unknown run leaves
    unproven.
    """
    tolerated = np.full(len(goal.statistics), TOLERATED)
    strict = [
        not isinstance(c.statistic, Probability | Quantile) for c in goal.constraints
    ]
    goal.split(tolerated)[1][strict] = 0
    return np.maximum(np.isnan(seen).mean(axis=1) - tolerated, 0).max(axis=1)


def fails_more(shares: Array, n: int) -> NDArray[np.bool_]:
    """Which designs fail clearly more often, in ``n`` runs, than the most reliable."""
    least = shares.min()
    return shares > least + 4 * np.sqrt(least * (1 - least) / n)
