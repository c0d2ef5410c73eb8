"""Working hours: a weekly pattern that a person can read and write."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

WEEK = 168.0
ALWAYS = "always"
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]

_DAY = f"({'|'.join(DAYS)})[a-z]*"
_TIME = r"(\d\d?)(?::([0-5]\d))?"
_SHIFT = re.compile(
    rf"{_DAY}(?: *- *{_DAY})? +{_TIME} *- *{_TIME}(?: +at +(\d+) *%)?", re.IGNORECASE
)


class Week:
    """A step function that repeats every week, and the clock that it drives.

    Times are hours from a Monday midnight. ``worked`` counts the level's integral.
    """

    def __init__(self, edges: NDArray[np.float64], levels: NDArray[np.float64]) -> None:
        new = np.append(True, np.diff(levels) != 0)
        self.edges = np.append(edges[new], WEEK)
        self.levels = levels[new]
        self._sums = np.append(0, np.cumsum(self.levels * np.diff(self.edges)))
        self._edge_list = self.edges.tolist()

    @classmethod
    def of_slots(cls, levels: NDArray[Any]) -> Week:
        """From the levels of equal slots, the first at Monday midnight."""
        return cls(np.arange(len(levels)) * WEEK / len(levels), levels.astype(float))

    @functools.cached_property
    def open(self) -> Week:
        """The same week, with level 1 whenever anyone is on duty."""
        return Week(self.edges[:-1], (self.levels > 0).astype(float))

    def piece(self, time: float) -> tuple[float, float]:
        """The level at a time, and when it next changes."""
        if len(self.levels) == 1:
            return float(self.levels[0]), math.inf
        weeks, rest = divmod(time + 1e-9, WEEK)  # a timer may fire a hair early
        at = bisect.bisect_right(self._edge_list, rest)
        return float(self.levels[at - 1]), weeks * WEEK + self._edge_list[at]

    def at(self, times: Any) -> Any:
        """The levels at many times."""
        return self.levels[np.searchsorted(self.edges, times % WEEK, "right") - 1]

    def worked(self, times: Any) -> Any:
        """The integral of the level from time 0."""
        weeks, rest = np.divmod(times, WEEK)
        return weeks * self._sums[-1] + np.interp(rest, self.edges, self._sums)

    def when(self, worked: Any) -> Any:
        """The time at which the integral goes past each amount."""
        weeks, rest = np.divmod(worked, self._sums[-1])
        at = np.searchsorted(self._sums, rest, "right") - 1
        return weeks * WEEK + self.edges[at] + (rest - self._sums[at]) / self.levels[at]


@functools.lru_cache(maxsize=256)
def parse_hours(text: str) -> Week:
    """Read "Mon-Fri 08:00-17:00, Sat 9-13 at 50%". A later shift overrides.

    >>> float(parse_hours("Mon-Fri 8-12, Sun 22:00-02:00 at 50%").worked(WEEK))
    22.0
    """
    minutes = np.zeros(7 * 1440)
    shifts = ["Mon-Sun 0-24"] if text.strip() == ALWAYS else re.split("[,;]", text)
    for shift in shifts:
        found = _SHIFT.fullmatch(shift.strip())
        if not found or max(int(found[3]), int(found[5])) > 24:
            raise ValueError(
                f"the hours {shift.strip()!r} cannot be read; write 'always', or "
                "shifts like 'Mon-Fri 08:00-17:00, Sat 09:00-13:00 at 50%'"
            )
        first, last = (DAYS.index(d.title()) for d in (found[1], found[2] or found[1]))
        opens, closes = (60 * int(found[k]) + int(found[k + 1] or 0) for k in (3, 5))
        span = np.arange(opens, closes + 1440 * (closes <= opens))
        for day in range(first, first + (last - first) % 7 + 1):
            minutes[(1440 * day + span) % len(minutes)] = int(found[7] or 100) / 100
    if not minutes.any():
        raise ValueError(f"the hours {text!r} put nobody on duty")
    return Week.of_slots(minutes)


def hours_text(levels: NDArray[Any]) -> str:
    """Write the levels of a week's equal slots as ``parse_hours`` reads them.

    >>> hours_text(np.array([0, 1, 0] * 5 + [0, 0.5, 0] + [0, 0, 0]))
    'Mon-Fri 08:00-16:00, Sat 08:00-16:00 at 50%'
    """
    if (levels == 1).all():
        return ALWAYS
    by_day = levels.reshape(7, -1).tolist()
    shifts = []
    for pattern, run in itertools.groupby(range(7), by_day.__getitem__):
        days = [DAYS[day] for day in run]
        name = days[0] if len(days) == 1 else f"{days[0]}-{days[-1]}"
        minute = 0
        for level, slots in itertools.groupby(pattern):
            opens, minute = minute, minute + len(list(slots)) * 1440 // len(pattern)
            span = "-".join(f"{m // 60:02}:{m % 60:02}" for m in (opens, minute))
            if level:
                shifts.append(f"{name} {span}" + f" at {level:.0%}" * (level != 1))
    return ", ".join(shifts)
