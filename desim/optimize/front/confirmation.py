"""Choose a front's finalists, and estimate them on fresh runs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from desim.core.estimation.estimate import Estimate
from desim.core.evaluator import Evaluator
from desim.core.samples import Samples
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.confirmation import confirmed_estimates
from desim.optimize.front.contenders import Contenders
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.hypervolume import non_dominated
from desim.optimize.problem.failures import TOLERATED, fails_more
from desim.optimize.problem.simulated import SimulatedProblem, recording_errors
from desim.optimize.result import verdict

NEAREST = 3  # designs that are tried if none looks as if it could be shown feasible


@dataclasses.dataclass(frozen=True)
class Finalist:
    """A design, with an estimate of each of the goal's statistics."""

    design: Array
    cost: float
    estimates: list[Estimate]


def choose(found: Contenders, size: int, runs: int) -> tuple[Array, Array]:
    """Up to ``size`` designs to confirm, and how they share some runs.

    A design near a bound needs more runs than the others. Each is chosen for the
    hypervolume that it adds for its runs, so a safer one is often confirmed too.
    """
    front = found.front(size)
    if not found.goal.constraints or found.required is None:
        return found.designs[front], np.full(len(front), runs // len(front))
    needed = found.required.runs_for(found.estimates)
    known = np.isfinite(found.points).all(axis=1)
    provable = np.flatnonzero(known & (needed <= runs))
    if not len(provable):
        front = front[: min(NEAREST, runs // 2)]
        return found.designs[front], np.full(len(front), runs // len(front))
    # So that the objectives are estimated well too, no design gets fewer than this.
    prices = np.maximum(needed[provable], runs // (3 * len(front) + 3))
    found.volume.reset(found.points[:0])
    picked = found.volume.pick(found.points[provable], size, prices, runs)
    shares = prices[picked] / prices[picked].sum()
    return found.designs[provable[picked]], (runs * shares).astype(int)


def too_near(found: Contenders, size: int) -> int:
    """How many designs look as if they were on the front, but cannot be confirmed."""
    if found.required is None:
        return 0
    estimates = found.estimates[found.front(size, 0.0)]
    feasible = found.goal.slack(estimates) >= 0
    return int((feasible & np.isinf(found.required.runs_for(estimates))).sum())


def simulate(
    checking: SimulatedProblem, simulator: Evaluator, designs: Array, runs: Array
) -> list[Finalist]:
    """The designs' estimates, on random numbers that they share and no search has seen."""
    seed, models = derive_seed(checking.seed, "confirm"), checking.models(designs)
    own: dict[int, Samples] = {}
    for n in np.unique(runs).tolist():
        made = {i: m for i, m in enumerate(models) if runs[i] == n and m is not None}
        if not made:
            continue
        with recording_errors(simulator):
            samples = simulator.sample(list(made.values()), n, seed=seed)
        checking.budget.spend(replications=n * len(made))
        checking.failures += samples.failures
        checking.remember(designs[list(made)], samples)
        own |= {i: samples.select([row]) for row, i in enumerate(made)}
    costs, level = checking.costs(designs), checking.level
    return [
        Finalist(
            designs[i], costs[i], confirmed_estimates(checking, designs[i], s, level)
        )
        for i, s in own.items()
    ]


def rejection_reasons(
    goal: FrontGoal, finalists: Sequence[Finalist], *, intervals: bool = True
) -> list[str | None]:
    """Why each finalist is not on the front; None if it is.

    Without ``intervals``, a constraint is judged by the estimate alone.
    """
    values = np.array([[e.value for e in each.estimates] for each in finalists])
    points = goal.points(values, np.array([each.cost for each in finalists]))
    lost = [
        max(e.missing / max(e.n + e.missing, 1) for e in f.estimates) for f in finalists
    ]
    runs = max(min(each.estimates[0].n for each in finalists), 1)
    failing = fails_more(np.maximum(np.array(lost) - TOLERATED, 0), runs)
    reasons = [
        "too many runs failed or gave NaN"
        if failing[i] or not np.isfinite(points[i]).all()
        else _unmet_constraint(goal, each, intervals)
        for i, each in enumerate(finalists)
    ]
    feasible = np.flatnonzero([reason is None for reason in reasons])
    for i in np.setdiff1d(feasible, feasible[non_dominated(points[feasible])]):
        reasons[i] = "another design is as good or better on every count"
    return reasons


def _unmet_constraint(
    goal: FrontGoal, finalist: Finalist, intervals: bool
) -> str | None:
    limits = finalist.estimates[len(goal.objectives) :]
    if not intervals:
        limits = [Estimate(each.value, each.value, each.value) for each in limits]
    verdicts = dict(
        zip(goal.constraints, map(verdict, goal.constraints, limits), strict=True)
    )
    unmet = [f"{c} is {found}" for c, found in verdicts.items() if found != "holds"]
    return "; ".join(unmet) or None
