"""Several objectives, a known cost and constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from desim.core.errors import unknown_name
from desim.core.estimation.statistics import Constraint
from desim.core.types import Array
from desim.optimize.problem.expressions import Quantity, as_quantity
from desim.optimize.problem.objective import Goal
from desim.optimize.space.params import Params


class FrontGoal(Goal):
    """A goal whose ``statistics`` are all the objectives, and then each constraint's.

    Attributes:
        objectives: The statistics that are traded off, without the cost.
        dimensions: How many things are traded off, with the cost.
    """

    def __init__(
        self,
        objectives: Any,
        maximize: Any,
        cost: Callable[[Params], float] | None,
        constraints: Iterable[Constraint] | Constraint | None,
    ) -> None:
        self.objectives, raised = _quantities(objectives), _quantities(maximize)
        self.dimensions = len(self.objectives) + (cost is not None)
        if not 2 <= self.dimensions <= 3:
            raise ValueError(
                f"pareto weighs two or three objectives, and a cost counts as one; "
                f"this has {self.dimensions}. For one, use desim.minimize. For more, "
                "make some of them constraints"
            )
        for each in self.objectives:
            if self.objectives.count(each) > 1:
                raise ValueError(f"the objective {each} is given twice")
        for each in raised:
            if each not in self.objectives:
                raise unknown_name("objective", str(each), self.objectives)
        signs = [-1 if each in raised else 1 for each in self.objectives]
        super().__init__(self.objectives[0], signs[0], cost, constraints)
        self.statistics = [*self.objectives, *self.statistics[1:]]
        self.worse = np.append(signs, -self.senses).astype(int)

    def split(self, columns: Array) -> tuple[Array, Array]:
        """Split a last axis of ``statistics`` into the first objective and constraints."""
        return columns[..., 0], columns[..., len(self.objectives) :]

    def points(self, estimates: Array, costs: Array) -> Array:
        """What is traded off, of shape (m, dimensions), signed so that less is better.

        The cost comes first.
        """
        signed = (self.worse * estimates)[:, : len(self.objectives)]
        return signed if self.cost is None else np.column_stack([costs, signed])

    def slack(self, estimates: Array, margins: Any = 0.0) -> Array:
        """Each design's least room to a bound, as a share of it; negative if broken."""
        room = self.senses * (self.split(estimates)[1] - self.bounds) - margins
        return (room / self.scales).min(axis=1, initial=np.inf)


def _quantities(given: Any) -> list[Quantity]:
    listed = given if isinstance(given, list | tuple | set) else [given]
    return [as_quantity(each) for each in listed if each is not None]
