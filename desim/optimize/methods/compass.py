"""COMPASS: random search in the most promising area of an integer space."""

from __future__ import annotations

import dataclasses
import itertools
import math

import numpy as np

from desim.core.errors import Unsupported, whole_number
from desim.core.types import Array
from desim.optimize.method import Method
from desim.optimize.problem.problem import Problem
from desim.optimize.space.coders import ChoiceCoder
from desim.optimize.space.sampling import distinct
from desim.optimize.space.variables import Choice, Integer, Subset


@dataclasses.dataclass(frozen=True, kw_only=True)
class COMPASS(Method):
    """Sample among the designs that are nearer to the best than to any other visited.

    It converges to a local optimum (Hong and Nelson 2006). The designs that bound the
    area get more replications as the search goes on, so a wrong leader is overturned.

    Args:
        samples: How many designs are drawn in each round.
    """

    samples: int = 5

    _handles = (Integer, Choice, Subset)

    def __post_init__(self) -> None:
        whole_number("samples", self.samples, least=1)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        for name, coder in problem.space.coders.items():
            if isinstance(coder, ChoiceCoder) and not coder.ordered and coder.count > 2:
                raise Unsupported(
                    f"COMPASS needs distances, but the options of {name!r} have no "
                    'order; use method="auto"'
                )

    def _search(self, problem: Problem) -> None:
        visited = active = distinct(problem.initial(2 * self.samples))
        n, idle = max(problem.runs // 2, 2), 0
        for turn in itertools.count(1):
            runs = math.ceil(n * (1 + math.log(turn) / 2))
            best = active[problem.evaluate(active, runs).order()[0]]
            problem.recommend(best)
            drawn = [_promising(problem, best, visited) for _ in range(self.samples)]
            known, visited = len(visited), distinct(np.vstack([visited, *drawn]))
            idle = 0 if len(visited) > known else idle + 1
            if idle > 20 and not problem.noisy:
                return
            n += max(1, n // 5) * (idle > 0)
            distance = np.linalg.norm(visited - best, axis=1)
            nearest = visited[np.argsort(distance)[: 2 * problem.space.width + 1]]
            active = distinct(np.vstack([nearest, visited[known:]]))


def _promising(problem: Problem, best: Array, visited: Array) -> Array:
    """A design of the most promising area, by a walk along random axes."""
    space, rng = problem.space, problem.rng
    # x is nearer to best than to v if normals @ x >= limits.
    normals = best - visited
    limits = (normals * (best + visited) / 2).sum(axis=1)
    design, free = best.copy(), np.flatnonzero(space.free)
    for axis in rng.choice(free, 3 * len(free)):
        slope, room = normals[:, axis], normals @ design - limits
        down = np.min(room[slope > 0] / slope[slope > 0], initial=np.inf)
        up = np.min(room[slope < 0] / -slope[slope < 0], initial=np.inf)
        low = max(space.low[axis], np.ceil(design[axis] - down))
        high = min(space.high[axis], np.floor(design[axis] + up))
        moved = design.copy()
        moved[axis] = rng.integers(int(low), int(high), endpoint=True)
        if space.allows(moved[None])[0]:
            design = moved
    return design
