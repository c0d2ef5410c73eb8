"""Pure random search."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.optimize.method import Method
from desim.optimize.problem.problem import Problem


@dataclasses.dataclass(frozen=True)
class RandomSearch(Method):
    """Score designs that are spread over the whole space, and keep the best."""

    def _search(self, problem: Problem) -> None:
        affordable = problem.left // problem.runs
        every = problem.space.every(min(affordable, 100_000))
        if every is not None:
            problem.evaluate(problem.rng.permutation(every))
            return
        size = int(np.clip(affordable // 8, 1, 256))
        problem.evaluate(problem.initial(size))
        for _ in range(4 * affordable // size):  # repeats cost nothing, so set an end
            problem.evaluate(problem.draw(size))
