"""Local search by swaps and other small moves."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.errors import whole_number
from desim.optimize.method import Method
from desim.optimize.problem.problem import Problem
from desim.optimize.space.moves import neighbours


@dataclasses.dataclass(frozen=True, kw_only=True)
class LocalSearch(Method):
    """Try small changes and keep those that help, as Cen and Haas (2022) do.

    In a permutation a change is mostly a swap of two items. At a local optimum the
    search begins again a few changes away from the best design so far.

    Args:
        batch: How many changes are scored in one call, at most.
    """

    batch: int = 16

    def __post_init__(self) -> None:
        whole_number("batch", self.batch, least=1)

    def _search(self, problem: Problem) -> None:
        space, rng = problem.space, problem.rng
        size = int(np.clip(problem.left // problem.runs // 60, 1, self.batch))
        designs = problem.initial(2 * size)
        while True:
            scores, misses = problem.evaluate(designs), 0
            design, score = designs[scores.order()[0]], scores[scores.order()[0]]
            while misses < 30 + min(space.width**2, 300):
                step = 0.3 * 10 ** rng.uniform(-2, 0)
                designs = neighbours(space, np.tile(design, (size, 1)), rng, step=step)
                scores, misses = problem.evaluate(designs), misses + size
                first = scores.order()[0]
                if scores[first].beats(score)[0]:
                    design, score, misses = designs[first], scores[first], 0
            designs = np.atleast_2d(design if problem.best is None else problem.best)
            for _ in range(rng.integers(2, 4 + space.width // 2)):
                designs = neighbours(space, designs, rng, step=0.3)
