"""The base classes of the ranking and selection procedures."""

from __future__ import annotations

import collections
import dataclasses

import numpy as np

from desim.core.errors import Unsupported, fraction, whole_number
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.problem.observations import Outputs, joined, summary
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.variables import Choice, Integer, Permutation, Subset

MOST_DESIGNS = 2_000
MOST_LISTED = 200_000  # before ``where`` thins them out


class SelectionRuns:
    """The runs of a selection, as observations of what is minimised.

    They are made anew from all of a design's runs whenever it gets more: an average of
    the quantiles, variances or path means of short stages would be another statistic.
    """

    def __init__(self, problem: SimulatedProblem) -> None:
        self.problem = problem
        self._runs: dict[bytes, Outputs] = collections.defaultdict(dict)

    def begin(self, designs: Array, n: int, *, common: bool) -> tuple[Array, Array]:
        """The designs that can run, and their first ``n`` values."""
        values = self.extend(designs, n, common=common)
        ran = np.isfinite(values).all(axis=1)
        if not ran.any():
            raise self.problem.nothing_ran()
        self.problem.recommend(designs[values.mean(axis=1).argmin()])
        return designs[ran], values[ran]

    def extend(self, designs: Array, n: int, *, common: bool) -> Array:
        """All the values of designs with equal runs after ``n`` more, as (m, runs).

        A failed run counts as the mean of the others, and as infinite if most failed.
        """
        problem, seen = self.problem, []
        fresh = problem.fresh_runs(designs, n, common=common)
        for design, new in zip(designs, fresh, strict=True):
            key = design.tobytes()
            self._runs[key] = joined(self._runs[key], new)
            seen.append(problem.observations(self._runs[key]))
        means = summary(np.array(seen))[1]
        values = np.array(seen)[..., 0]
        values = problem.goal.sign * np.where(np.isnan(values), means, values)
        return np.where(
            np.isnan(means), np.inf, values + problem.costs(designs)[:, None]
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection(Method):
    """Pick the best of a list of designs: a whole finite space, or a search's best.

    Args:
        initial: The replications of each design in the first stage. A statistic
            other than a mean gets more if it needs them.
    """

    initial: int = 20

    _handles = (Integer, Choice, Subset, Permutation)
    _takes_constraints = False
    _selects = True

    def __post_init__(self) -> None:
        whole_number("initial", self.initial, least=2)

    def _search(self, problem: Problem) -> None:
        name, designs = self._name, problem.space.every(MOST_LISTED)
        if designs is None or len(designs) > MOST_DESIGNS:
            raise Unsupported(
                f"{name} simulates every design, so it takes at most {MOST_DESIGNS:,}; "
                f"search with another method and pass clean_up={name}(...)"
            )
        least = len(designs) * (2 if problem.noisy else 1)
        if problem.left < least:
            raise ValueError(
                f"the budget is too small: {name} needs at least {least} for these "
                f"{len(designs)} designs, and the search has {problem.left}"
            )
        self._choose(problem, designs)

    def _choose(self, problem: Problem, designs: Array) -> None:
        """Recommend one of the designs."""
        if isinstance(problem, SimulatedProblem) and len(designs) > 1:
            # The spread of a quantile shows only once several runs lie beyond it.
            least = least_runs(problem.goal)
            needed = 2 if least == 1 else 5 * least
            first = max(2, min(max(self.initial, needed), problem.left // len(designs)))
            self._select(SelectionRuns(problem), designs, first)
            if first < needed and problem.notes.get("guaranteed"):
                problem.notes["guaranteed"] = False
                problem.notes["guarantee"] = (
                    f"each design needs {needed} runs; raise the budget"
                )
        else:  # there is no noise to see through, or no choice
            problem.recommend(designs[problem.evaluate(designs, 2).order()[0]])

    def _select(self, observed: SelectionRuns, designs: Array, first: int) -> None:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class IndifferenceZone(Selection):
    """A selection that is right with chance ``level`` if the best leads by ``delta``.

    Args:
        delta: The smallest difference in the objective that matters. By default it is
            a quarter of one run's standard deviation.
        level: The probability of a correct selection.
    """

    delta: float | None = None
    level: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        fraction("level", self.level)
        if self.delta is not None and not 0 < self.delta < np.inf:
            raise ValueError(f"delta is {self.delta!r}; it must be a positive number")

    def _delta(self, first: Array) -> float:
        spread = float(np.sqrt(first.var(axis=1, ddof=1).mean()))
        return self.delta or spread / 4 or 1.0

    def _begin(self, problem: Problem) -> None:
        problem.notes["guaranteed"] = False
        problem.notes["guarantee"] = "the budget ended first; raise it, or raise delta"

    def _finish(self, problem: Problem, count: int, delta: float, failed: int) -> None:
        """State the guarantee, unless a run has failed since there were ``failed``."""
        intact = len(problem.failures) == failed
        problem.notes["guaranteed"] = intact
        problem.notes["guarantee"] = (
            f"the best of {count} designs with probability {self.level:g}, if it leads "
            f"by {delta:.4g}"
            if intact
            else "some runs failed"
        )
