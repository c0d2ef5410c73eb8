"""Plot a twin's forecast and cycle times, and build its HTML report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from desim.plots.canvas import new_axes
from desim.plots.page import Page

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from desim.core.io.report import Report
    from desim.twin.forecasting.forecast import Forecast
    from desim.twin.log.log import Log
    from desim.twin.model import Twin

_MOST_DRAWN = 60


def plot_forecast(forecast: Forecast, *, ax: Axes | None = None) -> Axes:
    """The cases under way over time, with the prediction interval."""
    ax = ax or new_axes((8, 3.4))
    path = forecast.in_system.tz_localize(None)
    (line,) = ax.plot(path.index, path["mean"])
    ax.fill_between(
        path.index, path["low"], path["high"], color=line.get_color(), alpha=0.2, lw=0
    )
    locator = AutoDateLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    ax.set_ylabel("cases under way")
    ax.update_datalim([(ax.dataLim.x0, 0)])
    ax.autoscale_view()
    return ax


def plot_cycle_times(times: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """The distribution function of each set of cycle times."""
    ax = ax or new_axes((8, 3.4))
    shares = np.linspace(0, 0.995, 200)
    for label, values in times.items():
        if np.size(values):
            ax.plot(np.quantile(np.asarray(values), shares), shares, label=label)
    ax.set(xlabel="cycle time, hours", ylabel="share of cases", ylim=(0, 1))
    if ax.lines:
        ax.legend(frameon=False)
    return ax


def twin_page(
    title: str,
    log: Log,
    twin: Twin,
    forecast: Forecast | None,
    checks: Sequence[Report],
    times: Mapping[str, ArrayLike],
    warnings: Sequence[str],
) -> Page:
    """The page of ``desim twin``."""
    page = Page(title).facts(
        {
            "cases": f"{len(log.cases):,}",
            "activities": len(twin.activities),
            "staff pools": len(twin.pools),
            "mean cycle time, hours": float(log.cycle_times.mean()),
            "under way at the end": len(forecast.cases)
            if forecast
            else log.problems["open cases"],
        }
    )
    for warning in warnings:
        page.warning(warning)
    page.heading("The process")
    if len(twin.activities) <= _MOST_DRAWN:
        page.graph(twin.as_graph())
    page.table(twin.report)
    page.heading("Does it predict?")
    if checks:
        page.text(
            "A twin of the earlier cases alone is tested here on the later ones. "
            "The twin above, and the forecast, use the whole log."
        )
        page.figure(plot_cycle_times(times, ax=new_axes((8, 3.4), on_screen=False)))
    else:
        page.text("The log has too few cases to hold any back for a test.")
    for check in checks:
        page.table(check)
    if forecast:
        page.heading("What comes next")
        page.figure(plot_forecast(forecast, ax=new_axes((8, 3.4), on_screen=False)))
        page.table(forecast.report)
    if forecast and len(forecast.cases):
        page.text("The cases under way, and the hours that remain for each:")
        page.table(forecast.state.cases.join(forecast.cases, on="case"))
    return page.heading("The log").table(log.report)
