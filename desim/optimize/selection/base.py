"""The base classes of the ranking and selection procedures."""

from __future__ import annotations

import collections
import dataclasses

import numpy as np

from desim.core.errors import Unsupported, fraction, whole_number
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.problem.failures import as_worst, failing_share, fails_more
from desim.optimize.problem.observations import Outputs, joined
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.variables import Choice, Integer, Permutation, Subset

MOST_DESIGNS = 2_000
MOST_LISTED = 200_000  # before ``where`` thins them out


class SelectionRuns:
    """The runs of a selection, as observations of what is minimised.

    They are made anew from all of a design's runs whenever it gets more: an average of
    the quantiles, variances or path means of short stages would be another statistic.

    Attributes:
        incomplete: Whether any run has failed or given NaN.
    """

    def __init__(self, problem: SimulatedProblem) -> None:
        self.problem = problem
        self._runs: dict[bytes, Outputs] = collections.defaultdict(dict)
        self._failing: dict[bytes, float] = {}
        self.incomplete = False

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

        A failed run counts as the design's worst. All are infinite if the design fails
        clearly more often than another.
        """
        problem, each = self.problem, []
        fresh = problem.fresh_runs(designs, n, common=common)
        keys = [design.tobytes() for design in designs]
        for key, new in zip(keys, fresh, strict=True):
            self._runs[key] = joined(self._runs[key], new)
            each.append(problem.observations(self._runs[key]))
        goal, seen = problem.goal, np.array(each)
        shares = failing_share(seen, goal)
        self._failing.update(zip(keys, shares.tolist(), strict=True))
        least = min(self._failing.values())
        worse = fails_more(np.append(shares, least), seen.shape[1])[:-1]
        self.incomplete |= bool(np.isnan(seen).any())
        values = goal.sign * as_worst(seen, goal)[..., 0]
        values += problem.costs(designs)[:, None]
        return np.where(np.isnan(values) | worse[:, None], np.inf, values)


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
        else:  # a surrogate, or a single design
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

    def _finish(self, observed: SelectionRuns, count: int, delta: float) -> None:
        """State the guarantee, unless a run has failed."""
        problem, intact = observed.problem, not observed.incomplete
        problem.notes["guaranteed"] = intact
        problem.notes["guarantee"] = (
            f"the best of {count} designs with probability {self.level:g}, if it leads "
            f"by {delta:.4g} and the outputs are about normal"
            if intact
            else "some runs failed"
        )
