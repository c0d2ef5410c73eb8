"""Confidence intervals for statistics that pool the observations of sample paths.

Observations within a run are correlated, so each interval comes from how the runs
differ. ``paths`` has shape (m, n, t) and is padded with NaN; ``sizes``, of shape (m, n),
is each path's length, and NaN for a run that is left out.
"""

from __future__ import annotations

import numpy as np

from desim.core.estimation import intervals
from desim.core.estimation.intervals import Bounds
from desim.core.types import Array


def mean_bounds(paths: Array, sizes: Array, level: float, *, skewed: bool) -> Bounds:
    """The mean, as a ratio of totals."""
    origin = np.fmin.reduce(paths, axis=(1, 2), initial=np.inf)  # keeps constants exact
    origin[~np.isfinite(origin)] = 0.0
    totals = np.nansum(paths - origin[:, None, None], axis=2) + 0 * sizes
    value, low, high = intervals.ratio_bounds(totals, sizes, level, skewed=skewed)
    bounds = value + origin, low + origin, high + origin
    if skewed:
        return intervals.stretched_for_few(
            bounds, totals + origin[:, None] * sizes, level
        )
    return bounds


def variance_bounds(
    paths: Array, sizes: Array, level: float, *, skewed: bool
) -> Bounds:
    """The variance, as the mean of the squared deviations."""
    mean, _, above = mean_bounds(paths, sizes, level, skewed=False)
    squares = (paths - mean[:, None, None]) ** 2
    value, low, high = mean_bounds(squares, sizes, level, skewed=skewed)
    # On the log scale the interval stays positive and leans the way the error does.
    half = np.minimum(value - low, high - value)
    spread = np.exp(np.where(high == 0, 0.0, half / value))
    upper = value * spread
    if skewed:
        runs = (sizes > 0).sum(axis=1)
        worth = value * (intervals.t_quantile(runs, level) / (above - mean)) ** 2
        worth = np.fmax(np.fmin(worth, np.nansum(sizes, axis=1)), np.maximum(runs, 3))
        upper *= intervals.unseen_tail(paths.reshape(len(paths), -1), worth)
    return value, value / spread, np.maximum(upper, high)


def proportion_bounds(
    hits: Array, sizes: Array, level: float, inflation: Array, *, skewed: bool
) -> Bounds:
    """The share of observations that are 1, by the method of Korn and Graubard.

    That is the exact interval for as many independent trials as would give the same
    standard error. Without any spread to go by, each replication counts as one.
    """
    share, low, high = mean_bounds(hits, sizes, level, skewed=skewed)
    below, above = share - low, high - share
    half = np.minimum(below, above)
    trials = share * (1 - share) * (intervals.normal_quantile(level) / half) ** 2
    trials = np.minimum(trials, np.nansum(sizes, axis=1))
    trials = np.where(half > 0, trials, (sizes > 0).sum(axis=1))
    _, lower, upper = intervals.proportion_bounds(
        share * trials, trials, level, inflation
    )
    # Hits that come in bursts have a longer tail than those trials would.
    lower = np.where(below > 1.01 * half, np.fmin(lower, low.clip(0)), lower)
    upper = np.where(above > 1.01 * half, np.fmax(upper, high.clip(max=1)), upper)
    return share, lower, upper


def quantile_bounds(
    paths: Array, sizes: Array, q: float, level: float, *, skewed: bool
) -> tuple[Bounds, Array]:
    """The ``q`` quantile, and the half-width of the share that lies below it.

    This is Woodruff's method: an interval for that share, mapped back through the
    pooled distribution.
    """
    value, low, high, halves = np.full((4, len(paths)), np.nan)
    for i, row in enumerate(paths):
        pooled = row[~np.isnan(row)]
        if not len(pooled):
            continue
        value[i] = np.quantile(pooled, q)
        counts = np.array([row < value[i], row <= value[i]]).sum(axis=2, dtype=float)
        share, bottom, top = intervals.ratio_bounds(
            counts, np.tile(sizes[i], (2, 1)), level, skewed=skewed
        )
        # If fewer lie below the value than it seems, the quantile is higher.
        up, down = np.max(share - bottom), np.max(top - share)
        half = halves[i] = np.minimum(up, down)
        if not np.isnan(half):
            lower, upper = _remaining(q, half, down), 1 - _remaining(1 - q, half, up)
            low[i] = np.quantile(pooled, lower) if lower > 0 else -np.inf
            high[i] = np.quantile(pooled, upper) if upper < 1 else np.inf
    return (value, low, high), halves


def _remaining(tail: float, half: float, reach: float) -> float:
    """A tail's share less ``reach``. Past ``half``, it shrinks in proportion."""
    rest = tail - half
    return float(rest * np.exp((half - reach) / rest)) if rest > 0 else 0.0
