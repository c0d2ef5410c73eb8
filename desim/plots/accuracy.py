"""Plot a surrogate's answers against the simulator's."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from desim.core.estimation.estimate import Estimate
from desim.plots.canvas import bar_lengths, literal, mark_unbounded, new_axes


def predicted_against_simulated(
    predicted: Estimate | ArrayLike,
    simulated: Estimate | ArrayLike,
    *,
    label: str = "",
    ax: Axes | None = None,
) -> Axes:
    """Draw one point a design, with the intervals of estimates, and the line y = x.

    Both have one value for each of the same models. ``label`` names the output.
    """
    (y, y_bars), (x, x_bars) = _with_bars(predicted), _with_bars(simulated)
    if x.shape != y.shape or x.ndim != 1:
        raise ValueError(
            f"predicted has shape {y.shape} and simulated {x.shape}; pass one value "
            "for each of the same models"
        )
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        raise ValueError("no design has both a predicted and a simulated value")
    ax = ax or new_axes((4.8, 4.8))
    ax.errorbar(x, y, y_bars, x_bars, "o", ms=4, ecolor="0.75", elinewidth=0.8)
    if isinstance(predicted, Estimate):
        mark_unbounded(ax, x, predicted)
    ends = (*ax.get_xlim(), *ax.get_ylim())
    limits = min(ends), max(ends)
    ax.plot(limits, limits, color="0.3", linewidth=0.8, zorder=1)
    error = np.sqrt(np.mean((x[known] - y[known]) ** 2))
    missing = f", {(~known).sum()} missing" if not known.all() else ""
    ax.set(
        xlim=limits,
        ylim=limits,
        aspect="equal",
        xlabel=f"simulated {literal(label)}".strip(),
        ylabel=f"predicted {literal(label)}".strip(),
        title=f"RMSE {error:.3g} on {known.sum()} designs{missing}",
    )
    return ax


def _with_bars(
    values: Estimate | ArrayLike,
) -> tuple[NDArray[np.float64], NDArray[np.float64] | None]:
    if not isinstance(values, Estimate):
        return np.atleast_1d(np.asarray(values, dtype=float)), None
    return np.atleast_1d(values.value), bar_lengths(
        values.value, values.low, values.high
    )
