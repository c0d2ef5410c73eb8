"""Each design's simulated statistics, and the variances of those estimates."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import MissingValuesWarning, warn
from desim.core.estimation import intervals
from desim.core.estimation.input_uncertainty import runs_of_data
from desim.core.estimation.statistics import (
    Mean,
    Probability,
    Quantile,
    Statistic,
    Variance,
    bounds_of,
)
from desim.core.samples import Samples, sound_paths
from desim.core.types import Array

MAX_RUNS = 1_000  # kept for each design; more are thinned to evenly spaced ranks
MAX_PATH_VALUES = 2_000_000  # kept for each output
RARE_SHARE = 0.1

# Rough estimates of noise are marked down, because overstated noise would be taken
# off a surrogate's errors and make its intervals too narrow.
_CAUTION = 0.7


@dataclasses.dataclass(frozen=True)
class Labels:
    """Enough of the runs of m designs to label any statistic.

    Attributes:
        runs: Each output's runs, (m, n) or (m, n, t), thinned if there are many.
        moments: For each output, (m, 5): the count of all runs, their mean, its
            noise, their variance, and its noise. Noise is a variance; NaN if unknown.
        averaged: Each run is the mean of this many.
        common: Whether the designs shared their random numbers.
        shared: For outputs with controls, the variance of the error that all their
            labels share, as a multiple of one label's noise.
        data_runs: For outputs of fitted models, how many runs' worth of data those
            rest on. Their error is the same in all labels.
    """

    runs: dict[str, Array]
    moments: dict[str, Array]
    averaged: int
    common: bool
    shared: dict[str, float] = dataclasses.field(default_factory=dict)
    data_runs: dict[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of_samples(cls, samples: Samples, outputs: Sequence[str]) -> Labels:
        """Condense samples, and report the runs that gave no number."""
        runs, moments, lost = {}, {}, {}
        for name in outputs:
            table = samples.table(name)
            if table.ndim == 3:
                sound = sound_paths(samples, name)
                lost[name] = int(samples.counts.sum() - sound.sum())
                if lost[name]:
                    table = np.where(sound[..., None], table, np.nan)
            elif np.isinf(table).any():
                table = np.where(np.isinf(table), np.nan, table)
            if np.isnan(table).all():
                raise ValueError(f"output {name!r} has no finite value to learn from")
            if table.ndim == 3:
                moments[name] = _path_moments(table)
                runs[name] = table[:, : max(2, MAX_PATH_VALUES // table[:, 0].size)]
            else:
                moments[name], runs[name] = _moments(table), _thinned(table)
                lost[name] = int(samples.counts.sum() - moments[name][:, 0].sum())
        if listed := ", ".join(f"{name!r} in {k}" for name, k in lost.items() if k):
            cause = (
                f". The first failure: {samples.failures[0]}"
                if samples.failures
                else ""
            )
            warn(
                f"of {samples.counts.sum()} runs, some failed or gave NaN or infinity "
                f"({listed}); the surrogate describes the other runs only{cause}",
                MissingValuesWarning,
            )
        least = {name: runs_of_data(samples.models, name).min() for name in outputs}
        fitted = {name: float(data) for name, data in least.items() if data < np.inf}
        return cls(runs, moments, samples.averaged, samples.common, data_runs=fitted)

    def rare_sizes(self) -> dict[str, float]:
        """For each output that is zero in nearly all runs, the mean of its other values."""
        sizes = {}
        for name, table in self.runs.items():
            known = table[~np.isnan(table)]
            if 0 < np.count_nonzero(known) < RARE_SHARE * len(known):
                sizes[name] = float(known[known != 0].mean())
        return sizes

    def select(self, rows: NDArray[np.int64]) -> Labels:
        """The labels of some designs."""
        runs = {name: table[rows] for name, table in self.runs.items()}
        moments = {name: table[rows] for name, table in self.moments.items()}
        return dataclasses.replace(self, runs=runs, moments=moments)

    def counts(self, output: str) -> Array:
        """The runs behind each design's labels, (m,)."""
        return self.moments[output][:, 0]

    def inherited(self, output: str) -> Array:
        """The variance of a fitted model's own error, over each label's noise, (m,)."""
        return self.counts(output) * self.averaged / self.data_runs.get(output, np.inf)

    @np.errstate(invalid="ignore", divide="ignore")
    def of(self, statistic: Statistic) -> tuple[Array, Array]:
        """Each design's estimate and that estimate's variance; NaN where unknown."""
        n, mean, mean_noise, variance, variance_noise = self.moments[statistic.output].T
        runs = self.runs[statistic.output]
        if isinstance(statistic, Mean):
            return mean, mean_noise
        if self.averaged > 1:
            return mean * np.nan, mean * np.nan
        if runs.ndim == 3:
            return _pooled(statistic, runs)
        if isinstance(statistic, Variance):
            return variance, variance_noise
        value = bounds_of(statistic, runs)[0]
        if isinstance(statistic, Probability):
            return value, np.where(n > 1, value * (1 - value) / (n - 1), np.nan)
        assert isinstance(statistic, Quantile)
        q, ordered = statistic.q, np.sort(runs, axis=1)
        step = np.sqrt(q * (1 - q) / n)
        upper, lower = (_at_rank(ordered, np.clip(q + s, 0, 1)) for s in (step, -step))
        noise = _CAUTION * ((upper - lower) / 2) ** 2
        return value, np.where(n * min(q, 1 - q) >= 5, noise, np.nan)


@np.errstate(invalid="ignore", divide="ignore")
def _moments(table: Array) -> Array:
    n, mean, variance = intervals.moments(table)
    squares = (table - mean[:, None]) ** 2
    variance_noise = np.where(n > 3, intervals.moments(squares)[2] / n, np.nan)
    return np.stack([n, mean, variance / n, variance, variance_noise], axis=1)


def _path_moments(table: Array) -> Array:
    n = (~np.isnan(table)).any(axis=2).sum(axis=1)
    return np.stack(
        [n, *_pooled(Mean(""), table), *_pooled(Variance(""), table)], axis=1
    )


@np.errstate(invalid="ignore")
def _pooled(statistic: Statistic, table: Array) -> tuple[Array, Array]:
    usable = (~np.isnan(table)).any(axis=2)
    value, low, high = bounds_of(statistic, table, 0.68, usable)
    noise = ((high - low) / 2 / intervals.t_quantile(usable.sum(axis=1), 0.68)) ** 2
    caution = 1.0 if isinstance(statistic, Mean) else _CAUTION
    return value, np.where(np.isfinite(noise), caution * noise, np.nan)


def _thinned(table: Array) -> Array:
    if table.shape[1] <= MAX_RUNS:
        return table
    thinned = np.full((len(table), MAX_RUNS), np.nan)
    for kept, row in zip(thinned, table, strict=True):
        values = np.sort(row[~np.isnan(row)])
        size = min(len(values), MAX_RUNS)
        ranks = (np.arange(size) + 0.5) * len(values) / max(size, 1)
        kept[:size] = values[ranks.astype(int)]
    return thinned


def _at_rank(ordered: Array, share: Array) -> Array:
    place = np.nan_to_num(share) * np.maximum((~np.isnan(ordered)).sum(axis=1) - 1, 0)
    rows, below, above = np.arange(len(ordered)), np.floor(place), np.ceil(place)
    low, high = ordered[rows, below.astype(int)], ordered[rows, above.astype(int)]
    return low + (place - below) * (high - low)
