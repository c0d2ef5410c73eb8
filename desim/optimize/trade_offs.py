"""The designs that a search saw, by their cost and one statistic."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from desim.core.estimate import Estimate
from desim.core.statistics import Statistic
from desim.core.types import Array
from desim.optimize.history import History
from desim.optimize.problem.objective import Goal


@dataclasses.dataclass(frozen=True)
class TradeOffs:
    """Cost against a statistic, with one entry a design, by the search's own scores.

    Attributes:
        allowed: Whether each design meets the constraints on the other statistics.
        frontier: The positions of the allowed designs that no other beats on both
            counts, from the cheapest.
        bounds: The constraints' bounds on this statistic.
        chosen_cost: The cost of the search's answer.
        chosen: Its estimate of the statistic.
    """

    statistic: Statistic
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
    costs, estimates = history.by_design()
    on_it = np.array([c.statistic == statistic for c in goal.constraints], dtype=bool)
    slack = goal.score(estimates, costs).slack[:, ~on_it]
    allowed = slack.min(axis=1, initial=0) >= 0
    sign = goal.sign if statistic == goal.statistic else -goal.senses[on_it][0]
    values = estimates[:, index]
    order = np.lexsort((sign * values, costs))
    order = order[allowed[order]]
    record = np.minimum.accumulate(np.append(np.inf, sign * values[order]))[:-1]
    frontier = order[sign * values[order] < record]
    bounds = goal.bounds[on_it].tolist()
    return TradeOffs(statistic, costs, values, allowed, frontier, bounds, cost, chosen)
