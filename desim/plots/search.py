"""Pictures of a search: its progress, and cost against performance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from desim.core.estimate import shifted
from desim.core.statistics import Statistic, as_statistic
from desim.plots.canvas import literal, new_axes

if TYPE_CHECKING:
    from desim.optimize.result import Result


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
    be any constraint's. The frontier is of the search's own scores, so on a simulator
    it flatters. The chosen design is drawn with its estimate.
    """
    goal = result._goal
    if goal.cost is None:
        raise ValueError("a frontier needs a search with cost=")
    chosen = goal.statistics[0] if statistic is None else as_statistic(statistic)
    if chosen not in goal.statistics:
        known = ", ".join(map(str, goal.statistics))
        raise ValueError(f"the search did not estimate the {chosen}, only: {known}")
    cost, index = goal.cost_of(result.params), goal.statistics.index(chosen)
    limit = index - (goal.statistic is not None)
    if limit < 0:
        sign, estimate = goal.sign, shifted(result.estimate, -goal.sign * cost)
    else:
        sign, estimate = -goal.senses[limit], result.constraints[limit]
    costs, values = result._history.by_design(index)
    order = np.lexsort((sign * values, costs))
    record = np.minimum.accumulate(np.append(np.inf, sign * values[order]))[:-1]
    front = order[sign * values[order] < record]

    ax = new_axes() if ax is None else ax
    ax.scatter(costs, values, s=10, color="0.75", label="designs", rasterized=True)
    ax.step(costs[front], values[front], ".-", where="post", label="frontier")
    _mark(ax, cost, estimate, "C3", label="chosen")
    for constraint in goal.constraints:
        if constraint.statistic == chosen:
            ax.axhline(constraint.bound, color="0.3", linestyle="--", linewidth=1)
    ax.set(xlabel="cost", ylabel=literal(chosen))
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
