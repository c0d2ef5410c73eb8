"""Finding the time zone of some times, from their offsets or from a skipped hour."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from desim.tables.dates import Offsets, Times

# One zone for each common rule of summer time.
_ZONES = {
    "Europe": ["London", "Berlin", "Helsinki"],
    "America": ["New_York", "Chicago", "Denver", "Los_Angeles", "Halifax", "Santiago"],
    "Australia": ["Sydney", "Adelaide"],
    "Pacific": ["Auckland"],
}
_WEEK = 168  # hours
_LONGEST_SPAN = 100 * 52 * _WEEK
# An hour that should have this many times is empty by chance once in 20,000.
_EXPECTED_IN_A_GAP = 10


def zone_with_offsets(instants: Times, offsets: Offsets) -> datetime.tzinfo:
    """A zone whose clocks showed these offsets, so that hours of the day are right."""
    if offsets.min() < offsets.max():
        step = max(1, len(instants) // 2000)
        utc = pd.DatetimeIndex(instants[::step])
        walls = utc + offsets[::step].astype("m8[m]")
        for zone in _zones():
            shown = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
            if (shown == walls).mean() > 0.98:
                return zone
    usual = float(np.quantile(offsets, 0.5, method="lower"))
    return datetime.timezone(datetime.timedelta(minutes=usual))


def zone_with_gap(columns: Sequence[Times]) -> zoneinfo.ZoneInfo | None:
    """A zone that skips an hour in spring which these times, with no offsets, skip too.

    That hour must be empty, though the hours beside it and the same hour of nearby
    weeks are busy. Zones that share a rule cannot be told apart, and need not be.
    """
    hours = np.concatenate([c[~np.isnat(c)].astype("M8[h]") for c in columns]).view(
        "i8"
    )
    if not len(hours) or np.ptp(hours) > _LONGEST_SPAN:
        return None
    first = hours.min()
    counts = np.bincount(hours - first)
    gaps = 1 + np.flatnonzero((counts[1:-1] == 0) & (counts[:-2] * counts[2:] > 0))
    if not len(gaps):
        return None
    clock = pd.DatetimeIndex((first + np.arange(len(counts))).astype("M8[h]"))
    weekend = np.flatnonzero(clock.day_of_week >= 5)
    for zone in _zones():
        placed = clock[weekend].tz_localize(
            zone, ambiguous=np.ones(len(weekend), bool), nonexistent="NaT"
        )
        skipped = weekend[placed.isna()]
        if counts[skipped].any():
            continue
        expected = sum(_expected(counts, at) for at in np.intersect1d(skipped, gaps))
        if expected >= _EXPECTED_IN_A_GAP * len(columns):
            return zone
    return None


def _expected(counts: np.ndarray, at: int) -> float:
    weeks = at + _WEEK * np.array([-2, -1, 1, 2])
    same_hour = counts[weeks[(weeks >= 0) & (weeks < len(counts))]]
    beside = counts[[at - 1, at + 1]].mean()
    return float(min(beside, same_hour.mean()) if len(same_hour) else 0.0)


def _zones() -> Iterator[zoneinfo.ZoneInfo]:
    for region, cities in _ZONES.items():
        yield from (zoneinfo.ZoneInfo(f"{region}/{city}") for city in cities)
