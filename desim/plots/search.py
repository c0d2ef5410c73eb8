"""Pictures of a search: its progress, and cost against performance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from desim.plots.canvas import bar_lengths, literal, mark_unbounded, new_axes

if TYPE_CHECKING:
    from desim.optimize.front.result import Front
    from desim.optimize.problem.expressions import Quantity
    from desim.optimize.result import Result

_BREAKS = "designs that break a constraint"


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
        _draw_estimate(ax, getattr(result, spent), result.estimate, line.get_color())
    ax.set(xlabel=spent, ylabel="objective, with the cost")
    ax.legend(frameon=False)
    return ax


def frontier(
    result: Result | Front,
    statistic: str | Quantity | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The designs that a search saw, and the best trade-offs among the feasible ones.

    Designs that break a constraint are marked, and are never on the frontier. The small
    points are the search's own scores, which on a simulator are rough.

    For ``minimize``, the axes are the cost and a statistic: by default the objective's,
    or else the first constraint's. The chosen design is drawn with its estimate. For
    ``pareto``, they are the first two objectives, and a third is shown by colour.
    """
    if hasattr(result, "trade_offs"):
        seen = result.trade_offs(statistic)
        ax = new_axes() if ax is None else ax
        _draw_scored(ax, seen.costs, seen.values, seen.allowed)
        costs, values = seen.costs[seen.frontier], seen.values[seen.frontier]
        ax.step(costs, values, ".-", color="C0", where="post", label="frontier")
        label = "chosen" if result.feasible else "nearest, not shown to be feasible"
        _draw_estimate(ax, seen.chosen_cost, seen.chosen, "C3", label=label)
        for bound in seen.bounds:
            ax.axhline(bound, color="0.3", linestyle="--", linewidth=1)
        ax.set(xlabel="cost", ylabel=literal(seen.statistic))
    elif statistic is None:
        ax = new_axes() if ax is None else ax
        _draw_front(ax, result)
    else:
        raise ValueError("a front is drawn by its own objectives; leave out statistic")
    ax.legend(frameon=False)
    return ax


def _draw_front(ax: Axes, front: Front) -> None:
    (x, y, *third), seen, best = front.objectives, front.seen, front.designs
    _draw_scored(ax, seen[x], seen[y], seen["feasible"])
    ax.set(xlabel=literal(x), ylabel=literal(y))
    if not len(best):
        return
    bars: dict[str, Any] = {
        f"{axis}err": bar_lengths(best[name], best[f"{name} low"], best[f"{name} high"])
        for axis, name in zip("xy", (x, y), strict=True)
        if f"{name} low" in best
    }
    ax.errorbar(best[x], best[y], fmt="none", ecolor="0.45", elinewidth=1, **bars)
    if third:
        shades = best[third[0]]
        dots = ax.scatter(best[x], best[y], c=shades, zorder=3, label="frontier")
        ax.figure.colorbar(dots, ax=ax, label=literal(third[0]))
    else:
        ax.plot(best[x], best[y], "o-", color="C0", markersize=5, label="frontier")
    # Overloaded designs far behind the front would leave it no room.
    for limit, name in ((ax.set_xlim, x), (ax.set_ylim, y)):
        ends = best.filter(items=[name, f"{name} low", f"{name} high"]).to_numpy(float)
        low, high = np.quantile(ends[np.isfinite(ends)], [0, 1])
        if low < high:
            limit(low - 0.15 * (high - low), high + 0.15 * (high - low))


def _draw_scored(ax: Axes, x: Any, y: Any, allowed: Any) -> None:
    for shown, style in (
        (allowed, {"color": "0.75", "label": "designs"}),
        (~allowed, {"color": "C1", "marker": "x", "label": _BREAKS}),
    ):
        if shown.any():
            ax.scatter(x[shown], y[shown], s=10, rasterized=len(x) > 1000, **style)  # type: ignore[arg-type]


def _draw_estimate(
    ax: Axes, x: float, estimate: Any, color: Any, label: str | None = None
) -> None:
    bars = bar_lengths(estimate.value, estimate.low, estimate.high)
    ax.errorbar(
        x, estimate.value, bars, fmt="o", color=color, capsize=3, label=label, zorder=3
    )
    mark_unbounded(ax, x, estimate)
