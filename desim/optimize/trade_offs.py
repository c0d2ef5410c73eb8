"""The designs that a search saw, by their cost and one statistic."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.estimate import Estimate
from desim.core.types import Array
from desim.optimize.front.hypervolume import non_dominated
from desim.optimize.history import History
from desim.optimize.problem.expressions import Quantity
from desim.optimize.problem.objective import Goal


@dataclasses.dataclass(frozen=True)
class TradeOffs:
    """Cost against a statistic, with one entry a design, by the search's own scores.

    Attributes:
        allowed: Whether each design meets every constraint.
        frontier: The positions of the allowed designs that no other beats on both
            counts, from the cheapest.
        bounds: The constraints' bounds on this statistic.
        chosen_cost: The cost of the search's answer.
        chosen: Its estimate of the statistic.
    """

    statistic: Quantity
    costs: Array
    values: Array
    allowed: NDArray[np.bool_]
    frontier: NDArray[np.intp]
    bounds: list[float]
    chosen_cost: float
    chosen: Estimate


def trade_offs(
    goal: Goal, history: History, index: int, cost: float, chosen: Estimate
) -> TradeOffs:
    """The trade-offs in ``goal.statistics[index]``, given the answer's figures."""
    statistic = goal.statistics[index]
    _, costs, estimates = history.by_design()
    allowed = goal.score(estimates, costs).slack.min(axis=1, initial=0) >= 0
    values = estimates[:, index]
    points = np.column_stack([costs, goal.worse[index] * values])
    frontier = np.flatnonzero(allowed)[non_dominated(points[allowed])]
    on_it = np.array([c.statistic == statistic for c in goal.constraints], dtype=bool)
    bounds = goal.bounds[on_it].tolist()
    return TradeOffs(statistic, costs, values, allowed, frontier, bounds, cost, chosen)
