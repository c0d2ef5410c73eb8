"""Whether values are too skewed or long-tailed for an interval from so few."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import SkewWarning, warn
from desim.core.samples import Samples
from desim.core.statistics import Mean, Statistic, Variance
from desim.core.types import Array

# At 95%, skewness g costs Student's interval about 0.22 g^2 / n of its coverage
# (Edgeworth). With this many values for each unit of g^2, that is 1.5 points.
VALUES_PER_SQUARED_SKEW = 15
VALUES_PER_KURTOSIS = 80  # for an interval of the variance
_MOST_MODELS = 25  # enough to tell what is typical of a long list


def standardized(values: Array) -> Array:
    """Values with mean 0 and mean square 1; all zeros if they are constant."""
    if values.min() == values.max():
        return np.zeros_like(values)
    centred = values - values.mean()
    centred /= np.abs(centred).max()  # so that powers neither overflow nor vanish
    return centred / math.sqrt(np.mean(centred * centred))


def skewness(values: Array) -> float:
    """The third standardised moment."""
    z = standardized(values)
    return float(np.mean(z * z * z))


def evident_skew(values: Array) -> float:
    """The size of the skewness, less what chance could explain."""
    n = len(values)
    if n < 8:
        return 0.0
    g, error = abs(skewness(values)), math.sqrt(6 * (n - 2) / ((n + 1) * (n + 3)))
    evident = g - error if g > 2.5 * error else 0.0
    # The samples whose intervals miss are those that lack the tail, and they look the
    # least skewed. A wide spread of one sign betrays it: a gamma's skewness is 2 cv,
    # and longer tails have more.
    if g > 0.5 and (values.min() >= 0 or values.max() <= 0):
        cv = float(np.std(values / values.mean(), ddof=1))
        if cv > 0.8:
            return max(evident, min(2 * cv * max(cv, 1), 1.6 * g))
    return evident


def values_needed(values: Array) -> int:
    """How many values as skewed as these Student's interval needs."""
    return math.ceil(VALUES_PER_SQUARED_SKEW * evident_skew(values) ** 2)


def check_skew(values: Array, what: str, remedy: str = "") -> None:
    """Warn if the mean of these values is not yet close to normal."""
    if len(values) < (needed := values_needed(values)):
        warn(
            f"{what} are too skewed for {len(values)} of them to give a reliable "
            f"interval; get at least {needed}{remedy}",
            SkewWarning,
        )


def check_tails(values: Array, what: str = "the values") -> None:
    """Warn if the tails are too heavy for an interval of the variance."""
    if len(values) < (needed := _needed_for_variance(values)):
        warn(
            f"{what} have a long tail, so {len(values)} of them give an unreliable "
            f"interval for the variance; get at least {needed}, or describe the spread "
            "by quantiles",
            SkewWarning,
        )


def check_shape(values: Array, statistic: Statistic) -> None:
    """Warn if one model's runs are too few for the interval of a mean or a variance."""
    what = f"the values of {statistic.output!r}"
    if isinstance(statistic, Mean):
        check_skew(values, what)
    elif isinstance(statistic, Variance):
        check_tails(values, what)


def check_typical_shape(samples: Samples, statistic: Statistic) -> None:
    """The same for the median model: among many, some look skewed by chance."""
    table = samples.table(statistic.output)
    if table.ndim == 3 or not isinstance(statistic, Mean | Variance):
        return
    needed = values_needed if isinstance(statistic, Mean) else _needed_for_variance
    spread = table[:: math.ceil(len(table) / _MOST_MODELS)]
    if rows := [kept for row in spread if len(kept := row[np.isfinite(row)])]:
        rows.sort(key=lambda row: needed(row) / len(row))
        check_shape(rows[len(rows) // 2], statistic)


def _needed_for_variance(values: Array) -> int:
    kurtosis = float(np.mean(standardized(values) ** 4))
    abnormal = evident_skew(values) or kurtosis > 3 + 4 * math.sqrt(24 / len(values))
    return math.ceil(VALUES_PER_KURTOSIS * kurtosis) if abnormal else 0
