"""What the ranking and selection procedures share."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

import numpy as np

from desim.core.errors import Unsupported, fraction, whole_number
from desim.optimize.method import Method
from desim.optimize.problem import Problem
from desim.optimize.variables import Array, Choice, Integer, Permutation, Subset

MOST_DESIGNS = 2_000
MOST_LISTED = 200_000  # before ``where`` thins them out


@dataclasses.dataclass(frozen=True, kw_only=True)
class Selection(Method):
    """Pick the best of a list of designs: a whole finite space, or a search's best.

    Args:
        initial: The replications of each design in the first stage.
    """

    initial: int = 20

    handles = (Integer, Choice, Subset, Permutation)
    takes_constraints: ClassVar[bool] = False
    selects: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("initial", self.initial, least=2)

    def search(self, problem: Problem) -> None:
        name, designs = type(self).__name__, problem.space.every(MOST_LISTED)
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
        self.select(problem, designs)

    def select(self, problem: Problem, designs: Array) -> None:
        """Recommend one of the designs."""
        if problem.noisy and len(designs) > 1:
            first = max(2, min(self.initial, problem.left // len(designs)))
            self._select(problem, designs, first)
        else:  # there is no noise to see through, or no choice
            problem.recommend(designs[problem.evaluate(designs, 2).order()[0]])

    def _select(self, problem: Problem, designs: Array, first: int) -> None:
        raise NotImplementedError

    def _first_stage(
        self, problem: Problem, designs: Array, n: int, *, common: bool
    ) -> tuple[Array, Array]:
        """The designs that can run, and their first ``n`` values."""
        values = new_values(problem, designs, n, common=common)
        ran = np.isfinite(values).all(axis=1)
        if not ran.any():
            raise problem.nothing_ran()
        problem.recommend(designs[values.mean(axis=1).argmin()])
        return designs[ran], values[ran]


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


def new_values(
    problem: Problem, designs: Array, n: int, *, common: bool = True
) -> Array:
    """``n`` new observations of what is minimised, of shape (m, n).

    A failed run counts as the mean of the others, and as infinite if most failed.
    """
    seen = problem.observe(designs, n, common=common)[..., 0]
    values = problem.goal.sign * seen + problem.costs(designs)[:, None]
    good = ~np.isnan(values)
    counts = good.sum(axis=1, keepdims=True)
    means = np.where(good, values, 0).sum(axis=1, keepdims=True) / np.maximum(counts, 1)
    return np.where(2 * counts < n, np.inf, np.where(good, values, means))
