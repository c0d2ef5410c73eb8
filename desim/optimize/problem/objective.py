"""The objective, cost and constraints of a search, and the scores of designs."""

from __future__ import annotations

import dataclasses
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.arithmetic import Expression
from desim.core.estimation.statistics import Constraint
from desim.core.types import Array
from desim.optimize.problem.expressions import Quantity, all_terms, as_quantity
from desim.optimize.space.params import Params


class Goal:
    """An objective, a known cost and constraints.

    Attributes:
        statistic: What is estimated for the objective; None if the cost is all of it.
        sign: 1 to minimise and -1 to maximise. Methods always minimise
            ``sign * statistic + cost``.
        statistics: The objective's statistic, if any, and then each constraint's.
        worse: For each of those, 1 if a higher value is worse, and -1 if a lower one is.
    """

    def __init__(
        self,
        statistic: str | Quantity | None,
        sign: int,
        cost: Callable[[Params], float] | None = None,
        constraints: Iterable[Constraint] | Constraint | None = (),
    ) -> None:
        self.statistic: Any = None if statistic is None else as_quantity(statistic)
        self.sign, self.cost = sign, cost
        if isinstance(constraints, Constraint):
            constraints = [constraints]
        self.constraints = list(() if constraints is None else constraints)
        for constraint in self.constraints:
            if not isinstance(constraint, Constraint):
                raise TypeError(
                    f"{constraint!r} is not a constraint, like Mean('wait') <= 5; "
                    "a rule about the variables goes in Space(where=...)"
                )
        if cost is not None and not callable(cost):
            raise TypeError(f"cost is {cost!r}; pass a function of the variables")
        if statistic is None and (cost is None or not self.constraints):
            raise ValueError("with no statistic, give both a cost and constraints")
        self.statistics = [] if self.statistic is None else [self.statistic]
        self.statistics += [constraint.statistic for constraint in self.constraints]
        self.bounds = np.array([c.bound for c in self.constraints])
        self.scales = np.where(self.bounds == 0, 1.0, np.abs(self.bounds))
        self.senses = np.array([1 if c.sense == ">=" else -1 for c in self.constraints])
        self.worse = np.append([sign] * (statistic is not None), -self.senses).astype(
            int
        )

    @property
    def outputs(self) -> list[str]:
        """The outputs that the statistics read."""
        return list(dict.fromkeys(term.output for term in all_terms(self.statistics)))

    @property
    def arithmetic(self) -> bool:
        """Whether any of the statistics is arithmetic on others."""
        return any(isinstance(each, Expression) for each in self.statistics)

    def cost_of(self, params: Any) -> float:
        """The known cost of a design; 0 if there is none."""
        cost = 0.0 if self.cost is None else self.cost(params)
        if isinstance(cost, np.ndarray) and cost.size == 1:
            cost = cost.item()
        if not isinstance(cost, numbers.Real) or math.isnan(cost):
            raise ValueError(f"cost gave {cost!r} for {params}; it must give a number")
        return float(cost)

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Split a last axis of ``statistics`` into the objective and the constraints."""
        if self.statistic is None:
            return np.zeros(columns.shape[:-1]), columns
        return columns[..., 0], columns[..., 1:]

    def score(
        self,
        estimates: Array,
        costs: Array,
        *,
        errors: Array | None = None,
        margins: Any = 0.0,
        failing: Array | None = None,
    ) -> Scores:
        """Scores from estimates of the statistics, of shape (m, statistics)."""
        objective, levels = self.split(estimates)
        error, slack_error = self.split(
            np.zeros(estimates.shape) if errors is None else np.nan_to_num(errors)
        )
        with np.errstate(invalid="ignore"):
            value = self.sign * objective + costs
            slack = (self.senses * (levels - self.bounds) - margins) / self.scales
        failed = ~np.isfinite(estimates).all(axis=1) | ~np.isfinite(value)
        value[failed], slack[failed] = np.inf, -np.inf
        return Scores(
            value, error, slack, slack_error / self.scales, estimates, failing
        )


@dataclasses.dataclass(frozen=True)
class Scores:
    """How good some designs are, with one row for each.

    Attributes:
        value: The number to minimise, with the cost; infinite if the design failed.
        error: Its standard error; 0 on a surrogate.
        slack: For each constraint, the room that is left after the search's margin, as
            a share of the bound. It is negative if the constraint is broken.
        slack_error: The standard error of the slack.
        estimates: The statistics themselves, as in ``Goal.statistics``.
        failing: The share of runs that failed or gave NaN, beyond what is tolerated.
    """

    value: Array
    error: Array
    slack: Array
    slack_error: Array
    estimates: Array
    failing: Any = None

    def __post_init__(self) -> None:
        if self.failing is None:
            object.__setattr__(self, "failing", np.zeros(len(self.value)))

    @property
    def violation(self) -> Array:
        """The total of the broken constraints' slack and of ``failing``; 0 if all is well."""
        return np.maximum(-self.slack, 0).sum(axis=1) + self.failing

    def order(self) -> NDArray[np.intp]:
        """Positions from best to worst: by violation, by value, and then by slack."""
        room = self.slack.min(axis=1, initial=np.inf)
        return np.lexsort((-room, self.value, self.violation))

    def beats(self, other: Scores) -> NDArray[np.bool_]:
        """Row by row, whether these are strictly better than the others."""
        mine, theirs = self.violation, other.violation
        return (mine < theirs) | ((mine == theirs) & (self.value < other.value))

    @classmethod
    def join(cls, parts: Sequence[Scores]) -> Self:
        """Several sets of scores as one."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, rows: Any) -> Scores:
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        return Scores(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.value)
