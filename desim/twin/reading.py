"""Reading an event log from a file or a DataFrame."""

from __future__ import annotations

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from desim.core.errors import warn
from desim.core.files import PathLike
from desim.inputs.delimited import TEXT, trimmed
from desim.inputs.numbers import as_numbers, is_missing
from desim.inputs.tables import read_cells, reading
from desim.inputs.times import as_times, unit_seconds
from desim.inputs.unpacking import MAX_BYTES, DataWarning, unpacked
from desim.twin.columns import find_roles, kind_of, words_of
from desim.twin.lifecycle import pair_rows
from desim.twin.log import Log, log_of
from desim.twin.xes import is_xml, read_xes

_UNIT = r"ms|s|sec(ond)?s?|min(ute)?s?|h|hours?|days?"


def read_log(
    path: PathLike | pd.DataFrame,
    *,
    case: str | None = None,
    activity: str | None = None,
    resource: str | None = None,
    start: str | None = None,
    end: str | None = None,
    lifecycle: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Log:
    """Read an event log: CSV, Parquet, Excel or XES, packed or not, or a DataFrame.

    An event is a row with a start and an end, a pair of lifecycle rows, or a row
    with one time. The columns are found by their names and content; name one only
    if ``log.report`` shows a wrong choice. Rows that cannot be used are left out,
    counted in ``log.problems``, and warned of.

    Args:
        end: The column of end times, or of the one time that each row has.
        dayfirst: Whether 01/02/2024 is in February, if the dates do not show it.
        timezone: Where times without an offset were taken, like "Europe/Paris".
        unit: What times or durations count if they are plain numbers: "minutes".
        max_bytes: The most that the file may unpack to; 1 GiB.

    >>> read_log(pd.DataFrame({
    ...     "Patient": ["NA", "NA"], "Step": ["triage", "x-ray"],
    ...     "Begin": ["31.1.2024 8:00", "31.1.2024 9:00"],
    ...     "End": ["31.1.2024 8:10", "31.1.2024 9:30"],
    ... })).cycle_times.to_dict()
    {'NA': 1.5}
    """
    given = {"case": case, "activity": activity, "resource": resource}
    given |= {"start": start, "end": end, "lifecycle": lifecycle}
    with reading("the table" if isinstance(path, pd.DataFrame) else path):
        if isinstance(path, pd.DataFrame):
            table = path.reset_index(drop=not any(path.index.names))
        elif is_xml(data := unpacked(path, max_bytes)):
            table = read_xes(data)
        else:
            table = read_cells(
                data,
                sheet=sheet,
                encoding=encoding,
                separator=separator,
                max_bytes=max_bytes,
            )
        if table.empty or not table.columns.is_unique:
            raise ValueError("it needs rows, and a different name for each column")
        notes = list(table.attrs.get("notes", []))
        roles, guessed = find_roles(table, given)
        rows = _labels(table, roles, notes)
        options = {"dayfirst": dayfirst, "timezone": timezone, "unit": unit}
        rows["start"], rows["end"] = _times(table, roles, options)
        counts: dict[str, int] = {}
        if "lifecycle" in roles:
            rows, counts = pair_rows(rows.drop(columns="start"))
        named = ", ".join(f"{role} = {name!r}" for role, name in roles.items())
        log = log_of(rows, counts, [f"Columns: {named}.", *notes])
    for role in guessed:
        warn(
            f"{roles[role]!r} was taken for the {role} by its content alone; "
            f"pass {role}= to confirm or correct that",
            DataWarning,
        )
    if not log.has_starts and "lifecycle" not in roles:
        unused = table.columns.difference(list(roles.values()))
        if dates := [name for name in unused if kind_of(table[name]) == "date"]:
            warn(
                f"only one time an event was read, but there are dates in {dates} too; "
                "if they are its start or its end, pass start= and end=",
                DataWarning,
            )
    log._warn_of_losses()
    return log


def _labels(
    table: pd.DataFrame, roles: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    rows = {"resource": pd.Categorical.from_codes(np.full(len(table), -1, np.int8), [])}
    for role in ("case", "activity", "resource", "role", "lifecycle", "instance"):
        if role in roles:
            text = _as_text(table[roles[role]])
            is_name = role in ("activity", "resource", "role")
            rows[role] = _one_spelling(text, notes) if is_name else text.array
    return pd.DataFrame(rows, copy=False)


def _as_text(column: pd.Series) -> pd.Series:
    if column.index.name == "line":  # from read_cells, and so trimmed already
        text = column
    else:
        cells = trimmed(pa.array(column.astype(TEXT), pa.large_string()))
        text = pd.Series(pd.array(cells, dtype=TEXT))
    if text[:1000].str.endswith(".0").any() and (
        text.dropna().str.fullmatch(r"\d+(\.0)?").all()
    ):
        text = text.str.removesuffix(".0")  # whole numbers that became floats
    return text


def _one_spelling(column: pd.Series, notes: list[str]) -> pd.Categorical:
    """Give names that differ only in case or spacing their commonest spelling."""
    codes, found = pd.factorize(column)
    names = found.tolist()
    usual: dict[str, int] = {}
    target = np.append(np.arange(len(names)), -1)
    for at in np.argsort(-np.bincount(codes + 1)[1:], kind="stable"):
        words = unicodedata.normalize("NFKC", names[at]).casefold().split()
        target[at] = usual.setdefault(" ".join(words).rstrip("."), at)
    joined = [
        f"{n!r} as {names[to]!r}"
        for n, to in zip(names, target, strict=False)
        if n != names[to]
    ]
    if joined:
        shown, codes = ", ".join(joined[:5]), target[codes]
        notes.append(f"Names that differ only in case or spacing were joined: {shown}.")
    return pd.Categorical.from_codes(codes, found, validate=False)


def _times(
    table: pd.DataFrame, roles: dict[str, Any], options: dict[str, Any]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The starts and the ends. With one time a row, every start is missing."""
    either = roles.pop("either", None)
    names = [roles[role] for role in ("start", "end") if role in roles]
    days = [_date_beside(table, name) for name in names]
    columns = [_joined(table, n, day) for n, day in zip(names, days, strict=True)]
    if "duration" in roles and kind_of(columns[0]) != "number":  # its unit, then
        times = as_times(columns, **{**options, "unit": None})
    else:
        times = as_times(columns, **options)
    if "duration" in roles:
        lengths = _lengths(table[roles["duration"]], options["unit"])
        if "start" in roles:
            return times[0], times[0] + lengths
        return times[0] - lengths, times[0]
    if len(times) == 1:
        return times[0].where(np.zeros(len(table), bool)), times[0]
    start, end = times
    if either is not None and (end < start).sum() > (start < end).sum():
        roles["start"], roles["end"] = roles["end"], roles["start"]
        start, end = end, start
    if options["timezone"] and (end < start).any():  # in the hour that comes twice
        later = end + pd.Timedelta(hours=1)
        twice = later.tz_localize(None) == end.tz_localize(None)
        end = end.where(~(twice & (end < start)), later)
    if days[0] is not None and days[0] == days[1]:  # the work went on past midnight
        end = end.where(~(end < start), end + pd.Timedelta(days=1))
    return start, end


def _date_beside(table: pd.DataFrame, name: Any) -> Any | None:
    """The column with the dates for a column that holds only times of day."""
    if kind_of(table[name]) != "clock":
        return None
    own = set(words_of(name))
    shared = {
        c: len(own & set(words_of(c))) for c in table if kind_of(table[c]) == "date"
    }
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
    dates = table[day].astype("string").str.replace("[T ]00:00:00$", "", regex=True)
    clock = table[name].astype("string").str.removeprefix("0 days ")
    return (dates + " " + clock.mask(is_missing(clock))).rename(name)


def _lengths(column: pd.Series, unit: str | None) -> pd.TimedeltaIndex:
    if kind_of(column) != "number":
        try:
            return pd.TimedeltaIndex(pd.to_timedelta(column)).as_unit("us")
        except ValueError:
            raise ValueError(
                f"write the durations in column {column.name!r} as numbers or hh:mm:ss"
            ) from None
    unit = next((w for w in words_of(column.name) if re.fullmatch(_UNIT, w)), unit)
    if unit is None:
        raise ValueError(f"say what {column.name!r} counts, as in unit='minutes'")
    seconds = as_numbers(column, missing=True) * unit_seconds(unit)
    return pd.TimedeltaIndex(np.round(seconds * 1e6).astype("m8[us]"))
