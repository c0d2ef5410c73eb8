"""Columns of times: typed, numeric or written out, and their time zones."""

from __future__ import annotations

import datetime
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from desim.core.errors import warn
from desim.tables.csv import TEXT
from desim.tables.dates import Offsets, Times, offset_minutes, read_spelled
from desim.tables.durations import (
    as_seconds,
    check_elapsed,
    holds_durations,
    unit_seconds,
)
from desim.tables.numbers import MISSING, as_numbers, is_missing, looks_numeric, place
from desim.tables.warnings import DataWarning
from desim.tables.zones import zone_with_gap, zone_with_offsets

CLOCK_ORIGIN = np.datetime64("2001-01-01", "us")  # a Monday, for times without a date


class NotADate(ValueError):
    """A column holds plain numbers, in a unit that only the caller can know."""


def as_times(
    columns: Sequence[pd.Series],
    *,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    unit: str | None = None,
) -> list[pd.DatetimeIndex]:
    """Read columns that share one way of writing dates. An empty cell is NaT.

    Times with offsets come back in ``timezone``, or else in a zone that has those
    offsets. Times without stay as they are, unless ``timezone`` says where they
    were taken, or they skip the hour that a zone's clocks do. Durations, and plain
    numbers in ``unit``, count from a Monday midnight.

    >>> (times,) = as_times([pd.Series(["31.01.2024 08:30", "1.2.2024 9:00"])])
    >>> print(times[1])
    2024-02-01 09:00:00
    """
    zone = _named_zone(timezone)
    if zone is None:
        zone = next((z for c in columns if (z := getattr(c.dtype, "tz", None))), None)
    check_elapsed(columns)
    read = [_read_directly(column, unit) for column in columns]
    spelled = [c for c, done in zip(columns, read, strict=True) if done is None]
    parsed = iter(read_spelled(spelled, dayfirst))
    pairs = [done or next(parsed) for done in read]
    if zone is None and all(np.isnan(offsets).all() for _, offsets in pairs):
        zone = zone_with_gap([walls for walls, _ in pairs])
        if zone is None:
            return [pd.DatetimeIndex(walls, copy=False) for walls, _ in pairs]
    walls, offsets = (np.concatenate(part) for part in zip(*pairs, strict=True))
    placed = ~np.isnan(offsets)
    times = pd.DatetimeIndex(walls)
    if placed.any():
        instants = walls - np.nan_to_num(offsets).astype("m8[m]")
        if zone is None:
            for column, (wall, offset) in zip(columns, pairs, strict=True):
                if (bare := np.isnan(offset) & ~np.isnat(wall)).any():
                    raise ValueError(
                        f"{place(column, bare)}, with no offset from UTC, though other "
                        "times have one; pass timezone=, like 'Europe/Paris'"
                    )
            zone = zone_with_offsets(instants[placed], offsets[placed])
        if not placed.all():
            instants[~placed] = _localized(times[~placed], zone).tz_convert(None)
        times = pd.DatetimeIndex(instants).tz_localize("UTC").tz_convert(zone)
    elif zone is not None:
        times = _localized(times, zone)
    ends = np.cumsum([len(column) for column in columns])
    return [times[end - len(c) : end] for c, end in zip(columns, ends, strict=True)]


def _named_zone(name: str | None) -> datetime.tzinfo | None:
    try:
        return None if name is None else zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"there is no time zone {name!r}; pass one like 'Europe/Paris'"
        ) from None


def _localized(times: pd.DatetimeIndex, zone: datetime.tzinfo) -> pd.DatetimeIndex:
    """Of the hour that comes twice when clocks go back, take the first."""
    first = np.ones(len(times), bool)
    hour = pd.Timedelta(hours=1)
    return times.tz_localize(zone, ambiguous=first, nonexistent=hour)


