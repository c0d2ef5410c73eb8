"""A search's goal in piecewise linear form: given by its evaluator, or learned from it."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.budget import Exhausted
from desim.optimize.methods.evolution import evolve
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.sampling import distinct
from surrogate.policies.local_search import centred, scatter
from surrogate.search.milp.formulation import Formulation
from surrogate.search.milp.linear_terms import SeparableCost
from surrogate.search.milp.piecewise import PiecewiseLinear
from surrogate.search.milp.program import Affine
from surrogate.search.milp.relu_function import ReluFunction

_RADII = (0.2, 0.12, 0.07, 0.04)
_CLEARANCE = 1e-6  # kept from a bound on a network's output, for the solver's tolerance


@dataclasses.dataclass(frozen=True)
class ReluGoal:
    """Minimise ``sign * objective + cost``, within some limits.

    Attributes:
        limits: A network, and ``sense`` and ``bound`` in ``sense * (output - bound) >= 0``.
    """

    space: CodedSpace
    objective: ReluFunction | None
    sign: int
    cost: SeparableCost | ReluFunction
    limits: Sequence[tuple[ReluFunction, int, float]]

    def score(self, designs: Array) -> Scores:
        """What the program makes of some designs."""
        features, cost = centred(self.space, designs), self.cost
        value = cost(features if isinstance(cost, ReluFunction) else designs)
        if self.objective is not None:
            value = value + self.sign * self.objective(features)
        slack = np.zeros((len(designs), len(self.limits)))
        for j, (function, sense, bound) in enumerate(self.limits):
            slack[:, j] = sense * (function.layers(features)[:, 0] - bound)
        return Scores(value, 0 * value, slack, 0 * slack, slack)

    def has_room(self, design: Array) -> bool:
        """Whether a design meets every limit by more than the solver's tolerances."""
        return bool((self.score(design[None]).slack > 10 * _CLEARANCE).all())

    def good_designs(self, problem: Problem) -> Array:
        """Allowed designs that score well, best first, from a quick search."""
        starts, rng = problem.initial(200), problem.rng
        return evolve(self.space, self.score, starts, rng, size=24, patience=12)[0]

    def formulate(self, form: Formulation) -> Affine:
        """Add the limits to a program, and return the row to minimise."""
        for function, sense, bound in self.limits:
            room = form.output(function, -sense).mapped(sense, -sense * bound)
            form.program.require(room, low=_CLEARANCE)
        cost = self.cost
        total = (
            form.value(cost, 1) if isinstance(cost, ReluFunction) else cost.row(form)
        )
        if self.objective is not None:
            total += form.value(self.objective, self.sign).mapped(self.sign)
        return total


def cost_form(problem: Problem, hidden: Sequence[int]) -> SeparableCost | ReluFunction:
    """The cost exactly if it is a sum over the variables, and else a network for it."""
    space, designs = problem.space, problem.draw(1_500 if problem.goal.cost else 2)
    if (exact := SeparableCost.probe(space, problem.costs, designs)) is not None:
        return exact
    costs = _finite(problem.costs(designs))
    return ReluFunction.fit(
        centred(space, designs), costs, focus=float(np.median(costs)), hidden=hidden[:1]
    )


def given_goal(problem: Problem, cost: SeparableCost | ReluFunction) -> ReluGoal | None:
    """The goal, if the evaluator is already piecewise linear in these variables."""
    net, goal, space = problem.evaluator, problem.goal, problem.space
    if not isinstance(net, PiecewiseLinear) or not net._has_variables(space.variables):
        return None
    limits = []
    for j, constraint in enumerate(goal.constraints):
        (function, reach), sense = net._function(constraint.statistic), goal.senses[j]
        bound = float(function.unlink(constraint.bound + sense * problem.margins[j]))
        if getattr(problem, "cautious", False) and math.isfinite(reach):
            bound += sense * reach
        limits.append((function, sense, bound))
    objective = None if goal.statistic is None else net._function(goal.statistic)[0]
    return ReluGoal(space, objective, goal.sign, cost, limits)


