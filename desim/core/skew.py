"""The warning that a tail is too long for an interval of the variance."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import SkewWarning, warn
from desim.core.intervals import long_tailed, standardized_moment
from desim.core.samples import Samples
from desim.core.statistics import Statistic, Variance
from desim.core.types import Array

VALUES_PER_KURTOSIS = 20
_MOST_MODELS = 25  # enough to tell what is typical of a long list


def check_tails(values: Array, what: str = "the values") -> None:
    """Warn if the tails are too heavy for an interval of the variance."""
    if len(values) < (needed := _values_needed(values)):
        warn(
            f"{what} have a long tail, so {len(values)} of them give an unreliable "
            f"interval for the variance; get at least {needed}, or describe the spread "
            "by quantiles",
            SkewWarning,
        )


def check_typical_shape(samples: Samples, statistic: Statistic) -> None:
    """Check a variance's tails for the median model, since some look long by chance."""
    table = samples.table(statistic.output)
    if table.ndim == 3 or not isinstance(statistic, Variance):
        return
    spread = table[:: math.ceil(len(table) / _MOST_MODELS)]
    if rows := [kept for row in spread if len(kept := row[np.isfinite(row)])]:
        rows.sort(key=lambda row: _values_needed(row) / len(row))
        check_tails(rows[len(rows) // 2], f"the values of {statistic.output!r}")


def _values_needed(values: Array) -> int:
    if len(values) < 8 or not long_tailed(values[None], errors=3.5)[0]:
        return 0
    return math.ceil(VALUES_PER_KURTOSIS * standardized_moment(values[None], 4)[0])