def _read_directly(column: pd.Series, unit: str | None) -> tuple[Times, Offsets] | None:
    """Wall times and offsets of typed, numeric and ISO 8601 columns; else None."""
    if column.dtype.kind == "M":
        times = pd.DatetimeIndex(column).as_unit("us")
        if times.tz is None:
            return times.to_numpy(), _no_offsets(times)
        return times.tz_convert(None).to_numpy(), np.where(times.isna(), np.nan, 0.0)
    if holds_durations(column):
        micro = np.round(as_seconds(column) * 1e6).astype("m8[us]")
        return CLOCK_ORIGIN + micro, _no_offsets(micro)
    if column.dtype.kind in "iuf":
        return _from_numbers(column, unit)
    text = pa.array(column.astype(TEXT), pa.large_string())
    for _ in range(2):
        if read := _from_iso(text):
            return read
        blank = pc.is_in(pc.utf8_lower(text), pa.array(MISSING, pa.large_string()))
        if not pc.any(blank).as_py():
            break
        text = pc.if_else(blank, pa.scalar(None, text.type), text)
    known = column.astype("string")
    if looks_numeric(known[~is_missing(known)]):
        return _from_numbers(column, unit)
    return None


def _no_offsets(times: Any) -> Offsets:
    return np.broadcast_to(np.nan, len(times))


def _from_iso(text: Any) -> tuple[Times, Offsets] | None:
    for zone in (None, "UTC"):
        try:
            pc.cast(text[:20], pa.timestamp("us", zone))  # a failure is slow in full
            times = np.asarray(pc.cast(text, pa.timestamp("us", zone)))
        except pa.ArrowInvalid:
            continue
        if zone is None:
            return times, _no_offsets(times)
        tails = pc.utf8_slice_codeunits(text, -6)
        kinds = pc.unique(tails)
        found = pc.extract_regex(kinds, r"(?P<offset>[-+]\d\d(?::?\d\d)?)$")
        minutes = np.array(
            [offset_minutes(f and f["offset"]) for f in found.to_pylist()]
        )
        offsets = minutes[np.asarray(pc.index_in(tails, kinds))]
        walls = times + offsets.astype("m8[m]")
        return walls, np.where(np.isnat(times), np.nan, offsets)
    return None


def may_be_serials(values: NDArray[np.float64]) -> bool:
    """Whether numbers could be a spreadsheet's dates, of the years 1990 to 2050."""
    return bool(values.min() > 32_874 and values.max() < 54_789)


def serial_dates(days: NDArray[np.float64]) -> Times:
    """A spreadsheet's serial numbers as dates, to the millisecond."""
    micro = np.round(days * 86_400e6, -3).astype("m8[us]")
    return np.datetime64("1899-12-30", "us") + micro


def _from_numbers(column: pd.Series, unit: str | None) -> tuple[Times, Offsets]:
    values = as_numbers(column, missing=True)
    known = ~np.isnan(values)
    none = np.full(len(values), np.nan)
    if not known.any():
        return none.astype("M8[us]"), none
    low, high = values[known].min(), values[known].max()

    def since(origin: Any, seconds: float) -> Times:
        if (far := np.abs(values) * seconds > 1e11).any():
            raise ValueError(f"{place(column, far)}, too large for a time; check unit=")
        micro = np.round(values * (seconds * 1e6))
        return np.datetime64(origin, "us") + micro.astype("m8[us]")

    if unit is not None:
        scale = unit_seconds(unit)
        return since("1970" if low * scale > 3e8 else CLOCK_ORIGIN, scale), none
    for scale in (1, 1e-3, 1e-6, 1e-9):
        if low * scale > 3e8 and high * scale < 4.2e9:  # the years 1980 to 2100
            return since("1970", scale), np.where(known, 0.0, np.nan)
    for size, form in ((1e4, "%Y%m%d"), (1e8, "%Y%m%d%H%M"), (1e10, "%Y%m%d%H%M%S")):
        if low > 1900 * size and high < 2200 * size:
            digits = pd.Series(values).map("{:.0f}".format)
            times = pd.to_datetime(digits, format=form, errors="coerce")
            if (times.notna() == known).all():
                return times.to_numpy("M8[us]"), none
    if may_be_serials(values[known]):
        times = serial_dates(values)
        warn(
            f"column {column.name!r} was read as spreadsheet dates, from "
            f"{np.nanmin(times).astype('M8[D]')}; if it counts a unit of time, pass unit=",
            DataWarning,
        )
        return times, none
    raise NotADate(
        f"{place(column, known)}, a number and not a date; "
        "say what it counts, as in unit='minutes'"
    )
