"""How the replications are shared between a search and its confirmation."""

from __future__ import annotations

import dataclasses
import time
from typing import Any

import numpy as np

from desim.core.estimation.statistics import Mean, Probability, Quantile
from desim.core.evaluator import Evaluator
from desim.core.model import Model
from desim.core.streams import derive_seed
from desim.optimize.budget import Budget
from desim.optimize.problem.expressions import all_terms
from desim.optimize.problem.objective import Goal
from desim.optimize.problem.simulated import recording_errors
from desim.running.simulator import Simulator

LEAST_BUDGET = 20
DEFAULT_RUNS = 2_000
DEFAULT_EVALUATIONS = 20_000
PILOTED_EVALUATIONS = 400  # where each answer begins with tracing the model
COMPILED_EVENTS = 5e7  # a few seconds' worth
MOST_DEFAULT_RUNS = 2_000_000


@dataclasses.dataclass(frozen=True)
class Allocation:
    """The replications in all, and those that are kept for the last estimate."""

    total: int
    confirming: int


def simulates(evaluator: Any, model: Model, budget: Budget, seed: int) -> bool:
    """Whether an evaluator's every answer is a simulation. An unknown kind is probed."""
    if isinstance(evaluator, Simulator):
        return True
    if "sample" not in evaluator.capabilities or "gradient" in evaluator.capabilities:
        return False
    if getattr(evaluator, "simulator", None) is not None:  # it hands on some models
        return False
    if isinstance(getattr(evaluator, "simulates", None), bool):
        return bool(evaluator.simulates)
    before = evaluator.simulated
    with recording_errors(evaluator):
        samples = evaluator.sample([model], 2, seed=derive_seed(seed, "probe"))
    runs = evaluator.simulated - before
    budget.spend(replications=runs, evaluations=int(not runs))
    return runs > 0 and samples.engine != "surrogate"


def allocate(
    goal: Goal,
    total: int | None,
    usual: int,
    *,
    noisy: bool,
    checks: bool,
    confirm: bool,
) -> Allocation:
    """Share out ``total`` replications, or as many as is ``usual`` if it is None.

    Only a constraint needs a large confirmation: the smaller it is, the wider the
    margin that the search has to keep.
    """
    if total is None:
        total = max(2 * usual, 4 * runs_to_show(goal)) if goal.constraints else usual
    if goal.constraints:
        share = 0.25 if noisy else 0.4 if checks else 0.8
        confirming = max(int(share * total), min(runs_to_show(goal), total // 2))
    elif not confirm:
        confirming = min(total // 20, 100)
    else:
        confirming = total // 10 if noisy else min(total // 2, usual // 10)
    return Allocation(total, max(confirming, min(5, total // 2)))


def usual_runs(simulator: Evaluator, model: Model) -> int:
    """The default budget. It goes by the engine and not the clock, so seeds repeat."""
    if not isinstance(simulator, Simulator) or simulator.explain(model) != "compiled":
        return DEFAULT_RUNS
    events = model._events_per_run()
    return int(np.clip(COMPILED_EVENTS / events, DEFAULT_RUNS, MOST_DEFAULT_RUNS))


def runs_in_time(simulator: Evaluator, model: Model, budget: Budget, seed: int) -> int:
    """How many replications the time limit has room for, from a few that are timed."""
    n, share = 1, budget.seconds_left / 100
    for turn in range(8):
        began = time.perf_counter()
        with recording_errors(simulator):
            simulator.sample([model], n, seed=derive_seed(seed, "clock", turn))
        budget.spend(replications=n)
        took = time.perf_counter() - began
        rate, n = n / took, 4 * n if turn else 1  # the first may pay for compilation
        if turn and (took > min(share, 0.01) or 50 * n > budget.replications_left):
            break
    return max(int(0.7 * rate * budget.seconds_left), LEAST_BUDGET)


def least_runs(goal: Goal) -> int:
    """The fewest replications from which every statistic is worth estimating."""
    least = 1
    for statistic in [*goal.statistics, *all_terms(goal.statistics)]:
        if isinstance(statistic, Quantile):
            least = max(least, round(2 / min(statistic.q, 1 - statistic.q)))
        elif not isinstance(statistic, Mean):
            least = max(least, 5)
    return least


def runs_to_show(goal: Goal) -> int:
    """Enough runs for a few to fall in the thinnest tail that is constrained."""
    tails = [0.5]
    for constraint in goal.constraints:
        statistic, bound = constraint.statistic, constraint.bound
        if isinstance(statistic, Quantile):
            tails.append(min(statistic.q, 1 - statistic.q))
        elif isinstance(statistic, Probability):
            tails.append(1 - bound if constraint.sense == ">=" else bound)
    return round(10 / max(min(tails), 0.002))
