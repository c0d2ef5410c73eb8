"""Choosing among a few designs by simulation, with or without constraints."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.problem.margins import SAFETY
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.sampling import distinct

DRAWS = 400  # Monte Carlo samples of the means, for each design's chance to be best
SETTLED_RUNS = 100  # with fewer, a rare bad run may not have shown itself yet
MOST_RESERVES = 40  # dropped designs that may return to the race


def race(problem: SimulatedProblem, designs: Array) -> None:
    """Spend the budget on whichever designs may still be best, and recommend one.

    Each round shares its runs among the contenders and then drops the less likely
    half, as in the sequential halving of Karnin, Koren and Somekh (2013).
    """
    designs = distinct(designs)
    if problem.goal.constraints and problem.space.continuous.any():
        with problem.budget.stage(0.4):
            _halve(problem, designs)
        designs = _near_the_bound(problem, designs)
    _halve(problem, designs)


def shortlist(problem: Problem, size: int) -> Array:
    """The designs most worth a closer look, with the search's own choice first.

    With constraints, half of them trade value for slack, to either side of the bound:
    the search's margin may have been too small or too large.
    """
    designs, scores = problem.seen()
    if isinstance(problem, SimulatedProblem) and len(designs):
        counts = np.array([problem.count(design) for design in designs])
        scores = dataclasses.replace(
            scores, value=scores.value + _small_sample_penalty(scores, counts)
        )
    ranked = [i for i in scores.order() if np.isfinite(scores.value[i])]
    if problem.goal.constraints and ranked:
        ranked = [*_trade_offs(scores, max(2, 2 * size // 3)), *ranked]
    first = [] if problem.best is None else [problem.best[None]]
    return distinct(np.vstack([*first, designs[ranked[: 2 * size]]]))[:size]


def _small_sample_penalty(scores: Scores, counts: NDArray[np.int_]) -> Array:
    """A penalty for designs whose good score may be the noise of few runs."""
    return scores.error * (1 - np.sqrt(counts / counts.max()))


def _trade_offs(scores: Scores, size: int) -> list[int]:
    """Designs unbeaten on value and slack together, ever further from slack 0."""
    slack = scores.slack.min(axis=1)
    by_value = np.lexsort((-slack, scores.value))
    record = np.maximum.accumulate(np.append(-np.inf, slack[by_value]))[:-1]
    front = by_value[slack[by_value] > record]
    picks: list[int] = []
    for side, count in ((1, size - size // 3), (-1, size // 3)):
        steps = front[slack[front] >= 0] if side > 0 else front[slack[front] < 0][::-1]
        if len(steps) > count:
            far = np.abs(slack[steps])
            wanted = far[-1] * np.geomspace(0.01, 1, count)
            steps = steps[np.abs(far - wanted[:, None]).argmin(axis=1)]
        picks += steps.tolist()
    return picks or front.tolist()


def _halve(problem: SimulatedProblem, designs: Array) -> None:
    n, dropped, constrained = 0, designs[:0], bool(problem.goal.constraints)
    least = max(2, least_runs(problem.goal))
    for rounds in range(math.ceil(math.log2(max(len(designs), 2))) + 1, 0, -1):
        runs = max(problem.left // rounds, min(least * len(designs), problem.left // 2))
        while (more := affordable_runs(problem, designs, runs)) < 2 and len(
            designs
        ) > 1:
            designs = designs[: -max(1, len(designs) // 4)]
        if len(designs) == 1:
            return
        n, size = max(n, more), max(2 + constrained, -(-len(designs) // 2))
        seen = problem.shared_runs(designs, n)
        leader = _with_safety_margin(problem.score(designs, seen)).order()[0]
        problem.recommend(designs[leader])
        # Favourable first runs make every design look feasible, so the dropped may return.
        imputed = [imputed_runs(problem, design, seen[leader]) for design in dropped]
        designs, seen = np.vstack([designs, dropped]), np.array([*seen, *imputed])
        scores = problem.score(designs, seen)
        wins = _wins(problem, scores, seen, leader)
        if wins[leader] == DRAWS and n >= SETTLED_RUNS:
            return
        ranks = np.argsort(scores.order())
        first = [leader, _with_safety_margin(scores).order()[0]]
        order = np.array(list(dict.fromkeys([*first, *np.lexsort((ranks, -wins))])))
        rest = order[size:]
        spread = np.argsort(-scores.slack[rest].min(axis=1, initial=np.inf))
        reserves = (
            rest[spread[:: len(rest) // MOST_RESERVES + 1]] if constrained else rest[:0]
        )
        designs, dropped = designs[order[:size]], designs[reserves]


def imputed_runs(problem: SimulatedProblem, design: Array, guide: Array) -> Array:
    """A design's runs, with its later ones predicted by regression on another design's."""
    own = problem.shared_runs(design[None], min(problem.count(design), len(guide)))[0]
    if np.isnan(own).any() or np.isnan(guide).any():
        return np.full(guide.shape, np.nan)
    early, later = np.split(guide - guide[: len(own)].mean(axis=0), [len(own)])
    squares = (early**2).sum(axis=0)
    slope = np.divide(
        (early * own).sum(axis=0), squares, np.ones(len(squares)), where=squares > 0
    )
    return np.vstack([own, own.mean(axis=0) + np.clip(slope, 0, 3) * later])


def affordable_runs(problem: SimulatedProblem, designs: Array, runs: int) -> int:
    """The most replications that all the designs can be brought up to."""
    have = np.sort([problem.count(design) for design in designs])
    return int(((runs + np.cumsum(have)) // np.arange(1, len(have) + 1)).min())


def _with_safety_margin(scores: Scores) -> Scores:
    return dataclasses.replace(scores, slack=scores.slack - SAFETY * scores.slack_error)


def _wins(
    problem: Problem, scores: Scores, seen: Array, leader: int
) -> NDArray[np.intp]:
    """In how many Monte Carlo samples of the means each design is best."""
    objective = problem.goal.split(seen)[0]
    paired = objective - objective[leader]
    paired = np.where(np.isnan(paired), 0.0, paired)
    error = paired.std(axis=1, ddof=1) / math.sqrt(seen.shape[1])
    noise = 1.5 * problem.rng.standard_normal((2, DRAWS, len(scores)))
    value = scores.value + error * noise[0]
    slack = scores.slack + scores.slack_error * noise[1][..., None]
    violation = np.maximum(-slack, 0).sum(axis=2) + scores.failing
    winners = np.lexsort((value, violation))[:, 0]
    return np.bincount(winners, minlength=len(scores))


def _near_the_bound(problem: SimulatedProblem, designs: Array) -> Array:
    """A safe design, and points between it and a better one that breaks a bound."""
    designs = designs[[problem.count(design) >= 2 for design in designs]]
    if not len(designs):
        return np.atleast_2d(problem.initial(1))
    scores = Scores.join([problem.evaluate(d[None], problem.count(d)) for d in designs])
    slack, space = _with_safety_margin(scores).slack.min(axis=1), problem.space
    safe = _with_safety_margin(scores).order()[0]
    alike = (designs == designs[safe])[:, ~space.ordered].all(axis=1)
    better = np.flatnonzero(alike & (scores.value < scores.value[safe]) & (slack < 0))
    if slack[safe] < 0 or not len(better):
        return designs[_with_safety_margin(scores).order()[:4]]
    reach = slack[safe] / (slack[safe] - slack[better])
    pick = np.argmax(reach * (scores.value[safe] - scores.value[better]))
    shares = np.array([reach[pick] / 2, reach[pick], (1 + reach[pick]) / 2, 1])
    between = space.snap(
        designs[safe] + shares[:, None] * (designs[better[pick]] - designs[safe])
    )
    return distinct(np.vstack([designs[safe], between[space.allows(between)]]))
