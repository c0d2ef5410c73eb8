"""Reading an event log from a file or a DataFrame."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from desim.core.errors import warn
from desim.core.files import PathLike
from desim.tables.archives import MAX_BYTES, DataWarning, unpacked
from desim.tables.csv import TEXT, trimmed
from desim.tables.read import read_cells, reading
from desim.twin.log.columns import find_roles, kind_of
from desim.twin.log.event_times import event_times
from desim.twin.log.lifecycle import pair_rows
from desim.twin.log.log import LEFT_OUT, Log, log_of
from desim.twin.log.xes import is_xml, read_xes

_ONLY_ACTIVITY = "service"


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
        rows["start"], rows["end"], placeholders = event_times(table, roles, options)
        counts, doubts = {"placeholder dates": placeholders}, list[str]()
        if "lifecycle" in roles:
            rows, unused, doubts = pair_rows(
                rows.drop(columns="start"), roles["lifecycle"]
            )
            counts |= unused
        named = ", ".join(f"{role} = {name!r}" for role, name in roles.items())
        log = log_of(rows, counts, [f"Columns: {named}.", *notes])
    for doubt in [*doubts, *_doubts(log, table, roles, guessed)]:
        warn(doubt, DataWarning)
    return log


def _doubts(
    log: Log, table: pd.DataFrame, roles: dict[str, Any], guessed: list[str]
) -> Iterator[str]:
    for role in guessed:
        yield (
            f"{roles[role]!r} was taken for the {role} by its content alone; "
            f"pass {role}= to confirm or correct that"
        )
    if not log.has_starts and "lifecycle" not in roles:
        unused = table.columns.difference(list(roles.values()))
        if dates := [name for name in unused if kind_of(table[name]) == "date"]:
            yield (
                f"only one time an event was read, but there are dates in {dates} too; "
                "if they are its start or its end, pass start= and end="
            )
    if count := log._counts["placeholder dates"]:
        yield f"placeholder dates, such as 1900 or 9999, were taken as missing: {count:,}"
    if lost := [f"{w}: {n:,}" for w in LEFT_OUT if (n := log._counts.get(w))]:
        yield f"rows were left out ({', '.join(lost)}); see log.report"


def _labels(
    table: pd.DataFrame, roles: dict[str, Any], notes: list[str]
) -> pd.DataFrame:
    rows = {"resource": pd.Categorical.from_codes(np.full(len(table), -1, np.int8), [])}
    for role in ("case", "activity", "resource", "role", "lifecycle", "instance"):
        if role in roles:
            text = _as_text(table[roles[role]])
            is_name = role in ("activity", "resource", "role")
            rows[role] = _one_spelling(text, notes) if is_name else text.array
    if "activity" not in roles:
        codes = np.zeros(len(table), np.int8)
        rows["activity"] = pd.Categorical.from_codes(codes, [_ONLY_ACTIVITY])
        notes.append(
            f"Each case has one row; its activity is called {_ONLY_ACTIVITY!r}."
        )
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
