"""Pictures of a search: its progress, and cost against performance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from desim.core.statistics import Statistic
from desim.plots.canvas import literal, new_axes

if TYPE_CHECKING:
    from desim.optimize.result import Result

_BREAKS = "designs that break another constraint"


def progress(results: Result | Mapping[str, Result], *, ax: Axes | None = None) -> Axes:
    """The leading design's score against what was spent, for one search or several.

    The line is what the search believed, which is optimistic. The point with a bar
    at its end is the result's estimate.
    """
    named = results if isinstance(results, Mapping) else {results.method: results}
    if not named:
        raise ValueError("there are no results to plot")
    ax = new_axes() if ax is None else ax
    queried = all(result.evaluations for result in named.values())
    spent = "evaluations" if queried else "replications"
    for name, result in named.items():
        history = result.history
        label = literal(name)
        (line,) = ax.step(history[spent], history["best"], where="post", label=label)
        _mark(ax, getattr(result, spent), result.estimate, line.get_color())
    ax.set(xlabel=spent, ylabel="objective, with the cost")
    ax.legend(frameon=False)
    return ax


def frontier(
    result: Result, statistic: str | Statistic | None = None, *, ax: Axes | None = None
) -> Axes:
    """The designs that a search saw, by cost and by a statistic, and the best of them.

    The statistic is the objective's by default, or else the first constraint's; it may
    be any constraint's. Designs that break a constraint on another statistic are marked,
    and are not on the frontier. The points are the search's own scores, which on a
    simulator are optimistic. The chosen design is drawn with its estimate.
    """
    seen = result.trade_offs(statistic)
    ax = new_axes() if ax is None else ax
    for shown, style in (
        (seen.allowed, {"color": "0.75", "label": "designs"}),
        (~seen.allowed, {"color": "C1", "marker": "x", "label": _BREAKS}),
    ):
        if shown.any():
            x, y = seen.costs[shown], seen.values[shown]
            ax.scatter(x, y, s=10, rasterized=True, **style)  # type: ignore[arg-type]
    costs, values = seen.costs[seen.frontier], seen.values[seen.frontier]
    ax.step(costs, values, ".-", color="C0", where="post", label="frontier")
    _mark(ax, seen.chosen_cost, seen.chosen, "C3", label="chosen")
    for bound in seen.bounds:
        ax.axhline(bound, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="cost", ylabel=literal(seen.statistic))
    ax.legend(frameon=False)
    return ax


def _mark(
    ax: Axes, x: float, estimate: Any, color: Any, label: str | None = None
) -> None:
    arms = np.array([[estimate.value - estimate.low], [estimate.high - estimate.value]])
    arms = np.where(np.isfinite(arms), np.abs(arms), 0.0)
    ax.errorbar(
        x, estimate.value, arms, fmt="o", color=color, capsize=3, label=label, zorder=3
    )
