"""Sample average approximation."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from desim.core.errors import whole_number
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.methods.evolution import evolve
from desim.optimize.methods.polish import polish
from desim.optimize.problem.problem import Problem


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleAverage(Method):
    """Fix the random numbers, and minimise the average over them as a plain function.

    See Kim, Pasupathy and Henderson (2015). The plain function is minimised by
    ``Evolution`` and then, in its real variables, by quadratic programming.

    Args:
        n: The replications in the average. By default the problem is solved three
            times, each on more replications and from the last one's best designs.
    """

    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            whole_number("n", self.n, least=1)

    def _search(self, problem: Problem) -> None:
        space, width = problem.space, problem.space.width
        stages = [(1.0, self.n or 1)]
        if self.n is None and problem.noisy:
            wanted = 60 * width + 4 * min(width, 40) ** 2 * space.discrete.any()
            least = min(2 * least_runs(problem.goal), problem.left // 10 or 1)
            n = max(least, problem.left // (3 * wanted))
            stages = [(0.35, n), (0.5, 3 * n), (1.0, 8 * n)]
        designs = None
        for share, n in stages:
            score = functools.partial(problem.evaluate, n=n)
            with problem.budget.stage(share):
                affordable = problem.left // n
                size = int(np.clip(affordable // 80, 3, 16))
                if designs is None:
                    designs = problem.initial(int(np.clip(affordable // 8, 2, 100)))
                with problem.budget.stage(0.6 if space.continuous.any() else 1.0):
                    evolve(
                        space,
                        score,
                        designs,
                        problem.rng,
                        size=size,
                        patience=10 + 2 * width,
                    )
                if problem.best is not None:
                    polish(space, score, problem.best)
            if problem.best is not None:
                seen, scores = problem.seen()
                designs = np.vstack([problem.best, seen[scores.order()[:2]]])
