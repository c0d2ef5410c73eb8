"""Intervals from independent replications.

Each function takes one value a replication, of shape (n,), or a table of shape (m, n)
with one row a model, and then each field of its ``Estimate`` is an array. NaN is left
out, counted in ``missing`` and warned of.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from desim.analysis.data import as_array, as_rows, report_missing
from desim.analysis.dependence import dependence_inflation
from desim.core.errors import fraction, whole_number
from desim.core.estimation import intervals
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.intervals import Bounds
from desim.core.estimation.skew import warn_if_unbounded
from desim.core.types import Array


def interval(
    values: ArrayLike, level: float = 0.95, *, skewed: bool = True
) -> Estimate:
    """Estimate a mean, with Student's interval stretched towards the longer tail.

    ``skewed=False`` gives Student's own, which misses too often if the values are
    skewed. True and false values get ``proportion_interval``. If neighbouring
    values are correlated, it warns and widens the interval.

    >>> interval([9.8, 10.4, 10.1, 9.5, 10.2], skewed=False)
    10.00 (95% interval 9.56 to 10.44, n=5)
    >>> interval([1, 1, 2, 2, 3, 3, 4, 5, 7, 12])
    4.0 (95% interval 1.6 to 16.0, n=10)
    """
    if skewed and getattr(values, "dtype", None) == np.bool_:
        return proportion_interval(values, level=level)
    rows, single = as_rows("values", values)
    bounds = intervals.mean_bounds(rows, fraction("level", level), skewed=skewed)
    bounds = intervals.widened(bounds, _inflation(rows))
    return _estimate(bounds, rows, level, single)


def proportion_interval(
    hits: ArrayLike, n: int | None = None, *, level: float = 0.95
) -> Estimate:
    """Estimate a probability, with the exact interval of Clopper and Pearson.

    ``hits`` holds true or false for each replication, or is a count out of ``n``.

    >>> proportion_interval(0, 100)
    0.000 (95% interval 0.000 to 0.036, n=100)
    """
    fraction("level", level)
    if n is not None:
        count, n = whole_number("hits", hits), whole_number("n", n, least=1)
        if count > n:
            raise ValueError(f"hits is {count}, more than the {n} trials")
        bounds = intervals.proportion_bounds(np.array([count]), np.array([n]), level)
        return Estimate(*bounds, n, level)[0]
    rows, single = as_rows("hits", hits)
    if not np.isin(rows[~np.isnan(rows)], (0, 1)).all():
        raise ValueError("hits must be true or false, like samples['stay'] > 30")
    inflation = np.ones(len(rows))
    for i, row in _known(rows):
        if min(row.sum(), len(row) - row.sum()) >= 10:
            inflation[i] = dependence_inflation(row)
    trials = (~np.isnan(rows)).sum(axis=1)
    bounds = intervals.proportion_bounds(
        np.nansum(rows, axis=1), trials, level, inflation
    )
    return _estimate(bounds, rows, level, single)


def quantile_interval(values: ArrayLike, q: float, *, level: float = 0.95) -> Estimate:
    """Estimate the ``q`` quantile, between two order statistics.

    This holds for any distribution. An end is infinite if there are too few values
    to bound it: at 95%, the 0.9 quantile needs 36 and the 0.99 quantile 368.

    >>> quantile_interval(range(1, 101), 0.5)
    50 (95% interval 40 to 61, n=100)
    """
    rows, single = as_rows("values", values, infinite=True)
    bounds = intervals.quantile_bounds(rows, fraction("q", q), fraction("level", level))
    bounds = intervals.widened(bounds, _inflation(rows))
    missing = np.isnan(rows).sum(axis=1)
    estimate = Estimate(*bounds, rows.shape[1] - missing, level, missing)
    return estimate[0] if single else estimate


def variance_interval(values: ArrayLike, *, level: float = 0.95) -> Estimate:
    """Estimate a variance, with the interval of Bonett (2006).

    It does not assume normal values. The upper end allows for a far tail that the
    sample lacks, and is infinite if one or two values make most of the variance.

    >>> round(variance_interval([2, 4, 4, 4, 5, 5, 7, 9]).value, 2)
    4.57
    """
    rows, single = as_rows("values", values)
    bounds = intervals.variance_bounds(rows, fraction("level", level))
    warn_if_unbounded(_estimate(bounds, rows, level, single))
    bounds = intervals.widened_in_logs(bounds, _inflation(rows))
    return _estimate(bounds, rows, level, single)


def ratio_interval(
    numerators: ArrayLike, denominators: ArrayLike, *, level: float = 0.95
) -> Estimate:
    """Estimate a ratio of two means from paired values, with Fieller's interval.

    Total wait over patients served is the mean wait *of a patient*; the mean of daily
    means gives quiet days too much weight. The end on the side of the longer tail is
    moved out as in ``interval``. The interval is unbounded if the mean
    of the denominators could be zero.

    >>> round(ratio_interval([52, 31, 44, 60], [10, 7, 9, 11]).value, 2)
    5.05
    """
    top = as_array("numerators", numerators)
    bottom = as_array("denominators", denominators)
    fraction("level", level)
    if top.shape != bottom.shape:
        raise ValueError(
            f"the numerators have shape {top.shape} and the denominators "
            f"{bottom.shape}; pass one of each for each replication"
        )
    report_missing("a numerator or its denominator", np.isnan(top + bottom))
    if top.ndim > 2:
        raise ValueError(f"the numerators have shape {top.shape}; pass (n,) or (m, n)")
    rows, sizes = np.atleast_2d(top + 0 * bottom, bottom)
    bounds = np.full((3, len(rows)), np.nan)
    for i, row in _known(rows):
        bounds[:, i] = _fieller(row, sizes[i][~np.isnan(rows[i])], level)
    return _estimate((bounds[0], bounds[1], bounds[2]), rows, level, top.ndim == 1)


def _fieller(top: Array, bottom: Array, level: float) -> tuple[float, float, float]:
    n, size = len(top), bottom.mean()
    if size == 0:
        raise ValueError("the denominators add up to zero, so there is no ratio")
    ratio = top.mean() / size
    if n < 2:
        return ratio, np.nan, np.nan
    residuals, skew, inflation = (top - ratio * bottom) / size, 0.0, 1.0
    if np.abs(residuals).max() > 1e-12 * np.abs(top / size).max():
        inflation = dependence_inflation(residuals)
        skew = intervals.standardized_moment(residuals[None], 3)[0]
    # The ratios r for which the mean of top - r * bottom could be zero.
    t = intervals.t_quantile(n, level)
    stretch = np.array(intervals.critical_values(n, skew, level)) / t
    (rr, rb), (_, bb) = np.cov(residuals, bottom / size) * t**2 / n
    if bb >= 1:
        return ratio, -np.inf, np.inf
    root = np.sqrt(rb**2 + (1 - bb) * rr) * np.array([1, -1])
    low, high = ratio - np.sqrt(inflation) * stretch * (rb + root) / (1 - bb)
    return ratio, low, high


def _inflation(rows: Array) -> Array:
    inflation = np.ones(len(rows))
    for i, row in _known(rows):
        inflation[i] = dependence_inflation(row)
    return inflation


def _known(rows: Array) -> Iterator[tuple[int, Array]]:
    for i, row in enumerate(rows):
        if len(known := row[~np.isnan(row)]):
            yield i, known


def _estimate(bounds: Bounds, rows: Array, level: float, single: bool) -> Estimate:
    missing = np.isnan(rows).sum(axis=1)
    estimate = estimate_of_runs(bounds, rows.shape[1] - missing, level, missing)
    return estimate[0] if single else estimate
