"""Fit an arrival schedule to timestamps or to counts."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from desim.core.errors import DependenceWarning, fraction, warn
from desim.core.io.report import Report, Reported
from desim.core.types import Array
from desim.inputs.binning import binned, divides, interval_of, with_zeros
from desim.inputs.distributions import amount, amounts
from desim.inputs.schedules import Schedule
from desim.tables.durations import (
    as_seconds,
    check_elapsed,
    holds_durations,
    unit_seconds,
)
from desim.tables.numbers import as_numbers, looks_numeric, place
from desim.tables.times import NotADate, as_times, may_be_serials, serial_dates
from desim.tables.warnings import DataWarning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SERIAL_DAYS = 3660  # numbers that span more are not taken for spreadsheet dates
_MONDAY = pd.Timestamp("1970-01-05")
_LEAST_STAMP = 1e7  # Unix times and dates such as 20240131 are above this


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ScheduleFit(Reported):
    """A fitted arrival schedule.

    Attributes:
        schedule: The rates, to pass as a model's arrivals.
        report: Each step's rate, with its interval.
        dispersion: The variance of the counts over what a Poisson process has.
    """

    schedule: Schedule
    report: Report
    dispersion: float

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The rate over one period, with its interval."""
        from desim.plots.inputs import plot_schedule

        return plot_schedule(self, ax=ax)


def fit_schedule(
    times: ArrayLike,
    counts: ArrayLike | None = None,
    *,
    period: float | str = "week",
    step: float | None = None,
    unit: str = "hours",
    missing: str | None = None,
    level: float = 0.95,
    dayfirst: bool | None = None,
    timezone: str | None = None,
) -> ScheduleFit:
    """Fit a repeating arrival rate to the times of arrivals, or to counts.

    Args:
        times: Dates in any spelling, time spans, or numbers in ``unit``. With dates,
            the schedule's time 0 is Monday midnight on the local clock.
        counts: The arrivals in the interval that begins at each time. A Series of
            counts that is indexed by dates, as from ``value_counts``, serves as both.
        period: "day", "week", or a length in ``unit``.
        step: The length of each piece: by default an hour, or the counts' interval.
        unit: The unit of the schedule's times, and of its rates.
        missing: What an interval with no count means: "zero" or "unobserved". By
            default it is unobserved if any zero is listed. Otherwise it is zero,
            unless it lies in a gap that is too long for chance.

    >>> fit = fit_schedule([0, 12, 24, 36], [12, 60, 12, 60], period="day")
    >>> dict(fit.schedule.steps)
    {0: 1.0, 12: 5.0}
    """
    seconds, tail = unit_seconds(unit), (1 - fraction("level", level)) / 2
    if isinstance(period, str):
        period = unit_seconds(period) / seconds
    period = amount("period", period, positive=True)
    if missing not in (None, "zero", "unobserved"):
        raise ValueError(f"missing is {missing!r}; pass 'zero' or 'unobserved'")
    if counts is None and isinstance(times, pd.Series) and _is_tally(times):
        times, counts = times.index, times
    clock = _clock(times, seconds, dayfirst, timezone)
    step = None if step is None else amount("step", step, positive=True)
    if counts is None:
        step = step or _default_step(period, 3600 / seconds)
        width = period / _whole(period, step, "period", "step")
        clock, seen = binned(clock, None, width, period, 86_400 / seconds)
    else:
        seen = amounts("counts", _column(counts, "counts"))
        if len(seen) != len(clock):
            raise ValueError(f"there are {len(clock)} times and {len(seen)} counts")
        width = interval_of(clock, sparse=missing == "zero" or bool(seen.all()))
        step = step or width
    pieces = _whole(period, step, "period", "step")
    parts = _whole(step, width, "step", "the counts' interval")
    # A date is millions of steps from time 0, so a rounded step would shift it.
    step, width = period / pieces, period / pieces / parts
    notes: list[str] = []
    if counts is not None:
        day = 86_400 / seconds
        clock, seen, notes = with_zeros(clock, seen, width, period, day, missing)
    slot = np.floor(clock / step + 1e-6).astype(int) % pieces
    totals, rows = np.bincount(slot, seen, pieces), np.bincount(slot, None, pieces)
    if not rows.all():
        raise ValueError(
            f"the data cover {np.count_nonzero(rows)} of the period's {pieces} steps; "
            "shorten period, lengthen step, or list the intervals with no arrivals"
        )
    expected = (totals / rows)[slot]
    dispersion, remarks = _dispersion(seen, expected, int((totals > 0).sum()))
    scale = max(1.0, np.nan_to_num(dispersion))  # quasi-Poisson intervals
    hits, exposure = totals / scale, rows * width / scale
    table = {
        "time": np.arange(pieces) * period / pieces,
        "rate": totals / (rows * width),
        "low": np.nan_to_num(special.gammaincinv(hits, tail)) / exposure,
        "high": special.gammaincinv(hits + 1, 1 - tail) / exposure,
    }
    records = pd.DataFrame(table).assign(arrivals=totals).to_dict("records")
    report = Report(f"Arrival rates, with time in {unit}", records, notes + remarks)
    schedule = Schedule(zip(table["time"], table["rate"], strict=True), period=period)
    return ScheduleFit(schedule, report, dispersion)


