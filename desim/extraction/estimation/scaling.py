"""Parameters that multiply a time or an arrival rate, and distributions scaled by them."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.steps import (
    ENTRY,
    WHOLE,
    Numbers,
    StepActivity,
    StepTable,
)
from desim.inputs.arrivals import Arrivals
from desim.inputs.distributions import Distribution, Empirical
from desim.models.queueing.sources import Gaps

FEWEST_DESIGNS = 8
LEAST_SCORE = 5.0  # standard errors, by which a parameter's effect must show


class FactorRule(NamedTuple):
    """A time, or a gap between arrivals, in proportion to a parameter or its inverse."""

    parameter: str
    power: int
    usual: float

    def __call__(self, parameters: Mapping[str, float]) -> float:
        return float((parameters[self.parameter] / self.usual) ** self.power)


def factor_rules(
    table: StepTable, design_of_run: Numbers, columns: Mapping[str, Array]
) -> dict[StepActivity, FactorRule]:
    """The activities whose time follows one of these parameters, given by design."""
    design, rules = design_of_run[table.run], {}
    size = design_of_run.max() + 1
    for number, activity in enumerate(table.activities):
        rows = (table.activity == number) & (table.status == WHOLE)
        counts = np.bincount(design[rows], minlength=size)
        totals = np.bincount(design[rows], table.duration[rows], size)
        if activity.kind == ENTRY and activity not in table.populations:
            totals = np.bincount(design_of_run)  # for the mean gap, up to a factor
        known = (counts > 0) & (totals > 0)
        if known.sum() < FEWEST_DESIGNS:
            continue
        means, best = np.log(totals[known] / counts[known]), LEAST_SCORE
        for name, values in columns.items():
            if values.min() <= 0 or not np.ptp(values[known]) or not np.ptp(means):
                continue
            line = stats.linregress(np.log(values[known]), means)
            score = abs(line.slope) / max(line.stderr, 1e-12)
            if score > best and abs(abs(line.slope) - 1) < 3 * line.stderr + 0.1:
                best, usual = score, float(np.median(values))
                rules[activity] = FactorRule(name, int(np.sign(line.slope)), usual)
    return rules


def scaled(time: Any, factor: float) -> Any:
    """A time or an arrival process that extraction gives, multiplied by a factor.

    >>> scaled(Empirical([1, 3]), 2).mean
    4.0
    """
    if factor == 1 or time is None:
        return time
    if isinstance(time, float):
        return time * factor
    if isinstance(time, Empirical):
        return Empirical(np.multiply(time.values, factor), weights=time.weights)
    if isinstance(time, Distribution):
        fields = dataclasses.asdict(time)  # type: ignore[call-overload]
        return type(time)(**{name: value * factor for name, value in fields.items()})
    if isinstance(time, Arrivals):
        return dataclasses.replace(time, process=scaled(time.process, factor))
    if isinstance(time, Gaps) and time.rates is None and time.until == np.inf:
        return Gaps(scaled(time.gap, factor), first=scaled(time.first, factor))
    if hasattr(time, "dist"):
        low, high, mean, sd = time.args
        return time.dist(low, high, mean * factor, sd * factor)
    raise ExtractionError("a parameter scales arrivals that also follow the clock")
