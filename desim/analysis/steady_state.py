"""Steady-state analysis of long runs: warm-up, autocorrelation and batch means."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from desim.analysis.data import as_path, as_paths
from desim.analysis.dependence import correlations, effective_size
from desim.analysis.warnings import ShortRunWarning
from desim.core.errors import fraction, warn, whole_number
from desim.core.estimation.estimate import Estimate, estimate_of_runs
from desim.core.estimation.intervals import (
    critical_values,
    moments,
    standardized_moment,
)
from desim.core.types import Array

MSER_BATCH = 5
LEAST_INDEPENDENT = 50  # below this, a run cannot even show how correlated it is
INDEPENDENT_A_BATCH = 20  # which leaves the variance a bias of about 1 in 40
CHANCE_EXCURSION = 3  # at most this many times the largest in the rest of the run
FEWEST_BATCHES, MOST_BATCHES = 5, 20


def warm_up(paths: ArrayLike) -> int:
    """The number of observations to drop from the start of each run, by MSER-5.

    ``paths`` is one run, of shape (t,), or several, of shape (n, t), which are
    averaged up to the length of the shortest. The rule picks the cut, in the first
    half, that leaves the smallest standard error (White, 1997, Simulation 69(6)). It
    warns if the output is still drifting at that point.

    In a single run the rule would also cut off a chance excursion, such as an early busy
    spell, and so bias what is left. The cut then goes back to where the run first
    reached its later level, unless it strayed far more there than it ever did again.

    >>> warm_up([9, 8, 7, 6, 5] * 2 + [1, 2] * 45)
    10
    """
    runs = as_paths("paths", paths, least=4 * MSER_BATCH)
    count = runs.shape[1] // MSER_BATCH
    means = runs.mean(axis=0)[: count * MSER_BATCH].reshape(count, -1).mean(axis=1)
    # Sums from the end, about a late value, keep a huge transient out of the rest.
    backwards, kept = means[::-1] - means[-1], np.arange(1, count + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / kept
    error = (squares / kept**2)[::-1]
    cut = int(np.argmin(error[: count // 2 + 1]))
    if cut >= 0.9 * (count // 2):
        warn(
            f"the output has not settled after {cut * MSER_BATCH} of its "
            f"{runs.shape[1]} observations; run longer, and check that the system is "
            "not overloaded",
            ShortRunWarning,
        )
    elif len(runs) == 1:
        cut = _end_of_transient(means - means[cut:].mean(), cut)
    return cut * MSER_BATCH


def _end_of_transient(deviations: Array, cut: int) -> int:
    crossed = np.flatnonzero(deviations[:cut] * deviations[0] <= 0)
    if not len(crossed):
        return cut
    between, after = np.abs(deviations[crossed[0] : cut]), np.abs(deviations[cut:])
    return cut if between.max() > CHANCE_EXCURSION * after.max() else int(crossed[0])


def autocorrelation(path: ArrayLike, *, lags: int | None = None) -> Array:
    """The correlation of a run with itself, 0 to ``lags`` steps later.

    By default ``lags`` is a quarter of the run, and at most 200.

    >>> autocorrelation([1, 2, 3, 4, 5], lags=2).round(1)
    array([ 1. ,  0.4, -0.1])
    """
    values = as_path("path", path, least=2)
    if lags is None:
        lags = max(1, min(200, len(values) // 4))
    if whole_number("lags", lags) >= len(values):
        raise ValueError(f"lags is {lags}, but path has only {len(values)} values")
    if values.min() == values.max():
        raise ValueError("path is constant, so it has no autocorrelation")
    return correlations(values)[: int(lags) + 1]


def effective_sample_size(path: ArrayLike) -> float:
    """How many independent values would estimate the mean as well as this run does.

    It sums the autocorrelations as Geyer (1992), Statistical Science 7(4), proposed,
    and is never more than the length. A run that is too short to show how correlated it
    is would give too high a figure, so it gives NaN and a warning.

    >>> values = np.random.default_rng(1).normal(size=1000)
    >>> round(effective_sample_size(np.repeat(values, 10)), -3)
    1000.0
    """
    values = as_path("path", path, least=4)
    size = effective_size(values)
    if size < min(LEAST_INDEPENDENT, len(values) / 2):
        _warn_of_short_run(len(values), size, ", or fewer")
        return np.nan
    return size


def batch_means(
    path: ArrayLike, *, batches: int | None = None, level: float = 0.95
) -> Estimate:
    """Estimate a steady-state mean from one run of shape (t,), after its warm-up.

    Long batches have nearly independent means. By default there are 5 to 20, each
    worth 20 independent values if the run allows, and the interval is stretched
    towards the long tail of their means. With ``batches`` it is Student's interval.
    If the run is too short to show how correlated it is, as an overloaded queue's always
    is, the interval is unbounded and a warning says so. ``n`` is the number of batches.

    >>> wait = batch_means([9, 1, 3, 2, 4, 3, 5], batches=3)
    >>> print(f"{wait.value:.1f} +/- {wait.half_width:.1f}")
    3.0 +/- 2.5
    """
    fraction("level", level)
    if batches is not None:
        batches = whole_number("batches", batches, least=2)
    values = as_path("path", path, least=batches or 2 * FEWEST_BATCHES)
    # In short batches, slow swings show that noise would hide in the single values.
    short = means_of_batches(values, len(values) // -(-len(values) // 1024))
    worth = effective_size(short)
    count = batches or int(
        np.clip(worth / INDEPENDENT_A_BATCH, FEWEST_BATCHES, MOST_BATCHES)
    )
    means = means_of_batches(values, count)
    finer, skew = count, 0.0
    if batches is None:
        finer = min(int(np.clip(worth / 5, 20, 100)), len(values))
        skew = standardized_moment(means_of_batches(values, finer)[None], 3)[0]
        too_short = worth < LEAST_INDEPENDENT and values.min() < values.max()
    else:
        too_short = worth < min(len(short) / 2, max(LEAST_INDEPENDENT, 5 * count))
    _, (mean,), (variance,) = moments(means[None])
    below, above = critical_values(finer, skew, level, groups=count)
    error = np.sqrt(variance / count)
    if too_short:
        note = f", too few for {count} batches, so the interval is unbounded"
        _warn_of_short_run(len(values), worth, note)
        error = np.inf
    return estimate_of_runs(
        (mean, mean - below * error, mean + above * error), count, level
    )


def means_of_batches(values: Array, count: int) -> Array:
    """The means of ``count`` equal batches. What is left over goes from the start."""
    return values[len(values) % count :].reshape(count, -1).mean(axis=1)


def _warn_of_short_run(length: int, worth: float, note: str = "") -> None:
    warn(
        f"the run is too short: its {length} values are worth about {worth:.0f} "
        f"independent ones{note}. Drop the warm-up, and run at least "
        f"{max(2, 4 * LEAST_INDEPENDENT / worth):.0f} times as long",
        ShortRunWarning,
    )