def _is_tally(column: pd.Series) -> bool:
    """Whether a column holds whole numbers that are indexed by dates."""
    if not isinstance(column.index, pd.DatetimeIndex) or column.dtype.kind not in "iuf":
        return False
    return bool(column.max() < _LEAST_STAMP and not (column % 1).any())


def _column(values: Any, name: str) -> pd.Series:
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    return column.rename(name) if column.name is None else column


def _clock(
    times: Any, seconds: float, dayfirst: bool | None, timezone: str | None
) -> Array:
    if np.ndim(times) != 1 or len(times) < 2:
        raise ValueError("times must be a list or a column of at least two times")
    column = _column(times, "times")
    if holds_durations(column):
        check_elapsed([column])
        elapsed = as_seconds(column) / seconds
        return as_numbers(pd.Series(elapsed, column.index, name=column.name))
    numeric = column.dtype.kind in "iuf"
    if not (numeric or looks_numeric(column.iloc[:50].astype("string"))):
        return _since_monday(column, seconds, dayfirst, timezone)
    numbers = as_numbers(column)
    if may_be_serials(numbers):
        if np.ptp(numbers) <= _MOST_SERIAL_DAYS:
            return _from_serials(numbers, seconds)
        warn(
            "the times were read as plain numbers; if they are spreadsheet dates, pass "
            "pandas.to_datetime(times, unit='D', origin='1899-12-30')",
            DataWarning,
        )
    elif not numeric or numbers.min() > _LEAST_STAMP:
        with contextlib.suppress(NotADate):
            return _since_monday(column, seconds, dayfirst, timezone)
    return numbers


def _from_serials(days: Array, seconds: float) -> Array:
    dates = pd.DatetimeIndex(serial_dates(days))
    warn(
        f"the times were read as spreadsheet dates, from {dates.min():%Y-%m-%d}; if "
        "they count a unit of time, pass pandas.to_timedelta(times, unit)",
        DataWarning,
    )
    return np.asarray((dates - _MONDAY) / pd.Timedelta(seconds=seconds))


def _since_monday(
    column: pd.Series, seconds: float, dayfirst: bool | None, timezone: str | None
) -> Array:
    (dates,) = as_times([column], dayfirst=dayfirst, timezone=timezone)
    if dates.hasnans:
        raise ValueError(f"{place(column, dates.isna())}; remove that row")
    since_monday = dates.tz_localize(None) - _MONDAY
    return np.asarray(since_monday / pd.Timedelta(seconds=seconds))


def _default_step(period: float, hour: float) -> float:
    return hour if period >= 4 * hour and divides(hour, period) else period / 24


def _whole(total: float, part: float, total_name: str, part_name: str) -> int:
    count = round(total / part)
    if not 1 <= count <= 100_000 or not divides(part, total):
        raise ValueError(
            f"{total_name} ({total:g}) must be 1 to 100,000 whole times "
            f"{part_name} ({part:g})"
        )
    return count


def _dispersion(seen: Array, means: Array, fitted: int) -> tuple[float, list[str]]:
    """Pearson's statistic over its degrees of freedom, and what it implies."""
    live = means > 0
    freedom = int(live.sum()) - fitted
    if freedom < 10:
        return np.nan, ["Too few periods were seen to check for a Poisson process."]
    ratio = float(((seen - means)[live] ** 2 / means[live]).sum() / freedom)
    error = np.sqrt(np.mean(2 + 1 / means[live]) / freedom)
    if abs(ratio - 1) < max(3 * error, 0.1):
        return ratio, []
    message = (
        f"the counts vary {ratio:.2f} times as much as those of a Poisson process, so "
        f"this schedule will {'under' if ratio > 1 else 'over'}state queues; look for "
        "a trend, batches or appointments, or learn the process with surrogate.NIM"
    )
    warn(message, DependenceWarning)
    return ratio, [f"T{message[1:]}."]
