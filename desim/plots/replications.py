"""Plots of independent replications: histogram, convergence and control variate."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from desim.analysis.control_variate import control_variates
from desim.analysis.data import as_array, as_rows
from desim.core.errors import fraction
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.intervals import mean_bounds
from desim.core.types import Array
from desim.plots.canvas import bar_lengths, literal, new_axes


def histogram(
    values: ArrayLike,
    estimate: Estimate | None = None,
    *,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw the values of shape (n,), and an estimate of their mean or a quantile."""
    known = _one_row(values)
    ax = ax or new_axes()
    ax.hist(known, bins=int(np.clip(np.sqrt(len(known)), 5, 60)), color="0.75")
    if estimate is not None:
        ends = np.clip([estimate.low, estimate.high], *ax.get_xlim())
        ax.axvline(estimate.value, color="C0", label=repr(estimate))
        if np.isfinite(ends).all():
            ax.axvspan(ends[0], ends[1], color="C0", alpha=0.25, linewidth=0)
        ax.legend()
    ax.set(xlabel=literal(label), ylabel="replications")
    return ax


def convergence(
    values: ArrayLike, *, level: float = 0.95, label: str = "", ax: Axes | None = None
) -> Axes:
    """Draw the mean and its interval as replications, of shape (n,), are added."""
    known, level = _one_row(values), fraction("level", level)
    counts = np.unique(np.geomspace(min(5, len(known)), len(known), 200).round())
    bounds = [mean_bounds(known[None, : int(n)], level) for n in counts]
    mean, low, high = np.array(bounds)[..., 0].T
    ax = ax or new_axes()
    ax.plot(counts, mean, label="mean so far")
    ax.fill_between(counts, low, high, alpha=0.25, label=f"{level * 100:g}% interval")
    ax.set(xlabel="replications", ylabel=literal(label))
    ax.legend()
    return ax


def control_variate(
    values: ArrayLike,
    control: ArrayLike,
    mean: float,
    *,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw an output against one control, and read the line at the control's mean."""
    estimate = control_variates(values, control, float(mean))
    x, y = as_array("control", control).ravel(), as_array("values", values)
    ends = np.array([np.nanmin(x), np.nanmax(x)])
    bars = bar_lengths(estimate.value, estimate.low, estimate.high)
    ax = ax or new_axes()
    ax.plot(x, y, ".", color="0.6")
    ax.plot(ends, estimate.value + estimate.coefficients[0] * (ends - mean))
    ax.errorbar(mean, estimate.value, bars, fmt="o", color="C3", label=repr(estimate))
    ax.set(
        xlabel="control",
        ylabel=literal(label),
        title=f"Worth {estimate.gain:.3g} times as many replications",
    )
    ax.legend()
    return ax


def _one_row(values: ArrayLike) -> Array:
    rows, _ = as_rows("values", values)
    if len(rows) > 1:
        raise ValueError(f"values has shape {rows.shape}; pass those of one model")
    return rows[~np.isnan(rows)]
