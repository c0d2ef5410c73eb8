"""The real system's figures: statistics with their errors, or raw observations."""

from __future__ import annotations

import dataclasses
import math
import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np

from desim.analysis.data import as_array
from desim.analysis.dependence import dependence_inflation
from desim.core.errors import DependenceWarning, warn
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.intervals import normal_quantile
from desim.core.estimation.statistics import Mean, Statistic, as_statistic
from desim.core.types import Array

FEWEST_OBSERVATIONS, MOST_OBSERVATIONS = 5, 5_000


class ObservedFigure(NamedTuple):
    """A statistic's observed value, and its standard error."""

    statistic: Statistic
    value: float
    error: float


@dataclasses.dataclass(frozen=True)
class ObservedData:
    """What was observed.

    Attributes:
        figures: The statistics that came with their errors.
        raw: For other outputs, one value for each run's worth of the real system, such
            as a day. The arrays have one length, and NaN where a value is missing.
        inflation: For each of those outputs, the factor on the variance of its mean if
            successive observations are correlated; else 1.
    """

    figures: list[ObservedFigure]
    raw: dict[str, Array]
    inflation: dict[str, float]

    @classmethod
    def of(cls, observed: Any) -> ObservedData:
        """Check the user's mapping or DataFrame."""
        if not hasattr(observed, "items") or not len(observed):
            raise TypeError(
                f"observed is {observed!r:.60}; pass outputs mapped to (value, standard "
                "error), like {'stay': (41.0, 1.5)}, or to their observations"
            )
        figures, raw = [], {}
        for key, given in observed.items():
            statistic = as_statistic(key)
            if isinstance(given, tuple | Estimate | numbers.Real):
                figures.append(_figure(statistic, given))
            else:
                raw[statistic.output] = _observations(statistic, given)
        if both := {figure.statistic.output for figure in figures} & raw.keys():
            raise ValueError(
                f"{min(both)!r} has both a figure and observations, which would count "
                "the same data twice; keep the observations"
            )
        by_length: dict[int, dict[str, Array]] = {}
        for name, column in raw.items():
            by_length.setdefault(len(column), {})[name] = column
        inflation = {name: _inflation(name, column) for name, column in raw.items()}
        return cls(figures, stacked([*by_length.values()]), inflation)

    @property
    def outputs(self) -> list[str]:
        """The outputs that it is about."""
        named = [figure.statistic.output for figure in self.figures]
        return list(dict.fromkeys([*named, *self.raw]))

    @property
    def summaries(self) -> list[ObservedFigure]:
        """The figures, and the mean of each output's observations."""
        found = list(self.figures)
        for name, column in self.raw.items():
            known = column[~np.isnan(column)]
            error = known.std(ddof=1) / math.sqrt(len(known) / self.inflation[name])
            found.append(ObservedFigure(Mean(name), float(known.mean()), float(error)))
        return found


def _figure(statistic: Statistic, given: Any) -> ObservedFigure:
    if isinstance(given, Estimate):
        given = given.value, given.half_width / normal_quantile(given.level)
    is_pair = isinstance(given, tuple) and len(given) == 2
    if not (is_pair and all(isinstance(each, numbers.Real) for each in given)):
        raise ValueError(
            f"the {statistic} is given as {given!r:.60}; pass a tuple of the value and "
            "its standard error, like (41.0, 1.5), or a list of the observations"
        )
    value, error = map(float, given)
    if not (math.isfinite(value) and 0 < error < math.inf):
        raise ValueError(
            f"the {statistic} is {value:g} with a standard error of {error:g}; both "
            "must be finite, and the error above 0"
        )
    return ObservedFigure(statistic, value, error)


def _observations(statistic: Statistic, given: Any) -> Array:
    name = f"observed[{statistic.output!r}]"
    if not isinstance(statistic, Mean):
        raise ValueError(
            f"the {statistic} takes a tuple (value, standard error); observations go "
            "under the output's name"
        )
    values = as_array(name, given)
    known = np.count_nonzero(~np.isnan(values))
    if values.ndim > 1 or not FEWEST_OBSERVATIONS <= known <= MOST_OBSERVATIONS:
        raise ValueError(
            f"{name} has {known} values of shape {values.shape}; pass a flat list of "
            f"{FEWEST_OBSERVATIONS} to {MOST_OBSERVATIONS:,}, each like one run's output, "
            "or a tuple (mean, standard error)"
        )
    return values


def _inflation(name: str, column: Array) -> float:
    with warnings.catch_warnings(action="ignore", category=DependenceWarning):
        inflation = dependence_inflation(column[~np.isnan(column)])
    if math.isinf(inflation):
        raise ValueError(
            f"observed[{name!r}] drifts, so it is not like independent runs of one "
            "model; pass the observations of a steady period"
        )
    if inflation > 1:
        warn(
            f"successive values of observed[{name!r}] are correlated, so they count as "
            f"{1 / inflation:.0%} as many independent ones",
            DependenceWarning,
        )
    return inflation


def stacked(tables: list[dict[str, Array]]) -> dict[str, Array]:
    """One table of several, each in rows of its own. The other cells are NaN."""
    ends = np.cumsum([len(next(iter(table.values()))) for table in tables], dtype=int)
    return {
        name: np.pad(
            column, (end - len(column), ends[-1] - end), constant_values=np.nan
        )
        for table, end in zip(tables, ends, strict=True)
        for name, column in table.items()
    }
