"""Plots of a comparison of scenarios."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from desim.plots.canvas import draw_intervals, literal, new_axes

if TYPE_CHECKING:
    from desim.analysis.comparison import Comparison


def comparison(result: Comparison, *, ax: Axes | None = None) -> Axes:
    """Draw each difference with its simultaneous interval; clear ones are coloured."""
    gaps, rows = result.differences, np.arange(len(result.pairs))
    colours = np.where((gaps.low > 0) | (gaps.high < 0), "C0", "0.6").tolist()
    names = [literal(name) for name in result.names]
    ax = ax or new_axes((7.5, min(1.4 + 0.3 * len(rows), 30)))
    ax.axvline(0, color="0.3", linewidth=0.8)
    ax.scatter(gaps.value, rows, c=colours)
    draw_intervals(ax, gaps, rows, colours)
    ax.set_yticks(rows, [f"{names[a]}  vs  {names[b]}" for a, b in result.pairs])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(f"difference in the {literal(result.statistic)}")
    return ax
