"""Confidence intervals from replications, for many models at once.

Each function takes arrays with one row a model and one column a replication, skips
NaN, and returns the value, the lower end and the upper end.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special  # scipy.stats would add most of a second to the first answer

from desim.core.types import Array

Bounds = tuple[Array, Array, Array]

MOST_STRETCH = 5  # the long side of an interval, in multiples of Student's
FEW_VALUES = 20  # with fewer, a sample's own skewness is no guide
VALUES_PER_KURTOSIS = 5  # with fewer, one or two runs make most of a variance
LEAST_SEEN = 0.25  # if a sample shows less of a variance, that has no upper bound


def t_quantile(n: ArrayLike, level: float) -> Array:
    """Student's two-sided critical value for ``n`` observations; NaN below 2."""
    return special.stdtrit(np.asarray(n, dtype=float) - 1, (1 + level) / 2)


def normal_quantile(level: float) -> float:
    """The normal distribution's two-sided critical value."""
    return float(special.ndtri((1 + level) / 2))


@np.errstate(invalid="ignore")
def widened(bounds: Bounds, inflation: Array) -> Bounds:
    """The interval of an estimate whose variance is ``inflation`` times as large."""
    value, low, high = bounds
    more = np.sqrt(inflation) - 1
    low = np.where((more > 0) & (low < value), low - more * (value - low), low)
    high = np.where((more > 0) & (high > value), high + more * (high - value), high)
    return value, low, high


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def widened_in_logs(bounds: Bounds, inflation: Array) -> Bounds:
    """The same for a positive estimate, whose error is a factor."""
    value, low, high = bounds
    _, lower, upper = np.exp(widened(tuple(np.log(bounds)), inflation))
    fitted = inflation > 1
    return value, np.where(fitted, lower, low), np.where(fitted, upper, high)


