"""Queue lengths over time, from a trace's log."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from desim.core.errors import unknown_name
from desim.plots.canvas import literal, new_axes

if TYPE_CHECKING:
    import pandas as pd

    from desim.tracing.trace import Run

MOST_STATIONS, MOST_POINTS = 8, 2000


def queue_lengths(
    trace: Run, stations: str | Sequence[str] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw how many wait at each station over time; by default, at the eight worst."""
    table, log = trace.stations, trace.log
    if stations is None:
        # A store that nothing has left is where finished items are kept.
        final = (table["kind"] == "store") & (table["waiting"] == table["requests"])
        means = table.loc[~final & table["waiting"].notna(), "mean_queue"]
        stations = sorted(means.index, key=lambda name: -means[name])[:MOST_STATIONS]
    names = [stations] if isinstance(stations, str) else list(stations)
    for name in names:
        if name not in table.index:
            raise unknown_name("station", name, table.index)
        if np.isnan(table.loc[name, "waiting"]):
            raise ValueError(f"the queue for {name!r} is where a trace cannot see it")
    ax = ax or new_axes((8, 3.6))
    lines = []
    for name in names:
        times, lengths = _steps(log[log["station"] == name], trace.start, trace.end)
        lines += ax.step(*_thinned(times, lengths), where="post", linewidth=1.1)
    if trace.warm_up:
        ax.axvspan(trace.start, trace.start + trace.warm_up, color="0.92", zorder=0)
    if lines:
        labels = [f" {literal(name)}" for name in names]  # a leading _ would hide one
        ax.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    ax.set(xlabel="time", ylabel="waiting")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _steps(
    log: pd.DataFrame, start: float, end: float
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    joined = np.sort(log["requested"].to_numpy())
    left = np.sort(log["started"].fillna(log["ended"]).dropna().to_numpy())
    times = np.unique(np.concatenate([[start, end], joined, left]))
    lengths = joined.searchsorted(times, "right") - left.searchsorted(times, "right")
    return times, lengths


def _thinned(
    times: NDArray[np.float64], lengths: NDArray[np.intp]
) -> tuple[NDArray[np.float64], NDArray[np.intp]]:
    """Keep the highest and lowest point of each stretch, so that no peak is lost."""
    if len(times) <= MOST_POINTS:
        return times, lengths
    kept = {0, len(times) - 1}
    for part in np.array_split(np.arange(len(times)), MOST_POINTS // 2):
        kept |= {part[lengths[part].argmin()], part[lengths[part].argmax()]}
    return times[sorted(kept)], lengths[sorted(kept)]
