"""The choice of a search for a front, by the evaluator, the space and the budget."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.front.bayesian import bayesian_search
from desim.optimize.front.contenders import Contenders, usable_estimates
from desim.optimize.front.evolution import evolve_front
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.race import race_front
from desim.optimize.methods.auto import (
    MAX_GP_WIDTH,
    MOST_LISTED,
    few_designs,
    is_combinatorial,
)
from desim.optimize.problem.predicted import PredictedProblem
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.sampling import distinct

RACE_SHARE = 0.3  # of a search's runs, for a race among its best designs
RACE_RUNS = 20  # for each design of a front, without which a race adds nothing


def search_simulator(problem: SimulatedProblem, size: int) -> Contenders | None:
    """The contenders for a front of up to ``size`` designs; None if none ran."""
    space, affordable = problem.space, problem.left // least_runs(problem.goal)
    if (every := few_designs(space, affordable, runs_if_ordered=40)) is not None:
        problem.notes["search"] = f"a race among all {len(every)} designs"
        return race_front(problem, every, size)
    if space.width > MAX_GP_WIDTH or is_combinatorial(space, affordable):
        problem.notes["search"] = "evolution on shared runs, then a race"
        with problem.budget.stage(1 - RACE_SHARE):
            problem.runs = least_runs(problem.goal) * int(max(affordable**0.5 / 25, 1))
            _evolve(problem, size)
        found = _seen(problem)
    else:
        problem.notes["search"] = "Gaussian processes"
        races = RACE_SHARE * affordable >= RACE_RUNS * size
        with problem.budget.stage(1 - RACE_SHARE * races):
            found = bayesian_search(problem, size)
        if not races:
            return found
        problem.notes["search"] += ", then a race"
    return found and race_front(problem, _shortlist(found, size), size)


def search_surrogate(
    problem: PredictedProblem, checking: SimulatedProblem | None, size: int
) -> Contenders | None:
    """The surrogate's front. With ``checking``, simulation corrects its constraints."""
    problem.cautious = checking is None
    runs_kept = checking.left * 3 // 4 if checking else 0
    with problem.budget.stage(0.5 if checking else 1.0, keep_replications=runs_kept):
        _evolve(problem, size)
    found = _seen(problem)
    if checking is None or found is None:
        return found
    listed = [found.designs[found.front(size)]]
    for margins in _margins_to_try(found, checking):
        problem.margins = margins
        with problem.budget.stage(0.4, keep_replications=checking.left * 9 // 10):
            _evolve(problem, size)
        found = _seen(problem) or found
        listed.append(found.designs[found.front(size)])
    problem.notes["search"] += ", then a race by simulation"
    return race_front(checking, _interleaved(listed[::-1]), size)


def _evolve(problem: Problem, size: int) -> None:
    """Score every design if they are few, and else evolve a front of them."""
    goal, space = problem.goal, problem.space
    assert isinstance(goal, FrontGoal)

    def score(designs: Array) -> tuple[Array, Array]:
        scores = problem.evaluate(designs)
        points = goal.points(
            usable_estimates(scores, problem.runs), problem.costs(designs)
        )
        return points, scores.slack.min(axis=1, initial=np.inf)

    affordable = problem.left // problem.runs
    every = space.every(min(affordable, MOST_LISTED))
    if every is not None:
        problem.notes.setdefault("search", f"all {len(every)} designs")
        problem.evaluate(every)
        return
    problem.notes.setdefault("search", "evolution")
    first = problem.initial(int(np.clip(affordable // 10, 2, 500)))
    if found := _seen(problem):
        first = np.vstack([found.designs[found.front(size)], first])
    children = int(np.clip(affordable // 60, 8, 200))
    evolve_front(space, score, first, problem.rng, size=2 * size, children=children)


def _seen(problem: Problem) -> Contenders | None:
    """Every design that has been scored, with its constraints moved by their margins."""
    if not problem.history:
        return None
    goal, (designs, scores) = problem.goal, problem.seen()
    assert isinstance(goal, FrontGoal)
    estimates = usable_estimates(scores, problem.runs)
    goal.split(estimates)[1][:] = goal.bounds + goal.senses * scores.slack * goal.scales
    return Contenders(goal, designs, problem.costs(designs), estimates)


def _margins_to_try(found: Contenders, checking: SimulatedProblem) -> Array:
    """A loose, a close and a safe margin for each of a surrogate's constraints.

    They are its error, measured on the designs of its front that are nearest to a bound,
    and more or less room for a confirmation's noise.
    """
    goal, front = found.goal, found.front(len(found.designs))
    near = front[np.argsort(goal.slack(found.estimates[front]))[:3]]
    result = np.zeros((0, len(goal.constraints)))
    if len(near) and checking.left >= 8 * len(near):
        with checking.budget.stage(0.25):
            real = race_front(checking, found.designs[near], len(near))
            assert real.required is not None
            errors = goal.split(found.estimates[near] - real.estimates)[1]
            bias = goal.senses * np.median(np.nan_to_num(errors), axis=0)
            room = real.required.possible_margins
            result = bias + np.array([-2 * room[-1], room[-1], room[len(room) // 4]])
    return result


def _shortlist(found: Contenders, size: int) -> Array:
    """The front, safer fronts, and the front of what those leave."""
    margins = found.required.possible_margins if found.required else np.zeros((1, 1))
    fronts = [found.front(size), found.front(size // 2, margins[len(margins) // 4])]
    rest = found[np.setdiff1d(np.arange(len(found.designs)), np.concatenate(fronts))]
    listed = [found.designs[each] for each in fronts]
    return distinct(np.vstack([*listed, rest.designs[rest.front(size)]]))


def _interleaved(fronts: list[Array]) -> Array:
    """The designs of several fronts, in an order of which any first part is spread out."""
    designs = distinct(np.vstack(fronts))
    return designs[np.argsort(np.arange(len(designs)) * (5**0.5 - 1) / 2 % 1)]
