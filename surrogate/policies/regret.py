"""A policy's regret, estimated by simulating cases that it has never seen."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.estimation.intervals import mean_bounds
from desim.core.io.report import Report
from desim.core.types import Array
from desim.optimize.space.sampling import distinct
from surrogate.metamodels.data.simulation import MAX_FAILED_SHARE
from surrogate.policies.case_search import Effort, search, search_size
from surrogate.policies.experiment import Experiment
from surrogate.policies.feasibility import FeasibleRule
from surrogate.policies.local_search import centred

MAX_CASES = 60
FIXED_CANDIDATES = 8


def assess(
    experiment: Experiment, decider: FeasibleRule, budget: int, title: str
) -> Report:
    """Compare the policy with one fixed decision, and with a search in each case.

    The runs that choose those two are not the runs that score them.
    """
    split, runs = experiment.split, budget // experiment.least_runs
    effort = Effort(candidates=2, stages=2)
    size = search_size(experiment, effort)
    count = int(np.clip(min(math.sqrt(runs) / 2, runs / (2 * size)), 2, MAX_CASES))
    if runs < 12:
        return Report(title, [], ["The budget left no runs to check it with."])
    cases, allowed = experiment.cases(count)
    features = centred(split.conditions, cases)
    chosen = map(decider.choose, cases, features)
    own = np.array(
        [a if c is None else c for c, a in zip(chosen, allowed, strict=True)]
    )
    candidates, end = {"policy": own}, budget + experiment.spent
    if (fixed := _best_fixed(experiment, cases, own, budget // 5)) is not None:
        candidates["best fixed"] = np.broadcast_to(fixed, own.shape)
    if (n := budget // 2 // (count * size)) >= experiment.least_runs:
        candidates["searched anew"] = search(
            experiment, cases, own, n, effort, radius=0.08
        )
    n = (end - experiment.spent) // (count * len(candidates))
    seeds, failed = experiment.seeds(count), experiment.failed
    values = experiment.run(cases, own[:, None], n, seeds)
    _refuse_frequent_failures(experiment, experiment.failed - failed, count * n)
    if others := list(candidates.values())[1:]:
        found = experiment.run(cases, np.stack(others, axis=1), n, seeds)
        values = np.hstack([values, found])
    rows = [
        _row(name, column, values[:, 0], experiment.goal.sign)
        for name, column in zip(candidates, values.T, strict=True)
    ]
    notes = [
        f"Means over {count} new cases, with {n:,} fresh runs of each decision. Regret "
        "is how much worse the policy is than that row, with its 95% interval; below 0 "
        "the policy is better. A search also misses the optimum, so the true regret "
        "may be larger."
    ]
    if np.isinf(values).any():
        notes.append(
            "An infinite objective is unknown, because some of its runs failed."
        )
    if fixed is not None:
        params = split.decisions.params(fixed).items()
        shown = ", ".join(f"{name}={_short(value)}" for name, value in params)
        notes.append(f"The best fixed decision found is {shown}.")
    return Report(title, rows, notes)


def _refuse_frequent_failures(experiment: Experiment, failed: int, runs: int) -> None:
    is_wanted = getattr(experiment.evaluator, "on_error", None) == "record"
    if failed > max(MAX_FAILED_SHARE * runs, 1) and not is_wanted:
        raise SimulationError(
            f"under the policy that was learned, {failed:,} of {runs:,} runs fail or "
            "give NaN, so its objective is unknown. Rule those decisions out with "
            "Space(where=...), or let such runs return a penalty; Simulator(on_error="
            f'"record") keeps the policy. The first: {experiment.nothing_ran()}'
        )


def _best_fixed(
    experiment: Experiment, cases: Array, own: Array, budget: int
) -> Array | None:
    """The best for all the cases among decisions that span the policy's own."""
    space, allows = experiment.split.decisions, experiment.split.allows(cases)
    count = min(FIXED_CANDIDATES, budget // (len(cases) * experiment.least_runs))
    rows = np.linspace(0, len(own) - 1, count).astype(int)
    candidates = np.where(space.ordered, np.sort(own, axis=0)[rows], own[rows])
    if allows is not None:
        everywhere = (
            decision
            for decision in distinct(np.vstack([candidates, own, experiment.pool]))
            if all(allows(i, decision) for i in range(len(cases)))
        )
        candidates = np.array(list(itertools.islice(everywhere, count)))
    if count < 2 or not len(candidates):
        return None
    candidates = distinct(candidates)
    n = budget // (len(cases) * len(candidates))
    tried = np.broadcast_to(candidates, (len(cases), *candidates.shape))
    return candidates[experiment.run(cases, tried, n).mean(axis=0).argmin()]


def _row(name: str, values: Array, policy: Array, sign: int) -> dict[str, Any]:
    row = {"decision": name, "objective": sign * float(values.mean())}
    if name == "policy" or not np.isfinite([values, policy]).all():
        return row | dict.fromkeys(["regret", "low", "high"])
    bounds = mean_bounds((policy - values)[None], 0.95)
    regret, low, high = (float(each[0]) for each in bounds)
    return row | {"regret": regret, "low": low, "high": high}


def _short(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(_short, value.tolist()))}]"
    return f"{value:.4g}" if isinstance(value, float) else repr(value)