@np.errstate(invalid="ignore", divide="ignore")
def moments(values: Array) -> tuple[NDArray[np.integer], Array, Array]:
    """Each row's count, mean and variance. A constant row has variance exactly 0."""
    known = ~np.isnan(values)
    n = known.sum(axis=1)
    origin = np.fmin.reduce(values, axis=1, initial=np.inf)
    origin[~np.isfinite(origin)] = 0.0
    shifted = np.where(known, values - origin[:, None], 0.0)
    mean = shifted.sum(axis=1) / n
    shifted -= mean[:, None]
    shifted *= known
    squares = np.einsum("ij,ij->i", shifted, shifted)
    return n, mean + origin, np.where(n > 1, squares / (n - 1), np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def standardized_moment(values: Array, order: int) -> Array:
    """Each row's skewness (order 3) or kurtosis (4); 0 for a constant row."""
    n, mean, variance = moments(values)
    z = (values - mean[:, None]) / np.sqrt(variance * (n - 1) / n)[:, None]
    return np.where(variance > 0, np.nansum(z * z * z ** (order - 2), axis=1) / n, 0.0)


@np.errstate(invalid="ignore", divide="ignore")
def long_tailed(values: Array, *, errors: float) -> NDArray[np.bool_]:
    """Whether a row's skewness or kurtosis is so many standard errors above normal."""
    n = (~np.isnan(values)).sum(axis=1)
    skewed = standardized_moment(values, 3) ** 2 > errors**2 * _skewness_variance(n)
    return skewed | (standardized_moment(values, 4) > 3 + errors * np.sqrt(24 / n))


def _skewness_variance(n: NDArray[Any]) -> Array:
    """The variance of the skewness of ``n`` normal values."""
    return 6 * (n - 2) / ((n + 1.0) * (n + 3.0))


@np.errstate(invalid="ignore", divide="ignore")
def critical_values(
    n: ArrayLike, skewness: ArrayLike, level: float, *, groups: ArrayLike | None = None
) -> tuple[Array, Array]:
    """How many standard errors an interval reaches below and above a mean of n values.

    Both are Student's t, on the number of ``groups`` if the standard error comes from
    their means. The side of the long tail gets two more terms. The first is Cornish and
    Fisher's correction for skew. The second allows for a sample that lacks the far tail
    and so understates both spread and skew. Its size was fitted by simulation, on
    lognormal, Pareto and zero-inflated values, and it fades where chance could explain
    the skew.
    """
    n, g = np.asarray(n, dtype=float), np.asarray(skewness, dtype=float)
    t, z = t_quantile(n if groups is None else groups, level), normal_quantile(level)
    of_mean = np.abs(g) * np.sqrt(n - 1) / (n - 2)  # the skewness of the mean itself
    evidence = np.minimum(g * g / (4 * _skewness_variance(n)), 1)
    more = of_mean * (2 * z * z + 1) / 6 + evidence * (2.5 * z * of_mean) ** 3
    longer = np.minimum(t + np.where(n > 2, more, 0.0), MOST_STRETCH * t)
    return np.where(g < 0, longer, t), np.where(g > 0, longer, t)


@np.errstate(invalid="ignore", divide="ignore")
def mean_bounds(values: Array, level: float, *, skewed: bool = True) -> Bounds:
    """Student's interval for the mean, stretched towards a long tail if ``skewed``."""
    n, mean, variance = moments(values)
    skewness = standardized_moment(values, 3) if skewed else 0.0
    below, above = np.sqrt(variance / n) * critical_values(n, skewness, level)
    bounds = mean, mean - below, mean + above
    return stretched_for_few(bounds, values, level) if skewed else bounds


@np.errstate(invalid="ignore", divide="ignore")
def stretched_for_few(bounds: Bounds, values: Array, level: float) -> Bounds:
    """Stretch a mean's interval away from zero, if a few ``values`` all have one sign.

    So few values seldom show their skew. But those that cannot cross zero are skewed
    if they vary much against their mean. The size was fitted by simulation, on
    lognormal, gamma and Pareto values.
    """
    mean, low, high = bounds
    n = (~np.isnan(values)).sum(axis=1)
    if (n >= FEW_VALUES).all():
        return bounds
    half = np.minimum(mean - low, high - mean)
    variation = n * (half / t_quantile(n, level) / mean) ** 2  # the squared cv
    reach = half * np.minimum(1 + variation * (FEW_VALUES - n) / 3.75, MOST_STRETCH)
    low = np.where((values > 0).any(axis=1), low, np.fmin(low, mean - reach))
    high = np.where((values < 0).any(axis=1), high, np.fmax(high, mean + reach))
    return mean, low, high


@np.errstate(invalid="ignore", divide="ignore")
def ratio_bounds(
    totals: Array, sizes: Array, level: float, *, skewed: bool = True
) -> Bounds:
    """The delta-method interval for sum(totals) / sum(sizes), of sizes from 0 up."""
    sizes = np.where(np.isnan(totals), np.nan, sizes)
    size = np.nansum(sizes, axis=1)
    ratio = np.nansum(totals, axis=1) / size
    mean, low, high = mean_bounds(totals - ratio[:, None] * sizes, level, skewed=skewed)
    scale = (~np.isnan(sizes)).sum(axis=1) / size
    return ratio, ratio + scale * (low - mean), ratio + scale * (high - mean)


@np.errstate(invalid="ignore", divide="ignore")
def proportion_bounds(
    hits: Array, n: Array, level: float, inflation: Array | float = 1.0
) -> Bounds:
    """The Clopper-Pearson interval for ``hits`` in ``n`` trials, of shape (m,).

    A variance that is ``inflation`` times as large counts as that many times fewer trials.
    """
    share, tail = hits / n, (1 - level) / 2
    hits, n = hits / inflation, n / inflation
    low = np.where(hits > 0, special.betaincinv(hits, n - hits + 1, tail), 0.0)
    high = np.where(hits < n, special.betaincinv(hits + 1, n - hits, 1 - tail), 1.0)
    return share, low, high


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def variance_bounds(values: Array, level: float, *, skewed: bool = True) -> Bounds:
    """An interval for the variance that allows for heavy tails.

    The logarithm's standard error comes from the kurtosis about a trimmed mean, as
    Bonett (2006) proposed. It needs five observations. Where the tail is clearly longer
    than a normal one, the upper end is that of the mean of the squared deviations.
    If ``skewed``, that end also allows for a far tail that the sample lacks.
    """
    n, mean, variance = moments(values)
    ordered = np.sort(values, axis=1)
    cut = np.floor(n / (2 * np.sqrt(np.maximum(n - 4, 2))))[:, None]
    rank = np.arange(values.shape[1])
    inner = (rank >= cut) & (rank < n[:, None] - cut)
    centre = np.where(inner, ordered, 0.0).sum(axis=1) / inner.sum(axis=1)
    fourth = np.nansum((values - centre[:, None]) ** 4, axis=1)
    kurtosis = n * fourth / ((n - 1) * variance) ** 2
    z = normal_quantile(level)
    c = n / (n - z)
    spread = np.exp(z * c * np.sqrt((kurtosis - (n - 3) / n) / (n - 1)))
    spread = np.where(variance == 0, 1.0, spread)
    few = (n < max(5, z + 1)) & (variance > 0)
    low = np.where(few, 0.0, c * variance / spread)
    high = np.where(few, np.inf, c * variance * spread)
    squares = mean_bounds((values - mean[:, None]) ** 2, level)[2] * n / (n - 1)
    high = np.where(long_tailed(values, errors=2), np.fmax(high, squares), high)
    return variance, low + 0.0, high * unseen_tail(values) if skewed else high


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def unseen_tail(values: Array, worth: Array | None = None) -> Array:
    """The factor on the upper end of a variance, for a tail beyond the sample.

    A few dozen values of a long-tailed output often look normal, or nearly so. So the
    first term depends on their number alone, and the second on the least sign of a
    tail. The third grows with the kurtosis that they do show. All were fitted by
    simulation, on lognormal, Pareto, Student and zero-inflated values. With a long tail,
    the factor is at least that of a lognormal through the largest values.

    Correlated values count as the number of independent ones that they are ``worth``.
    """
    n = (~np.isnan(values)).sum(axis=1) if worth is None else worth
    kurtosis = standardized_moment(values, 4)
    excess = np.maximum(kurtosis - 3, 0)
    of_skew = standardized_moment(values, 3) ** 2 / (4 * _skewness_variance(n))
    sign_of_tail = np.minimum(np.fmax(of_skew, excess / np.sqrt(24 / n)), 1)
    factor = np.maximum(45 / n, 1) ** 1.5
    factor *= (1 + sign_of_tail * (60 / n) ** 1.5) * (1 + 25 * excess / n)
    too_few = long_tailed(values, errors=3.5) & (n < VALUES_PER_KURTOSIS * kurtosis)
    seen = np.where(long_tailed(values, errors=2), _share_seen(values, n), 1.0)
    return np.where(too_few | (seen < LEAST_SEEN), np.inf, np.fmax(factor, 1 / seen))


def _share_seen(values: Array, worth: Array) -> Array:
    """The share of the variance within a sample's reach, if its tail is lognormal.

    That tail is fitted to the 4√n largest distances from the median, or to the larger
    half of those that are not zero if that is fewer, but to no fewer than ten.
    """
    n, rank = (~np.isnan(values)).sum(axis=1, keepdims=True), np.arange(values.shape[1])
    middle = np.take_along_axis(np.sort(values, axis=1), n // 2, axis=1)
    logs = np.log(-np.sort(-np.abs(values - middle), axis=1))
    apart = np.isfinite(logs).sum(axis=1, keepdims=True)
    used = (rank < np.minimum(4 * np.sqrt(n), np.maximum(apart / 2, 10))) & np.isfinite(
        logs
    )
    scores = np.where(used, -special.ndtri((rank + 0.625) / (n + 0.25)), 0.0)
    scores -= used * scores.sum(axis=1, keepdims=True) / used.sum(axis=1, keepdims=True)
    sigma = (scores * np.where(used, logs, 0.0)).sum(axis=1) / (scores**2).sum(axis=1)
    return special.ndtr(-special.ndtri(0.625 / (worth + 0.25)) - 2 * sigma)


def quantile_bounds(values: Array, q: float, level: float) -> Bounds:
    """The distribution-free interval between two order statistics.

    An end is infinite when there are too few values to bound it.
    """
    ordered = np.sort(values, axis=1)
    counts = (~np.isnan(values)).sum(axis=1)
    value, low, high = np.full((3, len(values)), np.nan)
    for n in np.unique(counts[counts > 0]):
        rows = np.flatnonzero(counts == n)
        cdf = special.bdtr(np.arange(n + 1), int(n), q)
        lower, upper = np.searchsorted(cdf, [(1 - level) / 2, (1 + level) / 2])
        with np.errstate(invalid="ignore"):
            between = np.quantile(ordered[rows, :n], q, axis=1)
        # Next to an infinite value there is nothing to interpolate.
        nearest = ordered[rows, round(q * (n - 1))]
        value[rows] = np.where(np.isnan(between), nearest, between)
        low[rows] = ordered[rows, lower - 1] if lower > 0 else -np.inf
        high[rows] = ordered[rows, upper] if upper < n else np.inf
    return value, low, high
