"""Plots of long runs: warm-up, autocorrelation and batch means."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from desim.analysis import steady_state
from desim.analysis.data import as_path, as_paths
from desim.core.errors import whole_number
from desim.plots.canvas import literal, new_axes

_MOST_POINTS = 5000  # more than a figure has pixels across


def welch(
    paths: ArrayLike,
    *,
    window: int | None = None,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw Welch's plot of runs, of shape (n, t), and mark MSER-5's warm-up.

    The mean across runs is averaged over ``window`` observations on each side, or as
    many as there are near the start. By default that is a fortieth of the length.
    """
    runs = as_paths("paths", paths, least=4 * steady_state.MSER_BATCH)
    mean, length = runs.mean(axis=0), runs.shape[1]
    window = length // 40 if window is None else whole_number("window", window)
    if 2 * window >= length:
        raise ValueError(f"window is {window}; it must be under half of {length}")
    step = -(-length // _MOST_POINTS)
    centres = np.arange(0, length - window, step)
    reach, sums = np.minimum(centres, window), np.concatenate([[0], np.cumsum(mean)])
    smooth = (sums[centres + reach + 1] - sums[centres - reach]) / (2 * reach + 1)
    cut = steady_state.warm_up(runs)
    ax = ax or new_axes()
    across = f"mean of {len(runs)} runs" if len(runs) > 1 else "one run"
    ax.plot(range(0, length, step), mean[::step], color="0.8", lw=0.6, label=across)
    ax.plot(centres, smooth, label=f"moving average, window {window}")
    ax.axvline(cut, color="C3", linestyle="--", label=f"MSER-5 drops {cut}")
    ax.set(xlabel="observation", ylabel=literal(label))
    ax.legend(loc="lower right")
    return ax


def correlogram(
    path: ArrayLike, *, lags: int | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a run's autocorrelations, and the band that independent values keep to."""
    values = as_path("path", path, least=2)
    correlations = steady_state.autocorrelation(values, lags=lags)
    band = 1.96 / np.sqrt(len(values))
    ax = ax or new_axes()
    ax.vlines(range(len(correlations)), 0, correlations)
    ax.axhspan(-band, band, color="0.5", alpha=0.3, linewidth=0)
    ax.set(xlabel="lag", ylabel="autocorrelation")
    return ax


def batches(
    path: ArrayLike, *, level: float = 0.95, label: str = "", ax: Axes | None = None
) -> Axes:
    """Draw a run, the means of the batches that ``batch_means`` picks, and its answer."""
    estimate = steady_state.batch_means(path, level=level)
    values = as_path("path", path, least=2)
    length, step = len(values), -(-len(values) // _MOST_POINTS)
    edges = np.linspace(length % estimate.n, length, estimate.n + 1)
    means = steady_state.means_of_batches(values, estimate.n)
    ax = ax or new_axes()
    ax.plot(range(0, length, step), values[::step], color="0.8", lw=0.6, zorder=0)
    ax.stairs(means, edges, baseline=None, linewidth=2, label="batch means")
    ax.axhline(estimate.value, color="C3", linewidth=1, label=repr(estimate))
    if np.isfinite(estimate.half_width + estimate.low):
        ax.axhspan(estimate.low, estimate.high, color="C3", alpha=0.3, linewidth=0)
    ax.set(xlabel="observation", ylabel=literal(label))
    ax.legend(loc="upper right")
    return ax
