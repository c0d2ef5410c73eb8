"""A search by simulation in each of many cases, all advancing together.

Each case keeps its random numbers, so its search minimises one sample average. A
stage steps both ways along each number, and then tries the parabolas' lowest point.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from surrogate.policies.experiment import Experiment
from surrogate.policies.local_search import Allows, improve, scatter


@dataclasses.dataclass(frozen=True)
class Effort:
    """How many random decisions are tried beside the start, and how many stages follow."""

    candidates: int
    stages: int


COLD, WARM = Effort(candidates=7, stages=6), Effort(candidates=0, stages=2)


def search_size(experiment: Experiment, effort: Effort) -> int:
    """The most decisions that one case's search simulates."""
    space = experiment.split.decisions
    a_stage = 2 * int(space.ordered.sum()) + _rearrangements(space) + 1
    size = 1 + effort.candidates + effort.stages * a_stage
    return min(size, len(experiment.pool)) if experiment.listed else size


def search(
    experiment: Experiment,
    cases: Array,
    starts: Array,
    n: int,
    effort: Effort,
    *,
    radius: float = 0.2,
) -> Array:
    """The best decision found in each case, from allowed starts and ``n`` runs each."""
    space, allows = experiment.split.decisions, experiment.split.allows(cases)
    seeds, rows = experiment.seeds(len(cases)), np.arange(len(cases))
    best, least = starts.copy(), np.full(len(cases), np.inf)

    def attempt(decisions: Array) -> Array:
        values = experiment.run(cases, decisions, n, seeds)
        picks = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        gained = values[rows, picks] < least
        best[gained] = decisions[rows, picks][gained]
        least[gained] = values[rows, picks][gained]
        return values

    if experiment.listed and search_size(experiment, effort) == len(experiment.pool):
        attempt(experiment.spread(len(cases), len(experiment.pool)))
        return best
    attempt(
        np.hstack([starts[:, None], experiment.spread(len(cases), effort.candidates)])
    )
    steps = np.tile(radius * (space.high - space.low), (len(cases), 1))
    for _ in range(effort.stages):
        centres, held = best.copy(), least.copy()
        lowest = centres
        steps = np.where(space.discrete, np.maximum(np.rint(steps), 1), steps)
        if space.ordered.any():
            axial = _axial_points(space, centres, steps, allows)
            rises = attempt(axial) - np.where(np.isinf(held), np.nan, held)[:, None]
            lowest = _parabola_minimum(experiment, centres, axial, rises, steps, allows)
            attempt(lowest[:, None])
        if count := _rearrangements(space):
            others = scatter(space, best, 0.0, count, experiment.rng)
            attempt(np.where(space.ordered, best[:, None], others))
        wanted = np.maximum(np.abs(best - centres), np.abs(lowest - centres))
        steps *= np.where(wanted < steps, 0.4, 0.9)
    return best


def _rearrangements(space: CodedSpace) -> int:
    """How many changes of the variables that have no order a stage tries."""
    unordered = [v for v in space.coders.values() if not v.ordered]
    return int(min(sum(3 * min(v.count, v.width + 2) for v in unordered), 30))


def _axial_points(
    space: CodedSpace, centres: Array, steps: Array, allows: Allows | None
) -> Array:
    """Two points on each ordered axis: on both sides, or on one if the other is blocked."""
    axes = np.repeat(np.eye(space.width)[space.ordered], 2, axis=0)
    moves = axes * np.resize([1, -1], len(axes))[:, None] * steps[:, None]
    axial = space.snap(centres[:, None] + moves)
    blocked = (axial == centres[:, None]).all(axis=2)
    if allows is not None:
        for case, k in np.argwhere(~blocked).tolist():
            blocked[case, k] = not allows(case, axial[case, k])
    other_side = centres[:, None] - moves * np.where(space.discrete, 2, 0.5)
    return np.where(blocked[..., None], space.snap(other_side), axial)


def _parabola_minimum(
    experiment: Experiment,
    centres: Array,
    axial: Array,
    rises: Array,
    steps: Array,
    allows: Allows | None,
) -> Array:
    """The allowed minimum, within two steps, of a parabola along each axis."""
    space = experiment.split.decisions
    offsets = (axial - centres[:, None]).sum(axis=2)
    reach = 2 * steps[:, space.ordered]
    with np.errstate(divide="ignore", invalid="ignore"):
        secants = rises / offsets
        a, b = offsets[:, ::2], offsets[:, 1::2]
        curvature = (secants[:, ::2] - secants[:, 1::2]) / (a - b)
        slope = secants[:, ::2] - curvature * a
    known = np.isfinite(slope)
    slope = np.where(known, slope, 0.0)
    curvature = np.fmax(np.where(known, curvature, 0.0), abs(slope) / reach / 2)
    lowest = centres.copy()
    lowest[:, space.ordered] -= slope / np.where(curvature > 0, 2 * curvature, 1.0)
    lowest = space.snap(lowest)
    if allows is None:
        return lowest
    forbidden = np.flatnonzero([not allows(i, row) for i, row in enumerate(lowest)])

    def model(decisions: Array) -> Array:
        change = decisions - centres[forbidden, None]
        move = change[..., space.ordered]
        rise = (slope[forbidden, None] + curvature[forbidden, None] * move) * move
        outside = (np.abs(move) > (reach * known)[forbidden, None]).any(axis=2)
        outside |= change[..., ~space.ordered].any(axis=2)
        return np.where(outside, np.inf, rise.sum(axis=2))

    radius = float(np.mean(reach / (space.high - space.low)[space.ordered])) / 2
    lowest[forbidden] = improve(
        space,
        model,
        centres[forbidden],
        lambda i, decision: allows(forbidden[i], decision),
        experiment.rng,
        steps=12,
        radius=radius,
    )
    return lowest
