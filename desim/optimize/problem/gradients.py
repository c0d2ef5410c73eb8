"""Gradients in the real variables: by autograd if there is one, else by SPSA."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.optimize.budget import Exhausted
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.observations import summary
from desim.optimize.problem.problem import Problem
from desim.optimize.space.moves import pull_back

NUDGE = 1e-4  # of a variable's range


@dataclasses.dataclass(frozen=True)
class Slopes:
    """Derivatives by each real variable, scaled to the unit interval.

    Attributes:
        value: Of what is minimised, with shape (m, d).
        slack: Of each constraint's slack, with shape (m, c, d).
        scores: The designs' own scores, or an estimate of them.
    """

    value: Array
    slack: Array
    scores: Scores


def has_autograd(problem: Problem) -> bool:
    """Whether the evaluator differentiates the goal's statistics."""
    return "gradient" in problem.evaluator.capabilities and not problem.goal.arithmetic


def moved(problem: Problem, designs: Array, steps: Array) -> Array:
    """Designs after steps in their real variables, projected back into the space."""
    space, targets = problem.space, designs.copy()
    targets[:, space.continuous] += steps * _spans(problem)
    return pull_back(space, designs, targets)


def by_autograd(problem: Problem, designs: Array) -> Slopes:
    """The surrogate's own gradient, with that of the cost."""
    goal, scores = problem.goal, problem.evaluate(designs)
    if problem.left < len(designs):
        raise Exhausted
    nudged, steps = _nudged(problem, designs)
    models: list[Any] = problem.models(designs)
    around: list[list[Any]] = [problem.models(each) for each in nudged]
    made = [i for i, each in enumerate(around) if all([models[i], *each])]
    found = np.zeros((*steps.shape, len(goal.statistics)))
    evaluator: Any = problem.evaluator
    for k, statistic in enumerate(goal.statistics if made else ()):
        found[made, :, k] = evaluator.gradient(
            [models[i] for i in made],
            statistic,
            nudged=[around[i] for i in made],
            steps=steps[made],
        )[1]
    problem.budget.spend(evaluations=len(designs))
    objective, levels = goal.split(np.nan_to_num(found) * _spans(problem)[:, None])
    slack = (levels * goal.senses / goal.scales).transpose(0, 2, 1)
    return Slopes(goal.sign * objective + cost_slopes(problem, designs), slack, scores)


def cost_slopes(problem: Problem, designs: Array) -> Array:
    """The gradient of the known cost, of shape (m, d)."""
    nudged, steps = _nudged(problem, designs)
    costs = problem.costs(nudged.reshape(-1, problem.space.width)).reshape(steps.shape)
    return (costs - problem.costs(designs)[:, None]) / steps * _spans(problem)


def by_spsa(problem: Problem, designs: Array, width: float, n: int) -> Slopes:
    """Spall's estimate, from one pair of designs that differ in every real variable."""
    signs = problem.rng.choice([-1.0, 1.0], (len(designs), 1, len(_spans(problem))))
    slopes = _by_differences(problem, designs, width * signs, n)
    d = signs.shape[2]
    return Slopes(d * slopes.value, d * slopes.slack, slopes.scores)


def by_differences(problem: Problem, designs: Array, width: float, n: int) -> Slopes:
    """Central differences, from one pair of designs for each real variable."""
    axes = np.tile(np.eye(len(_spans(problem))), (len(designs), 1, 1))
    return _by_differences(problem, designs, width * axes, n)


def _by_differences(problem: Problem, designs: Array, offsets: Array, n: int) -> Slopes:
    """The sum of the slopes along offsets of shape (m, pairs, d), on shared runs."""
    goal, (m, pairs, d) = problem.goal, offsets.shape
    origins, flat = np.repeat(designs, pairs, axis=0), offsets.reshape(-1, d)
    ends = np.vstack([moved(problem, origins, flat), moved(problem, origins, -flat)])
    means, variances = summary(problem.observe(ends, n), goal)
    spreads = np.sqrt(variances.reshape(2, m, pairs, -1).mean(axis=(0, 2)))
    margins = problem.margins_for(goal.split(spreads)[1])
    scores = goal.score(means, problem.costs(ends))
    both = np.column_stack([scores.value, scores.slack]).reshape(2, m, pairs, -1)
    both[~np.isfinite(both)] = np.nan
    rise = np.nan_to_num(both[0] - both[1])
    run = np.subtract(*ends.reshape(2, m, pairs, -1))[..., problem.space.continuous]
    run /= _spans(problem)
    run /= np.maximum((run**2).sum(axis=2, keepdims=True), 1e-18)
    found = np.einsum("mpk,mpd->mkd", rise, run)
    middle = means.reshape(2, m, pairs, -1).mean(axis=(0, 2))
    here = goal.score(middle, problem.costs(designs), margins=margins)
    return Slopes(found[:, 0], found[:, 1:], here)


def _spans(problem: Problem) -> Array:
    space = problem.space
    return (space.high - space.low)[space.continuous]


def _nudged(problem: Problem, designs: Array) -> tuple[Array, Array]:
    """Each design with each real variable moved inwards: (m, d, width), and (m, d)."""
    space, real = problem.space, np.flatnonzero(problem.space.continuous)
    inwards = np.where(designs > (space.low + space.high) / 2, -1.0, 1.0)[:, real]
    steps = NUDGE * _spans(problem) * inwards
    nudged = np.repeat(designs[:, None], len(real), axis=1)
    nudged[:, np.arange(len(real)), real] += steps
    return nudged, steps
