"""A trace as an HTML report."""

from __future__ import annotations

from typing import TYPE_CHECKING

from desim.core.io.report import Report
from desim.plots.canvas import new_axes
from desim.plots.page import Page
from desim.plots.queues import queue_lengths
from desim.tracing.warnings import trace_warnings

if TYPE_CHECKING:
    from desim.tracing.trace import Run


def trace_page(run: Run, title: str) -> Page:
    """The flow diagram, the station table and, if there is a log, the queues."""
    report = run.report
    page = Page(title).facts(
        {"arrived": run.entities, "unfinished": run.unfinished, "ended at": run.end}
    )
    for note in report.notes[: len(trace_warnings(run._found))]:
        page.warning(note)
    if not report.rows:
        return page
    page.heading("Flow").graph(run.graph)
    page.heading("Stations").table(Report(report.title, report.rows))
    page.text(
        "These figures are from one run, and another seed would give others. "
        "mean_wait is over the requests that started, and mean_hold over the served. "
        "mean_queue and utilization are averages over time that count every request; "
        "waiting and in_service are counts at the end."
    )
    for note in report.notes[len(trace_warnings(run._found)) :]:
        page.text(note)
    if run._keeps_log:
        page.heading("Queues")
        page.figure(queue_lengths(run, ax=new_axes((10, 3.6), on_screen=False)))
    return page
