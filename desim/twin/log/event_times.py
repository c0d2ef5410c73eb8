"""When each row of a log starts and ends, from whichever columns say so."""

from __future__ import annotations

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from desim.tables.durations import as_seconds, holds_durations
from desim.tables.numbers import is_missing
from desim.tables.times import NotADate, as_times
from desim.twin.log.columns import ColumnRoles
from desim.twin.log.names import FILLER, PLANS, is_named, kind_of, words_of

_UNIT = r"ms|s|sec(ond)?s?|min(ute)?s?|h|hours?|days?"
_YEAR = np.timedelta64(366, "D")


def read_times(
    table: pd.DataFrame,
    names: list[Any],
    roles: dict[str, Any],
    options: dict[str, Any],
) -> tuple[list[pd.DatetimeIndex], list[Any], int]:
    """The times in some columns, each one's column of dates, and the placeholders.

    A column of dates that is used is added to ``roles``.
    """
    days = [_date_beside(table, name) for name in names]
    for number, day in enumerate(dict.fromkeys(d for d in days if d is not None), 1):
        roles["date" if number == 1 else f"date {number}"] = day
    columns = [_joined(table, n, day) for n, day in zip(names, days, strict=True)]
    times = None
    # Beside dates, the unit is that of the lengths.
    if roles.keys() & {"duration", "total", "wait"}:
        with contextlib.suppress(NotADate):
            times = as_times(columns, **{**options, "unit": None})
    times, placeholders = _without_placeholders(times or as_times(columns, **options))
    return times, days, placeholders


def event_times(
    table: pd.DataFrame, found: ColumnRoles, options: dict[str, Any]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex, int]:
    """The starts, the ends, and the number of placeholders that were taken out.

    With one time a row, every start is missing.
    """
    roles = found.columns
    names = [roles[role] for role in ("start", "end") if role in roles]
    times, days, placeholders = read_times(table, names, roles, options)
    if "duration" in roles:
        lengths = lengths_of(table[roles["duration"]], options["unit"])
        if "start" in roles:
            return times[0], times[0] + lengths, placeholders
        return times[0] - lengths, times[0], placeholders
    if len(times) == 1:
        return times[0].where(np.zeros(len(table), bool)), times[0], placeholders
    start, end = times
    if "start" in found.guessed and (end < start).sum() > (start < end).sum():
        roles["start"], roles["end"] = roles["end"], roles["start"]
        start, end = end, start
    if end.tz is not None and (end < start).any():  # in the hour that comes twice
        later = end + pd.Timedelta(hours=1)
        twice = later.tz_localize(None) == end.tz_localize(None)
        end = end.where(~(twice & (end < start)), later)
    if days[0] is not None and days[0] == days[1]:  # the work went on past midnight
        overnight, day = end < start, pd.Timedelta(days=1)
        if dated_column(days[0], [roles["start"], roles["end"]]) == roles["end"]:
            start = start.where(~overnight, start - day)
        else:
            end = end.where(~overnight, end + day)
    return start, end, placeholders


def dated_column(day: Any, clocks: list[Any]) -> Any:
    """Of successive times of day, the one that a column of dates is named after.

    A "discharge date" is that of the last. A plain "date" is that of the first.
    """
    own = set(words_of(day)) - FILLER
    alike = [name for name in clocks if own & set(words_of(name))]
    if len(alike) == 1:
        return alike[0]
    return clocks[-1 if is_named(day, "end", "departure") else 0]


def _without_placeholders(
    times: list[pd.DatetimeIndex],
) -> tuple[list[pd.DatetimeIndex], int]:
    """Take out what databases write for no date: 1900, 1970-01-01, 9999 and so on."""
    known = [each for each in times if each.notna().any()]
    if all(each.min().year > 1970 and each.max().year < 2099 for each in known):
        return times, 0
    days = np.stack([each.tz_localize(None).to_numpy("M8[D]") for each in times])
    odd = (days < np.datetime64("1901")) | (days >= np.datetime64("2099"))
    odd |= abs(days - np.datetime64("1970")) <= np.timedelta64(1, "D")
    usual = days[~odd & ~np.isnat(days)]
    if not len(usual):
        return times, 0
    odd &= (days < usual.min() - _YEAR) | (days > usual.max() + _YEAR)
    kept = [each.where(~mask) for each, mask in zip(times, odd, strict=True)]
    return kept, int(odd.sum())


def _date_beside(table: pd.DataFrame, name: Any) -> Any | None:
    """The column with the dates for a column that holds only times of day."""
    if kind_of(table[name]) != "clock":
        return None
    own = set(words_of(name))
    dates = {c: set(words_of(c)) for c in table if kind_of(table[c]) == "date"}
    dates = {c: words for c, words in dates.items() if not words & PLANS} or dates
    shared = {c: len(own & words) for c, words in dates.items()}
    if not shared and holds_durations(table[name]):
        return None  # the time since some beginning
    best = [c for c in shared if shared[c] == max(shared.values())]
    if len(best) != 1:
        raise ValueError(
            f"column {name!r} holds times of day, and it is not clear on which dates; "
            "write the date and the time in one column"
        )
    return best[0]


def _joined(table: pd.DataFrame, name: Any, day: Any | None) -> pd.Series:
    if day is None:
        return table[name]
    dates = (
        table[day]
        .astype("string")
        .str.replace(r"[T ]0?0:00(:00(\.0+)?)?$", "", regex=True)
        .str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    )
    clock = table[name].astype("string").str.removeprefix("0 days ")
    return (dates + " " + clock.mask(is_missing(clock))).rename(name)


def lengths_of(column: pd.Series, unit: str | None) -> pd.TimedeltaIndex:
    """A column of durations, in the unit that its name gives, or else in ``unit``."""
    unit = next((w for w in words_of(column.name) if re.fullmatch(_UNIT, w)), unit)
    return pd.TimedeltaIndex(np.round(as_seconds(column, unit) * 1e6).astype("m8[us]"))
