"""Simulated annealing."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.errors import whole_number
from desim.optimize.method import Method
from desim.optimize.problem.penalty import Penalty
from desim.optimize.problem.problem import Problem
from desim.optimize.space.moves import neighbours


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing(Method):
    """Take every small change that helps, and at first many that do not.

    The temperature starts from the size of a typical change and falls geometrically
    over the budget (Kirkpatrick, Gelatt and Vecchi 1983). On a simulator all designs
    share their random numbers, so noise does not raise the temperature.

    Args:
        chains: How many walks run side by side, at most. Now and then the worst
            joins the best.
    """

    chains: int = 8

    def __post_init__(self) -> None:
        whole_number("chains", self.chains, least=1)

    def _search(self, problem: Problem) -> None:
        space, rng = problem.space, problem.rng
        chains = int(np.clip(problem.left // problem.runs // 200, 1, self.chains))
        designs = problem.initial(4 * chains)
        scores = problem.evaluate(designs)
        penalty, first = Penalty(scores), scores.order()[:chains]
        designs = designs[first]
        value, violation = scores.value[first], scores.violation[first]
        rises: list[float] = []
        while True:
            progress = problem.budget.progress
            moved = neighbours(space, designs, rng, step=0.3 * 0.03**progress)
            new = problem.evaluate(moved)
            held = penalty(value, violation)
            rise = penalty(new.value, new.violation) - held
            if len(rises) < 40:
                rises += rise[(rise > 0) & (rise < 1e100)].tolist()
            temperature = 0.3 * 0.01**progress * (np.median(rises) if rises else 0.0)
            taken = rise <= temperature * rng.exponential(size=chains)
            designs[taken], value[taken] = moved[taken], new.value[taken]
            violation[taken] = new.violation[taken]
            if rng.random() < 0.2:
                for column in (designs, value, violation):
                    column[held.argmax()] = column[held.argmin()]
            penalty.adapt(violation)
