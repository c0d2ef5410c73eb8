"""Notes on what a log cannot show, and warnings of trends in it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

from desim.core.estimation.intervals import t_quantile
from desim.core.io.report import cell_text
from desim.core.types import Array
from desim.inputs.schedules import Schedule
from desim.twin.discovery.arrivals import LoggedArrivals, day_of
from desim.twin.hours import WEEK
from desim.twin.log.log import Log, timeline_of
from desim.twin.log.timeline import Timeline

_BATCHES = 8
_LEAST_CASES = 80


def limitations(log: Log, arrivals: LoggedArrivals, rate: Schedule) -> list[str]:
    """Notes on what a twin of this log cannot know. ``rate`` is its arrival rate."""
    line, notes = timeline_of(log), []
    if not log.has_starts:
        notes.append(
            "The log has no start times, so all time between completions is delay. "
            "The twin has no staff, and a what-if on demand gets a wide interval."
        )
    elif not line.resources:
        notes.append(
            "The log names no resources, so each activity has staff of its own, and "
            "only where a queue shows their number. Shared staff cannot be known."
        )
    if line.resolution >= 24:
        notes.append("The log has dates only, so working hours cannot be known.")
    if np.ptp(line.arrivals) < WEEK - 24:
        notes.append(
            "The log is shorter than a week; the hours that it does not cover are "
            "taken to be like those that it does."
        )
    if line.is_shifted:
        notes.append(
            "The working day moves by an hour with summer time on this log's clock. "
            "The twin keeps the hours of the latest season."
        )
    counts = np.bincount(line.activity)
    if rare := [a for a, n in zip(line.activities, counts, strict=True) if n < 20]:
        notes.append(f"Seen under 20 times, so known poorly: {', '.join(rare[:10])}.")
    if line.open_cases.mean() > 0.2:
        notes.append(
            f"{line.open_cases.mean():.0%} of the cases are open, so the longest waits "
            "are estimated from how long those have waited so far."
        )
    clock = rate.total(arrivals.times)
    late = int((clock > (clock[0] + clock[-1]) / 2).sum())
    growth = late / (len(clock) - late) - 1
    is_clear = abs(2 * late - len(clock)) > 3 * np.sqrt(len(clock))
    if is_clear and abs(growth) > 0.1 and not arrivals.is_by_end:
        notes.append(
            f"Arrivals differ by {growth:+.0%} between the log's halves. The twin has "
            "their mean, and a forecast takes the recent level."
        )
    return notes


class Trend(NamedTuple):
    """A change of cycle times: the latest over their mean less 1, and in words."""

    change: float
    warning: str


def unsteadiness(line: Timeline, ready: Array, *, by_end: bool) -> Trend | None:
    """Whether cycle times rose or fell by far more than their noise.

    The log's end hides the longest cycle times of its last cases. So all are capped,
    and only cases that were watched for as long as the cap are compared. Cases that
    were chosen ``by_end`` are compared in the order of their ends.
    """
    began, ended = line.start[line.is_first], np.minimum(line.case_ends, line.now)
    cap = min(np.quantile(ended - began, 0.99), (line.now - began.min()) / 3)
    cycle = np.minimum(ended - began, cap)
    moment = line.case_ends if by_end else began
    order = np.argsort(moment)
    order = order[moment[order] <= line.now - cap * (not by_end)]
    if len(order) < _LEAST_CASES:
        return None
    batches = np.array_split(order, _BATCHES)
    means = np.array([cycle[batch].mean() for batch in batches])
    is_short = np.ptp(began[order]) < 2 * WEEK
    if not means.min() > 0 or not _has_trend(np.log(means), is_short):
        return None
    first, last = (float(f"{mean:.2g}") for mean in means[[0, -1]])
    sign = 1 if last > first else -1
    wait = np.nan_to_num(line.start - ready).clip(0)
    totals = []
    for batch in (batches[0], batches[-1]):
        rows = np.isin(line.case, batch)
        totals.append(
            np.bincount(line.activity[rows], wait[rows], len(line.activities))
            / len(batch)
        )
    shift = sign * (totals[1] - totals[0])
    where = ""
    if shift.max() > abs(last - first) / 4:
        where = f", most of all in the wait for {line.activities[shift.argmax()]!r}"
    return Trend(
        float(means[-1] / means.mean() - 1),
        f"the log is not steady: cycle times {'rose' if sign > 0 else 'fell'} from "
        f"about {cell_text(first)} hours to {cell_text(last)} for the cases since "
        f"{day_of(line, moment[batches[-1][0]])}{where}. The twin's intervals "
        "include the latest level; for narrower ones, discover it from the recent "
        "cases, log.split(moment)[1]",
    )


def _has_trend(logs: Array, is_short: bool) -> bool:
    """Whether log batch means show a trend of a half, or a last batch that doubles."""
    n = len(logs)
    trend = stats.linregress(np.linspace(-0.5, 0.5, n), logs)
    critical = t_quantile(n - 1, 0.99)  # both tests have n - 2 degrees of freedom
    if is_short:  # a busy day or a weekend would pass for less, so ask for a tripling
        return bool(trend.slope > max(math.log(3), critical * trend.stderr))
    if abs(trend.slope) > max(math.log(1.5), critical * trend.stderr):
        return True
    jump = logs[-1] - logs[:-1].mean()
    error = logs[:-1].std(ddof=1) * math.sqrt(n / (n - 1))
    return bool(abs(jump) > max(math.log(2), critical * error))