def learned_goal(
    problem: Problem,
    cost: SeparableCost | ReluFunction,
    count: int,
    hidden: Sequence[int],
) -> tuple[ReluGoal, Array]:
    """Networks that imitate the evaluator, and the designs that it scored best.

    Half of the ``count`` designs fill the space. The rest come in rounds around the
    networks' own optima, which is where an error would mislead.
    """
    space, rng, left = problem.space, problem.rng, int(0.85 * problem.left)
    least = least_runs(problem.goal) * (3 if problem.goal.constraints else 1)
    count = min(count, left // least if problem.noisy else left)
    if count < min(20, space.count):
        if problem.best is not None:  # a second search, with corrected margins
            raise Exhausted
        raise ValueError("the budget is too small for MILP to train its network")
    every = space.every(count // 4 if problem.noisy else count)
    n = left // (count if every is None else len(every))

    def label(designs: Array) -> Scores:
        if not isinstance(problem, SimulatedProblem):
            return problem.evaluate(designs)
        # Shared random numbers help if each design has many, and else leave a bias.
        seen = problem.observe(designs, n, common=every is not None and n >= 100)
        return problem.score(designs, seen)

    designs = distinct(problem.initial(count // 2)) if every is None else every
    scores = label(designs)
    for radius in _RADII if every is None else ():
        rough = _fitted(problem, cost, designs, scores, hidden, steps=500)
        centres = np.vstack([rough.good_designs(problem), designs[scores.order()[:24]]])
        size = count // (2 * len(_RADII))
        near = scatter(space, centres, radius, size // 16 + 1, rng, sparse=True)
        near = distinct(rng.permutation(near.reshape(-1, space.width)))
        near = np.vstack([centres[:4], near[space.allows(near)]])[:size]
        designs, scores = np.vstack([designs, near]), Scores.join([scores, label(near)])
    held = rng.random(len(designs)) < (0.1 if every is None and count >= 100 else 0)
    goal = _fitted(problem, cost, designs[~held], scores[~held], hidden, steps=2_000)
    shown = held if held.any() else ~held
    problem.notes["match"] = _match(
        goal, designs[shown], scores[shown], bool(held.any()), problem.noisy
    )
    return goal, designs[scores.order()]


def _fitted(
    problem: Problem,
    cost: SeparableCost | ReluFunction,
    designs: Array,
    scores: Scores,
    hidden: Sequence[int],
    steps: int,
) -> ReluGoal:
    if not np.isfinite(scores.value).any():
        raise problem.nothing_ran()
    features, objective, limits = centred(problem.space, designs), None, []
    if problem.goal.statistic is not None:
        values = _finite(scores.value - problem.costs(designs))
        focus = values[scores.order()[0]]
        objective = ReluFunction.fit(
            features, values, focus=focus, hidden=hidden, steps=steps
        )
    for slack in scores.slack.T:
        slack = -_finite(-slack)
        function = ReluFunction.fit(
            features, slack, focus=0.0, hidden=hidden, steps=steps
        )
        limits.append((function, 1, float(function.unlink(0.0))))
    return ReluGoal(problem.space, objective, 1, cost, limits)


def _finite(values: Array) -> Array:
    """Values with each failure as bad as the worst of the others."""
    good = np.isfinite(values)
    return np.where(good, values, values[good].max() if good.any() else 0.0)


def _match(
    goal: ReluGoal, designs: Array, truth: Scores, held: bool, noisy: bool
) -> str:
    ran = np.isfinite(truth.value)
    if not ran.any():
        return "unknown: the designs that were held out all failed"
    own, truth = goal.score(designs[ran]), truth[ran]
    errors = np.abs(own.value - truth.value)
    text = (
        f"on {len(own):,} {'held-out' if held else 'training'} designs the network "
        f"differs from the {'noisy runs' if noisy else 'evaluator'} by a median "
        f"{np.median(errors):.3g} and at most {errors.max():.3g}, in values from "
        f"{truth.value.min():.4g} to {truth.value.max():.4g}"
    )
    if goal.limits:
        agreed = np.mean((own.violation == 0) == (truth.violation == 0))
        text += f"; they agree on feasibility in {agreed:.0%}"
    return text
