"""How far inside a bound a search must stay for its confirmation to prove it.

The confirmation has ``n`` runs and the confidence ``level``. ``data`` is the runs' worth
of data that the models were fitted to, and is infinite if they were not.
"""

from __future__ import annotations

import math

import numpy as np

from desim.core.estimation.intervals import critical_values, t_quantile
from desim.core.estimation.statistics import Constraint
from desim.core.types import Array
from desim.optimize.problem.objective import Goal

# Standard errors of room, once for the confirmation's noise and once for the search's.
# Together they let about 19 in 20 designs on the very margin be confirmed.
SAFETY = 1.2


def confirmation_margins(
    goal: Goal, spreads: Array, skews: Array | float, n: int, level: float, data: float
) -> Array:
    """A margin for each constraint, from the spread and skewness of one run."""
    below, above = critical_values(max(n, 2), skews, level)
    reach = np.where(goal.senses > 0, below, above) * math.sqrt(1 + n / data)
    return (reach + SAFETY) * spreads / math.sqrt(n)


def probability_margin(
    constraint: Constraint, n: int, level: float, data: float
) -> float:
    """The margin where each run is a hit or a miss, so that the bound gives the spread."""
    bound, trials = constraint.bound, n / (1 + n / data)
    room = 1 - bound if constraint.sense == ">=" else bound
    error = math.sqrt(bound * (1 - bound) / trials)
    needed = float(t_quantile(max(n, 2), level)) * error + 0.5 / trials
    left = max(room - needed, 0.0)
    return min(needed + SAFETY * math.sqrt(left * (1 - left) / n), 0.9 * room)
