"""Simultaneous intervals for differences between models."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from desim.core.errors import MissingValuesWarning
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.input_uncertainty import data_labels, variance_inflation
from desim.core.estimation.intervals import mean_bounds, t_quantile, widened
from desim.core.estimation.statistics import (
    Mean,
    Probability,
    Quantile,
    Statistic,
    Variance,
    hits_of,
)
from desim.core.samples import Samples
from desim.core.types import Array

Pairs = Sequence[tuple[int, int]]

_TAIL = 11  # a surrogate's errors have the tails of Student's t for so many values
_DRAWS = 20_000
_MOST_PAIRS_TO_SIMULATE = 500


def from_runs(
    samples: Samples, statistic: Statistic, pairs: Pairs, level: float
) -> Estimate:
    """First minus second for each pair, with intervals that hold all together."""
    first, second = np.array(pairs).T
    table = samples.table(statistic.output)
    scores = _scores(samples, statistic)
    each = _level_of_each(scores, first, second, level)
    own = _quietly(statistic, samples, each)
    # The error of data that two fitted models share cancels as the runs' does. What only
    # one of them has, as beside a real model or another fit, does not cancel.
    inflation = variance_inflation(samples.models, statistic.output, own.n)
    shared = np.minimum(inflation[first], inflation[second])
    if (shared > 1).any():
        labels = data_labels(samples.models)
        shared[labels[first] != labels[second]] = 1.0
    if isinstance(statistic, Mean) and table.ndim == 2 and np.ptp(samples.counts) == 0:
        with np.errstate(invalid="ignore"):
            paired = table[first] - table[second]
        n = (~np.isnan(paired)).sum(axis=1)
        value, low, high = widened(mean_bounds(paired, each), shared)
        if (np.maximum(inflation[first], inflation[second]) > shared).any():
            a = _part(own[first], 1 - shared / inflation[first])
            b = _part(own[second], 1 - shared / inflation[second])
            rest = _combined(a, b, 0.0, n, level)
            low = value - np.hypot(value - low, rest.value - rest.low)
            high = value + np.hypot(high - value, rest.high - rest.value)
        return estimate_of_runs((value, low, high), n, level, table.shape[1] - n)
    lengths = np.sqrt(np.einsum("ij,ij->i", scores, scores))
    unit = scores / np.where(lengths > 0, lengths, 1)[:, None]
    correlation = (unit @ unit.T)[first, second]
    correlation *= shared / np.sqrt(inflation[first] * inflation[second])
    n = np.minimum(own.n[first], own.n[second])
    if not isinstance(statistic, Mean):
        # These scores are right only to first order, so do not trust them fully.
        correlation *= 1 - 1 / np.sqrt(np.maximum(n, 1))
    return _combined(own[first], own[second], correlation, n, level)


def from_estimates(estimates: Estimate, pairs: Pairs, correlations: Array) -> Estimate:
    """The same from a surrogate's answers, whose errors have these correlations."""
    first, second = (estimates[rows] for rows in np.array(pairs).T)
    # A guarded surrogate simulates some models, and their errors are not its own.
    simulated = np.count_nonzero([first.n, second.n], axis=0)
    correlations = np.choose(simulated, [correlations, 0.0, -1.0])
    level = estimates.level
    each = _combined(first, second, correlations, np.minimum(first.n, second.n), level)
    together = level ** (1 / len(pairs))
    factor = t_quantile(_TAIL, together) / t_quantile(_TAIL, level)
    _, low, high = widened((each.value, each.low, each.high), factor**2)
    return dataclasses.replace(each, low=low, high=high)


def _part(estimate: Estimate, share: Array) -> Estimate:
    """An estimate with only a share of its variance."""
    value, scale = estimate.value, np.sqrt(share)
    below, above = _arms(estimate)
    return Estimate(value, value - scale * below, value + scale * above)


def _arms(estimate: Estimate) -> Array:
    """How far an interval reaches below and above its value."""
    with np.errstate(invalid="ignore"):
        arms = [estimate.value - estimate.low, estimate.high - estimate.value]
    return np.where(estimate.constant, 0.0, arms)


def _combined(
    a: Estimate, b: Estimate, correlation: Array | float, n: Array, level: float
) -> Estimate:
    """Join the arms of two intervals as errors add (Zou and Donner, 2008)."""

    def joined(x: Array, y: Array) -> Array:
        length = np.sqrt(np.maximum(x * x + y * y - 2 * correlation * x * y, 0))
        return np.where(np.isinf(x) | np.isinf(y), np.inf, length)

    with np.errstate(invalid="ignore"):
        value = a.value - b.value
        below, above = joined(_arms(a), _arms(b)[::-1])
        low, high = value - below, value + above
    constant = a.constant & b.constant
    low, high = np.where(constant & (value == 0), np.nan, [low, high])
    return Estimate(value, low, high, n, level, constant=constant)


def _scores(samples: Samples, statistic: Statistic) -> Array:
    """Each run's influence on each model's estimate, up to a factor; shape (m, n)."""
    table = samples.table(statistic.output)
    table = np.where(np.isfinite(table), table, np.nan)
    table = table if table.ndim == 3 else table[..., None]
    if isinstance(statistic, Probability):
        table = hits_of(statistic, table)
    elif isinstance(statistic, Variance):
        table = _centred(table) ** 2
    elif isinstance(statistic, Quantile):
        value = _quietly(statistic, samples, 0.5).value[:, None, None]
        table = np.where(np.isnan(table), np.nan, table > value)
    sizes = np.maximum((~np.isnan(table)).sum(axis=(1, 2)), 1)
    return np.nansum(_centred(table), axis=2) / sizes[:, None]


def _centred(table: Array) -> Array:
    sizes = np.maximum((~np.isnan(table)).sum(axis=(1, 2), keepdims=True), 1)
    return table - np.nansum(table, axis=(1, 2), keepdims=True) / sizes


def _level_of_each(scores: Array, first: Array, second: Array, level: float) -> float:
    """The level at which each interval must stand for all to hold at ``level``.

    Differences share their models, so they err together, and this is lower than
    Bonferroni's. It comes from the largest of normal errors with that correlation.
    """
    sidak = level ** (1 / len(first))
    if not 1 < len(first) <= _MOST_PAIRS_TO_SIMULATE or level > 0.99:
        return float(sidak)
    root: Any = np.linalg.qr(scores.T, mode="r")
    contrasts = root[:, first] - root[:, second]
    lengths = np.linalg.norm(contrasts, axis=0)
    varying = lengths > 1e-12 * np.abs(root).max()
    if not varying.any():
        return float(sidak)
    noise = np.random.default_rng(0).standard_normal((_DRAWS, len(root)))
    largest = np.abs(noise @ (contrasts[:, varying] / lengths[varying])).max(axis=1)
    each = 2 * special.ndtr(np.quantile(largest, level)) - 1
    return float(np.clip(each, level, sidak))


def _quietly(statistic: Statistic, samples: Samples, level: float) -> Estimate:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MissingValuesWarning)  # the caller has warned
        return statistic.of(samples, level=level)
