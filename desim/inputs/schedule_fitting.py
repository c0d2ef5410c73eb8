"""Arrival schedules from timestamps or from counts."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from desim.core.errors import DependenceWarning, fraction, warn
from desim.core.report import Report, Reported
from desim.core.types import Array
from desim.inputs.distributions import amount, amounts
from desim.inputs.schedules import Schedule
from desim.tables.archives import DataWarning
from desim.tables.numbers import as_numbers, looks_numeric, place
from desim.tables.times import NotADate, as_times, may_be_serials, unit_seconds

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_INTERVALS = 10_000_000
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
    level: float = 0.95,
    dayfirst: bool | None = None,
    timezone: str | None = None,
) -> ScheduleFit:
    """Fit a repeating arrival rate to the times of arrivals, or to counts.

    Args:
        times: Dates in any spelling, time spans, or numbers in ``unit``. With dates,
            the schedule's time 0 is Monday midnight on the local clock.
        counts: The arrivals in the interval that begins at each time. An interval
            with no row is taken as not observed, so list the zeros too.
        period: "day", "week", or a length in ``unit``.
        step: The length of each piece: by default an hour, or the counts' interval.
        unit: The unit of the schedule's times, and of its rates.

    >>> fit = fit_schedule([0, 12, 24, 36], [12, 60, 12, 60], period="day")
    >>> dict(fit.schedule.steps)
    {0: 1.0, 12: 5.0}
    """
    seconds, tail = unit_seconds(unit), (1 - fraction("level", level)) / 2
    if isinstance(period, str):
        period = unit_seconds(period) / seconds
    period = amount("period", period, positive=True)
    clock = _clock(times, seconds, dayfirst, timezone)
    step = None if step is None else amount("step", step, positive=True)
    if counts is None:
        step = step or _default_step(period, 3600 / seconds)
        width = period / _whole(period, step, "period", "step")
        clock, seen = _binned(clock, width, period, 86_400 / seconds)
    else:
        seen = amounts("counts", as_numbers(pd.Series(counts, name="counts")))
        if len(seen) != len(clock):
            raise ValueError(f"there are {len(clock)} times and {len(seen)} counts")
        width = _interval(clock)
        step = step or width
    pieces = _whole(period, step, "period", "step")
    parts = _whole(step, width, "step", "the counts' interval")
    # A date is millions of steps from time 0, so a rounded step would shift it.
    step, width = period / pieces, period / pieces / parts
    slot = np.floor(clock / step + 1e-6).astype(int) % pieces
    totals, rows = np.bincount(slot, seen, pieces), np.bincount(slot, None, pieces)
    if not rows.all():
        raise ValueError(
            f"the data cover {np.count_nonzero(rows)} of the period's {pieces} steps; "
            "shorten period, lengthen step, or list the intervals with no arrivals"
        )
    expected = (totals / rows)[slot]
    dispersion, notes = _dispersion(seen, expected, int((totals > 0).sum()))
    if counts is not None and seen.all() and np.ptp(clock) > width * len(clock):
        notes.append("No count is 0 and intervals are missing: were zeros left out?")
    scale = max(1.0, np.nan_to_num(dispersion))  # quasi-Poisson intervals
    hits, exposure = totals / scale, rows * width / scale
    table = {
        "time": np.arange(pieces) * period / pieces,
        "rate": totals / (rows * width),
        "low": np.nan_to_num(special.gammaincinv(hits, tail)) / exposure,
        "high": special.gammaincinv(hits + 1, 1 - tail) / exposure,
    }
    records = pd.DataFrame(table).assign(arrivals=totals).to_dict("records")
    report = Report(f"Arrival rates, with time in {unit}", records, notes)
    schedule = Schedule(zip(table["time"], table["rate"], strict=True), period=period)
    return ScheduleFit(schedule, report, dispersion)


def _clock(
    times: Any, seconds: float, dayfirst: bool | None, timezone: str | None
) -> Array:
    if np.ndim(times) != 1 or len(times) < 2:
        raise ValueError("times must be a list or a column of at least two times")
    column = pd.Series(times, name=getattr(times, "name", None) or "times")
    if column.dtype.kind == "m":
        return as_numbers(column / pd.Timedelta(seconds=seconds))
    numeric = column.dtype.kind in "iuf"
    if not (numeric or looks_numeric(column.iloc[:50].astype("string"))):
        return _since_monday(column, seconds, dayfirst, timezone)
    numbers = as_numbers(column)
    if not numeric or numbers.min() > _LEAST_STAMP:
        with contextlib.suppress(NotADate):
            return _since_monday(column, seconds, dayfirst, timezone)
    if may_be_serials(numbers):
        warn(
            "the times were read as a clock's; if they are spreadsheet dates, pass "
            "pandas.to_datetime(times, unit='D', origin='1899-12-30')",
            DataWarning,
        )
    return numbers


def _since_monday(
    column: pd.Series, seconds: float, dayfirst: bool | None, timezone: str | None
) -> Array:
    (dates,) = as_times([column], dayfirst=dayfirst, timezone=timezone)
    if dates.hasnans:
        raise ValueError(f"{place(column, dates.isna())}; remove that row")
    since_monday = dates.tz_localize(None) - pd.Timestamp("1970-01-05")
    return np.asarray(since_monday / pd.Timedelta(seconds=seconds))


def _default_step(period: float, hour: float) -> float:
    return hour if period >= 4 * hour and _divides(hour, period) else period / 24


def _binned(
    clock: Array, step: float, period: float, day: float
) -> tuple[Array, Array]:
    """Count arrivals in steps, over whole days or whole periods."""
    # Arrivals that stop at closing time say that the rest of the day had none.
    block = day if _divides(day, period) and _divides(step, day) else period
    first = np.floor(clock.min() / block) * block
    size = round((np.floor(clock.max() / block) * block + block - first) / step)
    if size > MAX_INTERVALS:
        raise ValueError(f"the times span over {MAX_INTERVALS:,} steps; lengthen step")
    slots = np.minimum(((clock - first) / step + 1e-9).astype(int), size - 1)
    seen, at = np.bincount(slots, None, size).astype(float), np.arange(size)
    phase = at % max(round(period / step), 1)
    usual = (np.bincount(phase, seen) / np.bincount(phase))[phase]
    # But a silence at either end that is too long for chance was not observed.
    keep = np.ones(size, bool)
    for silent in (at < slots.min(), at > slots.max()):
        keep &= ~(silent & (usual[silent].sum() > 5))
    return (first + at * step)[keep], seen[keep]


def _interval(clock: Array) -> float:
    gaps = np.diff(np.sort(clock))
    rounded, often = np.unique(np.round(gaps, 7), return_counts=True)
    usual = rounded[often.argmax()]
    if usual == 0:
        raise ValueError("times repeats itself; add up the counts of each time first")
    return float(gaps[np.round(gaps, 7) == usual].mean())


def _divides(part: float, total: float) -> bool:
    """Whether ``total`` is a whole multiple of ``part``, but for rounding."""
    count = round(total / part)
    return abs(total / part - count) <= 1e-4 * count


def _whole(total: float, part: float, total_name: str, part_name: str) -> int:
    count = round(total / part)
    if not 1 <= count <= 100_000 or not _divides(part, total):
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
