"""Search with a local Gaussian process, for simulations that are costly and noisy."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.methods.evolution import evolve
from desim.optimize.methods.polish import polish
from desim.optimize.methods.trust_region.local_model import Region
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.selection.race import race
from desim.optimize.space.moves import pull_back
from desim.optimize.space.sampling import distinct

ROUNDS = 26
# The least radius of a real variable beside whole numbers and constraints. In a smaller
# box it could not regain feasibility, and only a worse whole number could.
MIXED_RADIUS = 0.15


@dataclasses.dataclass(frozen=True)
class TrustRegion(Method):
    """Fit a Gaussian process in a box, move to its optimum, and resize the box.

    The first round covers the whole space. Each round runs its designs on the same new
    random numbers, so comparisons are sharp and no one sample is overfitted. The answer
    is the model's optimum, which pools all the runs nearby. With constraints, it is
    the winner of a race among optima at several distances from the bounds.
    """

    _selects = True

    def _search(self, problem: Problem) -> None:
        region = Region(problem)
        racing = problem.noisy and bool(problem.goal.constraints)
        with problem.budget.stage(0.6 if racing else 1.0):
            _explore(problem, region)
        if racing and isinstance(problem, SimulatedProblem) and region.succeeded.any():
            race(problem, _finalists(problem, region))


def _explore(problem: Problem, region: Region) -> None:
    width = int(problem.space.free.sum())
    least = least_runs(problem.goal) if problem.noisy else 1
    least = min(max(least, 3 * bool(problem.goal.constraints)), problem.left // 12) or 1
    points = int(np.clip(problem.left // least, 2, min(160 + 25 * width, 600)))
    size = max(points // (ROUNDS + 4), min(width + 2, 8), 4)
    designs = problem.initial(min(max(points // 7, 2 * width + 2), points // 2))
    given = len(problem.starts) + (problem.best is not None)
    designs = distinct(np.vstack([designs[:given], region.box.spread(designs[given:])]))
    placed = False
    while problem.left >= len(designs):
        # Early rounds need only tell the rough shape, so they get fewer runs.
        share = 0.5 + 0.5 * min(2 * problem.budget.progress, 1)
        n = max(least, round(share * problem.left / max(points, len(designs))))
        region.run(
            designs, min(n, problem.left // len(designs)) if problem.noisy else 1
        )
        points -= len(designs)
        if not region.succeeded.any():
            designs = problem.draw(size)
            continue
        region.fit()
        if not placed:
            region.box.centre, placed = (
                _best_that_ran(region, len(region.designs)),
                True,
            )
            region.box.radius[:] = 0.5
        _advance(problem, region)
        if points < 2:
            return
        count = min(points if points < 1.5 * size else size, problem.left)
        designs = _next_designs(region, max(count, 2))


def _advance(problem: Problem, region: Region) -> None:
    """Move towards the models' optimum, as far as they can be trusted."""
    box, target = region.box, _optimum(problem, region)
    origins = np.tile(box.centre, (5, 1))
    shares = np.array([0, 0.25, 0.5, 0.75, 1])[:, None]
    path = np.where(
        problem.space.ordered, origins + shares * (target - origins), target
    )
    path = pull_back(problem.space, origins, path)
    box.move(
        region.cautious_best(np.vstack([box.centre, path, _best_that_ran(region, 40)]))
    )
    box.resize(
        region.signal_to_noise(),
        MIXED_RADIUS if _is_mixed_and_constrained(problem) else 1e-6,
    )
    answer = box.centre if region.succeeded.all() else _best_that_ran(region, 40)
    problem.propose(answer, region.predict(answer[None]).value[0])


def _is_mixed_and_constrained(problem: Problem) -> bool:
    """Whether a step in a whole number may need real variables to offset it."""
    space = problem.space
    mixed = space.discrete.any() and space.continuous.any()
    return bool(mixed and problem.goal.constraints)


def _optimum(problem: Problem, region: Region, extra: Array | float = 0.0) -> Array:
    """The best design in the box, by the models."""
    space, (low, high) = problem.space, region.box.ends
    score = functools.partial(region.predict, extra=extra)
    inside = ((low <= region.designs) & (region.designs <= high)).all(axis=1)
    designs = np.vstack([region.box.centre, region.designs[inside][-100:]])
    smooth = space.where is None and not space.discrete.any()
    found, _ = evolve(
        space,
        score,
        designs,
        problem.rng,
        size=12,
        patience=3,
        generations=2 if smooth else 10,
        box=(low, high),
    )
    return polish(space, score, found[0], box=(low, high), iterations=15)


def _best_that_ran(region: Region, recent: int) -> Array:
    """The best of the recent designs that did not fail."""
    designs = region.designs[region.succeeded][-recent:]
    return designs[region.predict(designs).order()[0]]


def _next_designs(region: Region, count: int) -> Array:
    """The centre, designs that may beat it, and others that show the slope."""
    pool = region.box.scatter(100, region.problem.rng)
    promising = region.contenders(pool, round(count * 0.35))
    return distinct(np.vstack([region.box.centre, promising, pool]))[:count]


def _finalists(problem: Problem, region: Region) -> Array:
    errors = region.constraint_errors()
    optima = [_optimum(problem, region, k * errors) for k in (1, 3, -1, 6, 15)]
    if problem.space.discrete.any():
        optima += list(region.contenders(region.box.scatter(150, problem.rng), 5))
    return np.array([*optima, _best_that_ran(region, 40)])
