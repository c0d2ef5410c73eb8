"""The steps of ``Policy.fit``: share out the budget, learn, and check the result."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from desim.core.errors import MissingValuesWarning, warn
from desim.core.evaluator import Evaluator
from desim.core.io.progress import progress
from desim.core.io.report import Report
from desim.core.limits import checked_size
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize import allocation
from desim.optimize.problem.objective import Goal
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.sampling import distinct
from desim.running.simulator import Simulator
from surrogate.nn.training import seeded_torch
from surrogate.policies import differences, method_1, method_2
from surrogate.policies.experiment import Experiment
from surrogate.policies.feasibility import ALTERNATIVES, FeasibleRule
from surrogate.policies.regret import assess
from surrogate.policies.rules import DecisionRule
from surrogate.policies.split import Split

MIN_BUDGET = 200
REPORT_SHARE = 0.12

_LEARNERS: dict[str, Callable[[Experiment, int, str], tuple[DecisionRule, Array]]] = {
    "contrasts": differences.learn,
    "solutions": method_1.learn,
    "kriging": method_2.learn,
}


def fit_policy(
    goal: Goal,
    space: CodedSpace,
    split: Split,
    *,
    method: str,
    evaluator: Evaluator | None,
    simulator: Evaluator | None,
    budget: int | None,
    seed: int | None,
    device: str,
) -> tuple[FeasibleRule, Report]:
    """Learn how to choose, and report on it."""
    if budget is not None:
        budget = checked_size("budget", budget, least=MIN_BUDGET)
    evaluator = Simulator() if evaluator is None else evaluator
    if not hasattr(evaluator, "estimate"):
        raise TypeError(
            f"evaluator is {evaluator!r:.80}; pass a desim.Simulator() or a surrogate"
        )
    seed = resolve_seed(seed)
    learning = Experiment(space, split, goal, evaluator, seed)
    if simulator is None:
        simulator = learning.fallback or (evaluator if learning.noisy else Simulator())
    checking = Experiment(space, split, goal, simulator, derive_seed(seed, "report"))
    if not checking.noisy or checking.fallback is not None:
        raise TypeError("simulator is a surrogate; only real runs can check a policy")
    total = budget or 10 * allocation.usual_runs(evaluator, learning.model)
    kept = int(REPORT_SHARE * total)

    with progress("Learning a policy", total) as advance, seeded_torch(seed, device):
        learning.advance = checking.advance = advance
        rule, good = _LEARNERS[method](learning, total - kept - learning.spent, device)
        fallbacks = learning.pool
        if not learning.listed:
            rest = np.vstack(
                [fallbacks[:ALTERNATIVES], good[ALTERNATIVES:200], fallbacks]
            )
            fallbacks = distinct(np.vstack([distinct(good)[:ALTERNATIVES], rest]))
        decider = FeasibleRule(split, rule, fallbacks, listed=learning.listed)
        title = f"Policy for the {'least' if goal.sign > 0 else 'greatest'} "
        title += str(goal.statistic) + ", with its cost" * (goal.cost is not None)
        report = assess(checking, decider, kept - checking.spent, title)

    if failed := learning.failed + checking.failed:
        cause = learning.first_failure or checking.first_failure or "a value was NaN"
        text = (
            f"{failed:,} runs failed or gave no value; a decision with such a run "
            f"counted as the worst in its case. The first: {cause}"
        )
        warn(text, MissingValuesWarning)
        report = Report(report.title, report.rows, [*report.notes, text])
    return decider, report
