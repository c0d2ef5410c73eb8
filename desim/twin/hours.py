"""A twin's weekly schedules: working hours such as "Mon-Fri 8-17", and arrival rates.

Times are hours from a Monday midnight.
"""

from __future__ import annotations

import functools
import itertools
import math
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.inputs.distributions import amount
from desim.inputs.schedules import Schedule, check_rates

WEEK = 168.0
ALWAYS = "always"
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]

_DAY = f"({'|'.join(DAYS)})[a-z]*"
_TIME = r"(\d\d?)(?::([0-5]\d))?"
_SHIFT = re.compile(
    rf"{_DAY}(?: *- *{_DAY})? +{_TIME} *- *{_TIME}(?: +at +(\d+) *%)?( +on call)?",
    re.IGNORECASE,
)


def weekly(levels: NDArray[Any]) -> Schedule:
    """A weekly schedule from the levels of equal slots, the first at Monday 00:00."""
    values = levels.astype(float)
    changes = np.flatnonzero(np.append(True, np.diff(values) != 0))
    starts = changes * WEEK / len(values)
    return Schedule(zip(starts, values[changes], strict=True), period=WEEK)


def from_hour(schedule: Schedule, hour: float) -> Schedule:
    """A repeating schedule, on a clock whose time 0 is the given hour."""
    period = schedule.period or WEEK
    times = np.round((np.array(schedule.times) - hour) % period, 9) % period
    steps = dict(zip(times.tolist(), schedule.values, strict=True))
    return Schedule({0.0: schedule.at(hour)} | steps, period=period)


def arrival_rate(arrivals: Any) -> Schedule | None:
    """A twin's ``arrivals`` as a repeating rate; None if they are given as times."""
    return None if isinstance(arrivals, tuple | np.ndarray) else weekly_rate(arrivals)


def weekly_rate(arrivals: Any) -> Schedule:
    """The same for ``arrivals`` that are not times, as those of a discovered twin."""
    if not isinstance(arrivals, Schedule):
        rate = amount("arrivals, in cases an hour,", arrivals, positive=True)
        return Schedule({0.0: rate}, period=WEEK)
    check_rates(arrivals, "arrivals")
    if not arrivals.period or WEEK % arrivals.period or not any(arrivals.values):
        raise ValueError(
            "arrivals must have a rate above 0, and repeat daily or weekly: "
            "give the Schedule period=24 or period=168"
        )
    return arrivals


@functools.lru_cache(maxsize=256)
def opening_hours(text: str) -> Schedule:
    """1 whenever anyone is on duty, and else 0. Its ``total`` counts the open hours."""
    shares = parse_hours(text).steps
    return Schedule({time: share > 0 for time, share in shares.items()}, period=WEEK)


@functools.lru_cache(maxsize=256)
def servers_on_duty(text: str, size: int | None, *, on_call: bool = True) -> Schedule:
    """How many of a pool's ``size`` servers are on duty; None is an unlimited pool.

    Utilisation is over the hours without those ``on_call``.

    >>> servers_on_duty("Mon 8-12, Mon 12-16 at 50%", 4).values
    (0.0, 4.0, 2.0, 0.0)
    """

    def servers(share: float) -> float:
        if not share:
            return 0
        return math.inf if size is None else max(1, int(size * share + 0.5))

    shares = parse_hours(text, on_call=on_call).steps
    return Schedule({t: servers(share) for t, share in shares.items()}, period=WEEK)


@functools.lru_cache(maxsize=256)
def parse_hours(text: str, *, on_call: bool = True) -> Schedule:
    """The share on duty, from "Mon-Fri 08:00-17:00, Sat 9-13 at 50%".

    A later shift overrides an earlier one. One that ends in "on call" counts only if
    ``on_call``.

    >>> parse_hours("Mon-Fri 8-12, Sun 22:00-02:00 at 50%").total(WEEK)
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
        share = int(found[7] or 100) / 100 * (on_call or not found[8])
        for day in range(first, first + (last - first) % 7 + 1):
            minutes[(1440 * day + span) % len(minutes)] = share
    if not minutes.any():
        raise ValueError(f"the hours {text!r} put nobody on duty")
    return weekly(minutes)


def hours_text(levels: NDArray[Any], regular: Any = True) -> str:
    """Write the levels of a week's equal slots as ``parse_hours`` reads them.

    The slots that are not ``regular`` are on call.

    >>> hours_text(np.array([0, 1, 0] * 5 + [0, 0.5, 0] + [0, 0, 0]))
    'Mon-Fri 08:00-16:00, Sat 08:00-16:00 at 50%'
    """
    if (levels * regular == 1).all():
        return ALWAYS
    on_call = _shifts(levels) if (levels * regular != levels).any() else []
    return ", ".join(
        [f"{each} on call" for each in on_call] + _shifts(levels * regular)
    )


def _shifts(levels: NDArray[Any]) -> list[str]:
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
    return shifts
