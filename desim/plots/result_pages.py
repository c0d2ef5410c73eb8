"""The pages of a comparison, a validation, an optimum and a front."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from desim.core.estimation.estimate import Estimate
from desim.core.io.report import Report
from desim.plots.canvas import new_axes
from desim.plots.differences import comparison
from desim.plots.page import Page
from desim.plots.search import frontier, progress
from desim.plots.validation import draw_check, panel_count

if TYPE_CHECKING:
    from desim.analysis.comparison import Comparison
    from desim.optimize.front.result import Front
    from desim.optimize.result import Result

MOST_DRAWN = 60  # differences in one picture


def comparison_page(result: Comparison, title: str) -> Page:
    """Each scenario's estimate, and the differences with their verdicts."""
    page = Page(title).facts(
        {
            "may be the lowest": ", ".join(result.best()),
            "may be the highest": ", ".join(result.best(maximize=True)),
        }
    )
    rows = [
        {"scenario": name, **_ends(result.estimates[i])}
        for i, name in enumerate(result.names)
    ]
    source = "simulation" if np.any(result.estimates.n) else "a surrogate"
    caption = f"The {result.statistic} by {source}, with {_level(result.estimates)}"
    page.heading("Scenarios").table(Report(caption, rows)).heading("Differences")
    if len(result.pairs) <= MOST_DRAWN:
        page.figure(comparison(result, ax=_axes(6.4, 1.2 + 0.3 * len(result.pairs))))
    page.text("A difference is clear if its interval does not include zero.")
    return page.table(result.report)


def validation_page(
    verdict: str, report: Report, checks: Sequence[Any], title: str
) -> Page:
    """The verdict of ``surrogate.validate``, its figures, and each statistic's plots."""
    page = Page(title).facts({"verdict": verdict})
    *notes, conclusion = report.notes
    (page.text if verdict == "trusted" else page.warning)(conclusion)
    page.table(Report(report.title, report.rows, notes))
    for check in checks:
        panels = [_axes(4, 3.7) for _ in range(panel_count(check))]
        draw_check(check, panels)
        page.heading(f"The {check.statistic}").figure(*panels)
    return page


def optimum_page(result: Result, title: str) -> Page:
    """The chosen design, its estimates, and how the search came to it."""
    page = Page(title)
    if not result.feasible:
        page.warning("No design was shown to be feasible. This is the nearest.")
    if not result.confirmed:
        page.warning("These estimates were not confirmed by fresh runs.")
    page.facts(result.to_dict()["params"]).heading("Estimates")
    report = result.report
    caption = f"The objective is {result.objective}. With {_level(result.estimate)}"
    page.table(Report(caption, report.rows, report.notes))
    figures = [progress(result, ax=_axes(5.6, 3.8))]
    if result.history["cost"].any():
        figures.append(frontier(result, ax=_axes(5.6, 3.8)))
    page.heading("The search").figure(*figures)
    return page.text(
        "The search's own scores are optimistic. The point with a bar is the estimate."
    )


def front_page(front: Front, title: str) -> Page:
    """The best trade-offs as a picture and a table, and the designs that fell short."""
    page, report = Page(title), front.report
    notes = list(report.notes)
    if not front.feasible:
        page.warning(notes.pop(0))
    if not front.confirmed:
        page.warning("These estimates were not confirmed by fresh runs.")
    page.facts(
        {"designs on the front": len(report.rows), "designs scored": len(front.seen)}
    )
    page.figure(frontier(front, ax=_axes(6.4, 4.4)))
    page.text("The small marks are the search's own scores, which are rough.")
    if front.feasible:
        page.heading("The front").text(
            "Each of these designs is a choice: no other was found that is as good on "
            "every count and better on one."
        )
        page.table(Report(report.title, report.rows, notes))
    if len(rejected := front.rejected):
        page.heading("Tested and rejected").table(rejected)
    return page


def _axes(width: float, height: float) -> Axes:
    return new_axes((width, height), on_screen=False)


def _ends(estimate: Estimate) -> dict[str, float]:
    return {"value": estimate.value, "low": estimate.low, "high": estimate.high}


def _level(estimate: Estimate) -> str:
    return f"{estimate.level * 100:g}% intervals"
