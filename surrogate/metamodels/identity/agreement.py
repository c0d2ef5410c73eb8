"""Whether a model has changed, where no run was recorded: do fresh runs still agree?

A file of format 1 has no seeds, so no run can be repeated. A large edit shows in fresh
runs, and is refused. A small one may not, so intervals are widened to allow for it.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Probability, Statistic
from desim.core.model import Model
from desim.core.samples import Samples
from desim.running.repeats import quietly
from desim.running.simulator import Simulator
from desim.running.tasks import why_simpy

DESIGNS = 3
RUNS_ON_SIMPY, RUNS_COMPILED = 150, 3_000  # of all those designs together
LEVEL = 0.999  # of the runs' intervals, in the test that refuses


class Estimates(Protocol):
    """A surrogate's estimates, with no check. By default, of its reported statistics."""

    def __call__(
        self,
        models: Sequence[Model],
        statistics: Sequence[Statistic] = (),
        level: float = 0.95,
    ) -> Mapping[Statistic, Estimate]: ...


def fresh_runs(estimates_of: Estimates, models: Sequence[Model]) -> Samples | None:
    """Simulate the designs with the highest, lowest and middle predictions.

    None if the surrogate bounds its error at none of the models.
    """
    first = next(iter(estimates_of(models).values()))
    rows = [i for i in np.argsort(-first.value) if np.isfinite(first.half_width[i])]
    if not rows:
        return None
    places = np.unique(np.linspace(0, len(rows) - 1, DESIGNS).round().astype(int))
    runs = RUNS_ON_SIMPY if why_simpy(models[0]) else RUNS_COMPILED
    with quietly():
        return Simulator(on_error="record").sample(
            [models[rows[i]] for i in places], runs // len(places), seed=0, common=False
        )


def disagreement(estimates_of: Estimates, fresh: Samples) -> str | None:
    """What the fresh runs show to have changed."""
    if len(fresh.failures) == fresh.counts.sum():
        return f"its runs now fail ({fresh.failures[0].error})"
    for statistic, then in estimates_of(fresh.models).items():
        if statistic.output not in fresh:
            return f"it no longer has the output {statistic.output!r}"
        with quietly():
            now = statistic.of(fresh, level=LEVEL)
        for i in np.flatnonzero((now.high < then.low) | (now.low > then.high)):
            return (
                f"the {statistic} of {fresh.models[i]!r} is now {now[i]!r}, where the "
                f"surrogate has {then[i]!r}"
            )
    return None


@np.errstate(invalid="ignore", divide="ignore")
def widened_for_edits(
    estimate: Estimate, statistic: Statistic, estimates_of: Estimates, fresh: Samples
) -> Estimate:
    """Stretch each side of the intervals as much as it takes to hold the fresh runs'."""
    then = estimates_of(fresh.models, [statistic], estimate.level)[statistic]
    with quietly():
        now = statistic.of(fresh, level=estimate.level)
    ends = {}
    for side, sign in (("low", -1), ("high", 1)):
        needed, stated, own = (
            sign * (getattr(each, side) - centre.value)
            for each, centre in ((now, then), (then, then), (estimate, estimate))
        )
        factor = np.where(needed > stated, needed / stated, 1.0).max()
        if factor > 1:
            end = estimate.value + sign * np.nan_to_num(
                factor * own, nan=np.inf, posinf=np.inf
            )
            ends[side] = end.clip(0, 1) if isinstance(statistic, Probability) else end
    return dataclasses.replace(estimate, **ends) if ends else estimate
