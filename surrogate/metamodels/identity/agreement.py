"""Whether a model has changed, where no run was recorded: do fresh runs still agree?

A file of format 1 has no seeds, so no run can be repeated. This test is statistical,
and sees only an edit that is larger than the runs' noise and the surrogate's error.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Statistic
from desim.core.model import Model
from desim.running.repeats import quietly
from desim.running.simulator import Simulator
from desim.running.tasks import why_simpy

DESIGNS = 3
RUNS_ON_SIMPY, RUNS_COMPILED = 150, 3_000  # of all those designs together
LEVEL = 0.999  # of the runs' intervals

Estimates = Callable[[Sequence[Model]], Mapping[Statistic, Estimate]]


class Agreement(NamedTuple):
    """What differs, or else the smallest change that would have shown, in words."""

    change: str | None = None
    resolution: str = ""


def agreement(estimates_of: Estimates, models: Sequence[Model]) -> Agreement | None:
    """Simulate the designs with the highest, lowest and middle predictions.

    None if the surrogate bounds its error at none of the models.
    """
    predicted = estimates_of(models)
    first = next(iter(predicted.values()))
    rows = [i for i in np.argsort(-first.value) if np.isfinite(first.half_width[i])]
    if not rows:
        return None
    places = np.unique(np.linspace(0, len(rows) - 1, DESIGNS).round().astype(int))
    rows = [rows[i] for i in places]
    runs = RUNS_ON_SIMPY if why_simpy(models[0]) else RUNS_COMPILED
    with quietly():
        samples = Simulator(on_error="record").sample(
            [models[i] for i in rows], runs // len(rows), seed=0, common=False
        )
        if len(samples.failures) == samples.counts.sum():
            return Agreement(f"its runs now fail ({samples.failures[0].error})")
        if lost := [each.output for each in predicted if each.output not in samples]:
            return Agreement(f"it no longer has the output {lost[0]!r}")
        real = {each: each.of(samples, level=LEVEL) for each in predicted}
    resolution = ""
    for statistic, now in real.items():
        then = predicted[statistic][rows]
        for i in np.flatnonzero((now.high < then.low) | (now.low > then.high)):
            return Agreement(
                f"the {statistic} of {samples.models[i]!r} is now {now[i]!r}, where the "
                f"surrogate has {then[i]!r}"
            )
        unseen = np.min(now.half_width + then.half_width)
        resolution = resolution or f"{unseen:.2g} in the {statistic}"
    return Agreement(resolution=resolution)
