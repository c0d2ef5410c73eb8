"""How many fresh runs it takes to show that a design meets the constraints."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from desim.core.estimation.intervals import standardized_moment
from desim.core.estimation.statistics import Probability, Quantile
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.front.goal import FrontGoal
from desim.optimize.problem.simulated import SimulatedProblem

FEWEST_RUNS = 5  # that confirm one design
GROWTH = 1.4  # from one number of runs to the next that is considered
NEAR = 0.3  # the share of the designs, nearest to a bound, that show its noise


def fewest_runs(goal: FrontGoal) -> int:
    """The least confirmation that a design gets."""
    return max(FEWEST_RUNS, 2 * least_runs(goal))


class RequiredMargins:
    """The margins that confirmations of several sizes need, given the search's runs.

    Args:
        estimates: Some designs' statistics, of shape (m, statistics).
        seen: The observations of each, of shape (runs, statistics).

    Attributes:
        runs: The sizes, rising from the fewest to half of the whole confirmation.
        margins: For each, the room that each constraint needs; infinite if no room
            would do. The shape is (sizes, constraints).
    """

    def __init__(
        self, problem: SimulatedProblem, estimates: Array, seen: Sequence[Array]
    ) -> None:
        goal = problem.goal
        assert isinstance(goal, FrontGoal)
        self._goal, fewest = goal, fewest_runs(goal)
        most = max(problem.confirming // 2, fewest)
        steps = 1 + int(np.log(most / fewest) / np.log(GROWTH))
        self.runs = np.geomspace(most, fewest, steps)[::-1].round().astype(int)
        spreads, skews = _noise_at_bounds(goal, estimates, seen)
        self.margins = np.array(
            [problem.margins_for(spreads, skews, n) for n in self.runs]
        )
        too_few = self.runs[:-1, None] < _runs_to_bound_tails(problem)
        self.margins[:-1][too_few] = np.inf

    @property
    def possible_margins(self) -> Array:
        """The rows of ``margins`` that are finite. The last always is."""
        return self.margins[~np.isinf(self.margins).any(axis=1)]

    def runs_for(self, estimates: Array) -> Array:
        """The runs that each design needs; infinite if even the most would not do."""
        enough = [self._goal.slack(estimates, each) >= 0 for each in self.margins]
        return np.where(enough, self.runs[:, None], np.inf).min(axis=0)

    def random_margins(self, rng: np.random.Generator) -> Array:
        """The margins of any size, so that a search keeps safe designs and close ones."""
        return rng.choice(self.possible_margins)


def _noise_at_bounds(
    goal: FrontGoal, estimates: Array, seen: Sequence[Array]
) -> tuple[Array, Array]:
    """The spread and skewness of one run, for designs near each constraint's bound."""
    spreads, skews = np.zeros((2, len(goal.constraints)))
    for j, bound in enumerate(goal.bounds):
        column = len(goal.objectives) + j
        order = np.argsort(np.abs(estimates[:, column] - bound))
        near = order[: max(3, round(NEAR * len(order)))]
        errors = np.concatenate(
            [seen[i][:, column] - estimates[i, column] for i in near]
        )
        errors = errors[np.isfinite(errors)]
        if len(errors) > 2:
            spreads[j] = errors.std(ddof=1)
            skews[j] = standardized_moment(errors[None], 3)[0]
    return spreads, skews


def _runs_to_bound_tails(problem: SimulatedProblem) -> Array:
    """For each constraint, the runs without a miss that bound its tail's share."""
    tails = []
    for constraint in problem.goal.constraints:
        statistic, bound, tail = constraint.statistic, constraint.bound, 1.0
        if isinstance(statistic, Probability) and not problem.is_path(statistic.output):
            tail = 1 - bound if constraint.sense == ">=" else bound
        elif isinstance(statistic, Quantile) and not problem.is_path(statistic.output):
            tail = statistic.q if constraint.sense == ">=" else 1 - statistic.q
        tails.append(max(tail, 1e-9))
    return -np.log((1 - problem.level) / 2) / np.array(tails)
