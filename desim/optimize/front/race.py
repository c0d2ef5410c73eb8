"""Find the front among listed designs by simulation, on common random numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.front.contenders import Contenders, usable_estimates
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.hypervolume import Positions
from desim.optimize.front.margins import RequiredMargins
from desim.optimize.problem.failures import as_worst
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.selection.race import affordable_runs, imputed_runs

ROUNDS = 3
DRAWS = 24  # bootstrap samples, which rank the designs by their expected gain
BATCHES = 32  # means of runs that a draw is made from


def race_front(problem: SimulatedProblem, designs: Array, size: int) -> Contenders:
    """Spend the budget on the designs that may be on a front of up to ``size``.

    Each round keeps the front so far, and the half of the others that are likeliest
    to improve it. A design that was dropped returns if later runs speak for it. If the
    budget cannot run them all, the last of ``designs`` are left out.
    """
    goal = problem.goal
    assert isinstance(goal, FrontGoal)
    least = max(2, least_runs(goal))
    designs = designs[: max(problem.left // least, 1)]
    racing, costs = np.arange(len(designs)), problem.costs(designs)
    for rounds in range(ROUNDS, 0, -1):
        n = affordable_runs(problem, designs[racing], problem.left // rounds)
        if rounds == ROUNDS:
            n = max(n, min(least, problem.left))
        elif n < max(problem.count(design) for design in designs):
            continue
        seen = _all_runs(problem, designs, racing, n)
        scores = problem.score(designs, seen)
        estimates = usable_estimates(scores, n)
        required = RequiredMargins(problem, estimates[racing], list(seen[racing]))
        found = Contenders(goal, designs, costs, estimates, required)
        front = found.front(size)
        if rounds == 1 or not len(front):
            break
        draws = _draws(
            goal, estimates, as_worst(seen, goal), scores.slack_error, problem
        )
        gains = found.mean_gains(front, draws, problem.rng)
        others = np.setdiff1d(np.flatnonzero(gains > 0), front)
        room = max(math.ceil((len(racing) - len(front)) / 2), len(front) // 2, 2)
        racing = np.append(front, others[np.argsort(-gains[others])[:room]])
    return found


def _all_runs(
    problem: SimulatedProblem, designs: Array, racing: Positions, n: int
) -> Array:
    """``n`` runs of those that race, and for the others runs imputed from the nearest."""
    own = problem.shared_runs(designs[racing], n)
    seen = np.empty((len(designs), *own.shape[1:]))
    seen[racing] = own
    features = problem.space.features(designs)
    for i in np.setdiff1d(np.arange(len(designs)), racing):
        nearest = np.linalg.norm(features[racing] - features[i], axis=1).argmin()
        seen[i] = imputed_runs(problem, designs[i], own[nearest])
    return seen


def _draws(
    goal: FrontGoal,
    estimates: Array,
    seen: Array,
    slack_errors: Array,
    problem: SimulatedProblem,
) -> Iterator[Array]:
    """Samples of the statistics, by a bootstrap that keeps the designs' runs paired.

    The errors are doubled, since a few runs often understate them. A constraint also
    gets an error of its own, for a probability that has not missed yet.
    """
    rng, count = problem.rng, min(seen.shape[1], BATCHES)
    means = np.stack(
        [part.mean(axis=1) for part in np.array_split(seen, count, axis=1)]
    )
    errors = (means - means.mean(axis=0)) / math.sqrt(max(count * (count - 1), 1))
    for _ in range(DRAWS):
        draw = estimates + 2 * np.tensordot(rng.standard_normal(count), errors, 1)
        own = rng.standard_normal(slack_errors.shape) * slack_errors * goal.scales
        goal.split(draw)[1][:] += own
        yield draw
