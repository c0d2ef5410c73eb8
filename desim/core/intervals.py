"""Confidence intervals from replications, for many models at once.

Each function takes arrays with one row a model and one column a replication, skips
NaN, and returns the value, the lower end and the upper end.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special  # scipy.stats would add most of a second to the first answer

from desim.core.types import Array

Bounds = tuple[Array, Array, Array]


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
def mean_bounds(values: Array, level: float) -> Bounds:
    """Student's interval for the mean."""
    n, mean, variance = moments(values)
    half = t_quantile(n, level) * np.sqrt(variance / n)
    return mean, mean - half, mean + half


@np.errstate(invalid="ignore", divide="ignore")
def ratio_bounds(totals: Array, sizes: Array, level: float) -> Bounds:
    """The delta-method interval for sum(totals) / sum(sizes)."""
    sizes = np.where(np.isnan(totals), np.nan, sizes)
    ratio = np.nansum(totals, axis=1) / np.nansum(sizes, axis=1)
    n, _, variance = moments(totals - ratio[:, None] * sizes)
    half = (
        t_quantile(n, level) * np.sqrt(variance * n) / np.abs(np.nansum(sizes, axis=1))
    )
    return ratio, ratio - half, ratio + half


@np.errstate(invalid="ignore", divide="ignore")
def proportion_bounds(hits: Array, n: Array, level: float) -> Bounds:
    """The Clopper-Pearson interval for ``hits`` in ``n`` trials, of shape (m,)."""
    tail = (1 - level) / 2
    low = np.where(hits > 0, special.betaincinv(hits, n - hits + 1, tail), 0.0)
    high = np.where(hits < n, special.betaincinv(hits + 1, n - hits, 1 - tail), 1.0)
    return hits / n, low, high


@np.errstate(invalid="ignore", divide="ignore")
def variance_bounds(values: Array, level: float) -> Bounds:
    """An interval for the variance that allows for heavy tails.

    The logarithm's standard error comes from the kurtosis about a trimmed mean, as
    Bonett (2006) proposed. It needs five observations.
    """
    n, _, variance = moments(values)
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
    return variance, low + 0.0, np.where(few, np.inf, c * variance * spread)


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
