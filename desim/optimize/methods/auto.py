"""The default method, which picks one of the others to suit the problem."""

from __future__ import annotations

import dataclasses

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.methods.evolution import Evolution
from desim.optimize.methods.gradient_descent import GradientDescent
from desim.optimize.methods.polish import polish
from desim.optimize.methods.sample_average import SampleAverage
from desim.optimize.methods.trust_region.search import TrustRegion
from desim.optimize.problem.gradients import has_autograd
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.selection.race import race, shortlist
from desim.optimize.space.coders import PermutationCoder
from desim.optimize.space.coding import CodedSpace

MOST_LISTED = 5_000
MAX_GP_WIDTH = 60  # more variables than this are too many for a Gaussian process


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Choose by the space, the evaluator and the budget; ``notes["search"]`` says how.

    On a simulator it races all the designs if they are few, and else uses
    ``TrustRegion``, or ``SampleAverage`` and a race for large structures. On a
    surrogate it scores all the designs if they are few, and else uses ``Evolution``,
    with gradients for the real variables.
    """

    _selects = True

    def _search(self, problem: Problem) -> None:
        if isinstance(problem, SimulatedProblem):
            _simulated(problem)
        else:
            _predicted(problem)


def _simulated(problem: SimulatedProblem) -> None:
    space, affordable = problem.space, problem.left // least_runs(problem.goal)
    if (every := few_designs(space, affordable, runs_if_ordered=60)) is not None:
        problem.notes["search"] = f"a race among all {len(every)} designs"
        problem.evaluate(every[:1], 2)
        race(problem, every)
    elif space.width > MAX_GP_WIDTH or is_combinatorial(space, affordable):
        problem.notes["search"] = "SampleAverage, then a race"
        with problem.budget.stage(0.6 if problem.goal.constraints else 0.85):
            SampleAverage()._search(problem)
        race(problem, shortlist(problem, 10))
    else:
        problem.notes["search"] = "TrustRegion"
        TrustRegion()._search(problem)


def few_designs(
    space: CodedSpace, affordable: int, runs_if_ordered: int
) -> Array | None:
    """All the designs, if the budget allows a race among them; else None.

    A Gaussian process pools the runs of neighbours. So where numbers give designs an
    order, a race is better only if each can have ``runs_if_ordered`` runs.
    """
    every = space.every(MOST_LISTED)
    if every is None:
        return None
    each = runs_if_ordered if space.ordered.any() and len(every) > 12 else 6
    return every if len(every) * each <= max(affordable, each) else None


def is_combinatorial(space: CodedSpace, affordable: int) -> bool:
    """Whether a structure is too large to model, and the runs enough to explore it."""
    unordered = int((space.free & ~space.ordered).sum())
    orders = [v for v in space.coders.values() if isinstance(v, PermutationCoder)]
    large = unordered > 20 or any(order.width > 5 for order in orders)
    return large and affordable > 25 * unordered


def _predicted(problem: Problem) -> None:
    space = problem.space
    every = space.every(min(problem.left, MOST_LISTED))
    if every is not None:
        problem.notes["search"] = f"all {len(every)} designs"
        problem.evaluate(every)
        return
    real = space.continuous.any()
    problem.notes["search"] = "Evolution"
    smooth = has_autograd(problem) and not problem.piloted
    if real and smooth and not space.discrete.any():
        problem.notes["search"] = "GradientDescent, then Evolution"
        with problem.budget.stage(0.3):
            GradientDescent(starts=4, steps=30)._search(problem)
    with problem.budget.stage(0.85 if real else 1.0):
        Evolution(restarts=1 if real else 2)._search(problem)
    if problem.best is not None:
        polish(space, problem.evaluate, problem.best)
