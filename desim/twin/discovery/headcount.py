"""Counting staff who have no names, from times that may be rounded."""

from __future__ import annotations

import functools

import numpy as np

from desim.core.types import Array
from desim.twin.hours import WEEK
from desim.twin.log.timeline import Codes, Mask, groups

_FEWEST = 8  # waits, to count the staff by
_LAG = 0.25  # see is_even; lengths that were rounded down give 0.3, and up -0.3


class Headcount:
    """The number at work in a pool whose times are rounded to ``step``.

    A time that is a sum of rounded lengths makes jobs overlap that did not. It opens as
    many gaps, so the mean number at work while others wait is still the staff.
    """

    def __init__(self, ready: Array, start: Array, end: Array, step: float) -> None:
        self._start, self._step = start, step
        self._starts, self._ends = np.sort(start), np.sort(end)
        self._wait = np.where(np.isfinite(ready), start - ready, 0)
        self._length = float(np.median(end - start))
        self._least = self._at_work(start, step)

    def at_starts(self) -> tuple[Codes, Mask]:
        """The number at work at each start, and which starts surely came from a queue.

        A count is moved to the staff of its hour as far as rounding explains.
        """
        busy, staff = self._at_work(self._start), self._staff[hour_of(self._start)]
        queued = (self._wait > self._step / 2) & (staff > 0)
        queued &= staff <= self._at_work(self._start, -self._step)
        busy = np.minimum(busy, np.where(staff > 0, staff, staff.max() or busy))
        return np.where(queued, staff, busy).clip(self._least), queued

    def doubt(self, size: int) -> float:
        """The relative error that rounding leaves in a size; 0 if it leaves none."""
        counts = [self._least, self._at_work(self._start)]
        least, seen = np.quantile(counts, 0.99, axis=1, method="higher")
        if not self._staff.any():  # a wait may have ended at another's end by chance
            return float(least < size)
        # Lengths that were all rounded one way shift the count by half a step a job.
        is_immaterial = size * self._step < 0.8 * self._length
        return 0.0 if seen <= size or is_immaterial or self.is_even() else 1 / size

    def _at_work(self, times: Array, slack: float = 0.0) -> Codes:
        """The jobs under way at some times, if each is ``slack`` shorter at both ends."""
        begun = np.searchsorted(self._starts, times - slack + 1e-7)
        return begun - np.searchsorted(self._ends, times + slack + 1e-7)

    @functools.cached_property
    def _staff(self) -> Codes:
        """For each hour, the number at work in the longer waits; 0 if it is not steady."""
        step, wait = self._step, self._wait
        is_long = wait > max(np.median(wait), step / 2)
        moments = (self._start - np.outer([0.1, 0.3, 0.5], wait))[:, is_long]
        counts = self._at_work(moments)
        # The variance that comes of rounding the starts and ends near a moment.
        noise = (self._at_work(moments, -step) - self._at_work(moments, step)) / 6 + 0.1

        def level(rows: Codes) -> int:
            own = counts[:, rows]
            is_steady = len(rows) >= _FEWEST and own.var() < noise[:, rows].mean()
            return round(own.mean()) * is_steady

        usual = level(np.arange(is_long.sum())) if is_long.any() else 0
        staff = np.full(48, usual)
        for hour, rows in groups(hour_of(self._start[is_long])):
            seen = len(np.unique(moments[:, rows] // (2 * step)))
            error = np.sqrt(noise[:, rows].mean() / seen)
            if not usual or abs(counts[:, rows].mean() - usual) > 0.5 + 2 * error:
                staff[hour] = level(rows)
        return staff

    def is_even(self) -> bool:
        """Whether a queue's starts clearly come as often a step before an end as after."""
        ready, step = np.sort(self._start - self._wait), self._step
        times = np.unique(np.append(self._starts, self._ends).round(6))
        came = np.searchsorted(ready, times - 1.5 * step)
        times = times[came > np.searchsorted(self._starts, times + step / 2)]

        def count(moments: Array, at: Array) -> Codes:
            low, high = np.searchsorted(moments, [at - step / 2, at + step / 2])
            return np.asarray(high - low)

        before, ends, after = (count(self._ends, times + k * step) for k in (-1, 0, 1))
        lags = (count(self._starts, times) - ends) * (before - after)
        lag, error = abs(lags.sum()), np.linalg.norm(lags)
        return bool(lag <= 2 * error < _LAG * ends.sum() - lag and ends.sum() >= 50)


def hour_of(times: Array) -> Codes:
    """The hour of the day, plus 24 at a weekend."""
    hours = np.floor(times + 1e-6).astype(int)
    return np.asarray(hours % 24 + 24 * (hours % WEEK >= 120))
