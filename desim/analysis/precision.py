"""Running replications until an interval is narrow enough."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.analysis.sequential import extended, first_runs
from desim.analysis.warnings import PrecisionWarning
from desim.core.errors import MissingValuesWarning, fraction, warn, whole_number
from desim.core.estimation.estimate import Estimate, with_rows
from desim.core.estimation.input_uncertainty import variance_inflation
from desim.core.estimation.intervals import normal_quantile
from desim.core.estimation.statistics import Statistic, as_statistics
from desim.core.evaluator import Evaluator, Models, Statistics
from desim.core.model import Model, as_models
from desim.core.samples import Samples
from desim.core.streams import resolve_seed
from desim.core.types import Array

DEFAULT_RELATIVE = 0.05
DEFAULT_BUDGET_A_MODEL = 100_000
# Before this many equal values, an exception in 1 run of 100 may just not have come.
RUNS_TO_TRUST_A_CONSTANT = 300
# Input uncertainty that takes this share of the half-width wanted leaves no room for
# the noise of any reasonable number of runs.
_NEAR_THE_FLOOR = 0.99


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Precise(Estimate):
    """What ``run_until`` found: an ``Estimate``, and how it got there.

    Attributes:
        reached: Whether the precision was reached; an array for a list of models.
        samples: The runs, with all their outputs; None from a surrogate.
    """

    reached: Any = False
    samples: Samples | None = None

    def __getitem__(self, index: Any) -> Estimate:
        picked: Any = super().__getitem__(index)
        runs = self.samples
        if runs is not None:
            runs = runs.select(np.arange(len(self.n))[index])
        return dataclasses.replace(picked, reached=self.reached[index], samples=runs)


def run_until(
    models: Models,
    statistic: Statistics,
    evaluator: Evaluator,
    *,
    relative: float | None = None,
    absolute: float | None = None,
    n: int = 30,
    budget: int | None = None,
    seed: int | None = None,
    level: float = 0.95,
) -> Any:
    """Run each model until its interval is narrow enough, and return a ``Precise``.

    A list of statistics gives a list, from the same runs. It warns if it must stop
    short, as it must for a relative precision on runs that are all zero. A surrogate is
    asked once, since its interval is its own error, which more runs do not narrow. A
    model that was fitted to data is never surer than those data; if the precision is
    beyond them, it stops and says how much more data it would take.

    Args:
        relative: The half-width to reach, as a share of the estimate's size. It is
            0.05 if neither this nor ``absolute`` is given; of both, either will do.
        absolute: The half-width to reach, in the output's units.
        n: The runs before the first look. Few can look precise by chance.
        budget: The most runs, of all models together; by default 100,000 for each.

    >>> import desim
    >>> die = desim.wrap(lambda: np.random.randint(1, 7))
    >>> mean = run_until(die, "value", desim.Simulator(), absolute=0.2, seed=1)
    >>> mean.reached, mean.half_width <= 0.2
    (True, True)
    """
    listed, single = as_models(models)
    statistics, one = as_statistics(statistic)
    goal = _PrecisionGoal(relative, absolute, fraction("level", level))
    n, seed, m = whole_number("n", n, least=2), resolve_seed(seed), len(listed)
    budget = DEFAULT_BUDGET_A_MODEL * m if budget is None else budget
    budget = whole_number("budget", budget, least=2 * m)
    samples = first_runs(evaluator, listed, statistics, seed, common=True)
    if samples is None:
        estimates = evaluator.estimate(listed, statistics, n=2, seed=seed, level=level)
        why = "a surrogate's interval is its own error; calibrate it, or simulate"
        # A guarded surrogate has simulated some models, and those can be run further.
        simulator = getattr(evaluator, "simulator", None)
        rows = np.flatnonzero(estimates[0].n + estimates[0].missing).tolist()
        if simulator and rows:
            runs = simulator.sample([listed[i] for i in rows], 1, seed=seed)
            runs = _run_to_precision(runs, simulator, statistics, goal, n, budget)
            estimates = [
                with_rows(estimate, rows, each.of(runs, level=level))
                for each, estimate in zip(statistics, estimates, strict=True)
            ]
            why += ", and where it simulates, raise the budget"
    else:
        samples = _run_to_precision(samples, evaluator, statistics, goal, n, budget)
        estimates = [each.of(samples, level=level) for each in statistics]
        why = (
            f"{samples.counts.sum()} runs were not enough; raise the budget, or ask "
            "for an absolute precision if the value may be near zero"
        )
    results = []
    for each, estimate in zip(statistics, estimates, strict=True):
        reached = goal.shortfall(estimate) <= 1
        if not reached.all():
            i = int(np.argmin(reached))
            cause = (
                _cause(estimate[i], goal.floor(estimate, listed, each.output)[i]) or why
            )
            if listed[i]._is_unbounded(each.output):
                cause = "the data that the model was fitted to give it no upper bound"
            message = f"the {each} is {estimate[i]!r}, short of the precision: {cause}"
            warn(message, PrecisionWarning)
        results.append(_precise(estimate, reached, samples, single))
    if samples is not None:
        samples.single = single
    return results[0] if one else results


class _PrecisionGoal:
    def __init__(
        self, relative: float | None, absolute: float | None, level: float
    ) -> None:
        if relative is None and absolute is None:
            relative = DEFAULT_RELATIVE
        if absolute is not None and not 0 < absolute < math.inf:
            raise ValueError(f"absolute is {absolute!r}; it must be above 0")
        if relative is not None and not 0 < relative < 1:
            raise ValueError(f"relative is {relative!r}; pass a share, like 0.05")
        self.relative, self.absolute, self.level = relative or 0, absolute or 0, level

    def shortfall(self, estimate: Estimate) -> Array:
        """Each half-width over the one that is wanted; infinite if unknown."""
        wanted = np.maximum(self.relative * np.abs(estimate.value), self.absolute)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = estimate.half_width / wanted  # 0 / 0 where all runs are zero
        return np.where(np.isnan(ratio), np.inf, ratio)

    def floor(self, estimate: Estimate, models: Sequence[Model], output: str) -> Array:
        """The shortfall that input uncertainty leaves after any number of runs."""
        shortfall = np.nan_to_num(self.shortfall(estimate), posinf=0.0)
        return shortfall * np.sqrt(
            1 - 1 / variance_inflation(models, output, estimate.n)
        )


def _run_to_precision(
    samples: Samples,
    evaluator: Evaluator,
    statistics: Sequence[Statistic],
    goal: _PrecisionGoal,
    n: int,
    budget: int,
) -> Samples:
    rows, done = np.arange(len(samples.models)), 1
    while len(rows):
        n = min(n, done + (budget - int(samples.counts.sum())) // len(rows))
        if n <= done:
            break
        samples, done = extended(samples, evaluator, n, rows.tolist()), n
        active = samples.select(rows)
        needed = np.max(
            [_needed(active, each, goal, budget) for each in statistics], axis=0
        )
        rows, needed = rows[needed > n], needed[needed > n]
        # An early guess of the need is rough, so never more than double.
        n = math.ceil(np.clip(needed.min(initial=np.inf), 1.05 * n + 4, 2 * n + 4))
    return samples


def _needed(
    samples: Samples, statistic: Statistic, goal: _PrecisionGoal, budget: int
) -> Array:
    """How many runs each model seems to need."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissingValuesWarning)  # said once, at the end
        estimate = statistic.of(samples, level=goal.level)
    # After nothing but failures, more of them will not help.
    all_failed = (estimate.n == 0) & (samples.counts >= RUNS_TO_TRUST_A_CONSTANT)
    floor = goal.floor(estimate, samples.models, statistic.output)
    from_runs = goal.shortfall(estimate) ** 2 - floor**2
    needed = samples.counts * from_runs / (1 - np.minimum(floor, _NEAR_THE_FLOOR) ** 2)
    # The floor is itself an estimate: give up only if it is clearly too high.
    needed[floor * (1 - 2 / np.sqrt(samples.counts)) > 1] = 0
    needed[(floor >= _NEAR_THE_FLOOR) & (needed > 0)] = RUNS_TO_TRUST_A_CONSTANT
    needed[estimate.half_width == 0] = RUNS_TO_TRUST_A_CONSTANT
    if not goal.absolute:
        # After n zeros the event has a chance of at most about 3 / n. Go on only while
        # the budget could hold enough events of that chance for the precision.
        events = (normal_quantile(goal.level) / goal.relative) ** 2
        limit = max(RUNS_TO_TRUST_A_CONSTANT, 3 * budget / events)
        needed[_all_zero(estimate)] = limit
    is_open = [model._is_unbounded(statistic.output) for model in samples.models]
    return np.where(all_failed | is_open | np.isinf(estimate.value), 0, needed)


def _cause(estimate: Estimate, floor: float) -> str | None:
    """Why a precision is out of reach, where the budget alone is not the reason."""
    if np.isinf(estimate.value):
        return "some runs are infinite"
    if estimate.n and _all_zero(estimate):
        return (
            "every run gave 0, which says nothing of how small the value is; raise the "
            "budget if an event may be too rare to have shown, or estimate its Probability"
        )
    if floor >= _NEAR_THE_FLOOR:
        return (
            "the data that the model was fitted to allow no better, however many runs "
            f"are made; fit it to about {2 * floor**2:.2g} times as much data, or ask "
            "for less precision"
        )
    return None


def _all_zero(estimate: Estimate) -> Any:
    return (estimate.value == 0) & (estimate.half_width == 0)


def _precise(
    estimate: Estimate, reached: Any, samples: Samples | None, single: bool
) -> Precise:
    if single:
        estimate, reached = estimate[0], bool(reached[0])
    fields = {f.name: getattr(estimate, f.name) for f in dataclasses.fields(Estimate)}
    return Precise(**fields, reached=reached, samples=samples)
