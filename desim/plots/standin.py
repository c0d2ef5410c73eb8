"""Plot a stand-in's times against its original's."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from desim.plots.canvas import new_axes


def plot_comparison(
    rows: Sequence[Mapping[str, Any]],
    measures: Sequence[str],
    *,
    ax: Axes | None = None,
) -> Axes:
    """Lines for the original and points for the stand-in, with the noise as bars."""
    if not rows:
        raise ValueError("this report has no comparison to draw")
    ax = ax or new_axes()
    columns = ["load", "original", "stand-in", "noise"]
    for index, measure in enumerate(measures):
        own = [[row[c] for c in columns] for row in rows if row["measure"] == measure]
        load, original, stand_in, noise = np.array(sorted(own), float).T
        color = f"C{index}"
        ax.plot(load, original, "_-", color=color, ms=14, label=f"{measure}, original")
        bars = np.nan_to_num(noise * original)
        label = f"{measure}, stand-in"
        ax.errorbar(
            load, stand_in, bars, fmt="o", color=color, mfc="white", label=label
        )
    ax.set(xlabel="load", ylabel="time in the part", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
    return ax
