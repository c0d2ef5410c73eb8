"""Reasons to doubt an interval, and the tests that find them."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import DependenceWarning, DesimWarning, warn
from desim.core.intervals import Array

# At 95%, skewness g costs Student's interval about 0.22 g^2 / n of its coverage
# (Edgeworth). With this many values for each unit of g^2, that is 1.5 points.
VALUES_PER_SQUARED_SKEW = 15


class SkewWarning(DesimWarning):
    """The data is too skewed or heavy-tailed for its size: the interval may miss."""


class ShortRunWarning(DesimWarning):
    """A run is too short to show its steady state."""


class PrecisionWarning(DesimWarning):
    """The precision that was asked for was not reached."""


class ControlWarning(DesimWarning):
    """A control variate does not have the mean that it is said to have."""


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


def check_tails(values: Array) -> None:
    """Warn if the tails are too heavy for an interval of the variance."""
    n, kurtosis = len(values), float(np.mean(standardized(values) ** 4))
    abnormal = evident_skew(values) or kurtosis > 3 + 4 * math.sqrt(24 / n)
    if abnormal and n < 80 * kurtosis:
        warn(
            f"the values have a long tail (kurtosis {kurtosis:.1f}), so {n} of them "
            "give an unreliable interval for the variance; get at least "
            f"{math.ceil(80 * kurtosis)}, or describe the spread by quantiles",
            SkewWarning,
        )


def check_independence(values: Array) -> None:
    """Warn if neighbours are alike, as successive customers of one run are."""
    n = len(values)
    if n < 20 or (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return  # too few to tell, or sorted, which hides the order that they came in
    # Ranks, so that two large neighbours in a heavy tail raise no false alarm.
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    z = standardized((np.cumsum(counts) - counts / 2)[which])
    correlation = float(z[1:] @ z[:-1]) / n
    if correlation > max(0.05, 3.3 / math.sqrt(n)):
        warn(
            f"neighbouring values are correlated ({correlation:.2f}), so the interval "
            "is too narrow. Pass one value from each replication; for the observations "
            "of one run, use batch_means",
            DependenceWarning,
        )
