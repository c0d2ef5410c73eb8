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
from desim.tables.archives import DataWarning, unpacked
from desim.tables.csv import TEXT, trimmed
from desim.tables.read import read_cells, reading
from desim.twin.log.cleaning import LEFT_OUT, CleanEvents, clean
from desim.twin.log.columns import find_roles, kind_of
from desim.twin.log.event_times import event_times
from desim.twin.log.lifecycle import pair_rows
from desim.twin.log.xes import is_xml, read_xes

_ONLY_ACTIVITY = "service"


def read_events(
    path: PathLike | pd.DataFrame,
    given: dict[str, str | None],
    file_options: dict[str, Any],
    time_options: dict[str, Any],
) -> CleanEvents:
    """Read a log's rows, and warn of those left out. See ``read_log`` for the options.

    ``given`` maps roles, such as "case", to the columns that the user named.
    """
    with reading("the table" if isinstance(path, pd.DataFrame) else path):
        if isinstance(path, pd.DataFrame):
            table = path.reset_index(drop=not any(path.index.names))
        elif is_xml(data := unpacked(path, file_options["max_bytes"])):
            table = read_xes(data, file_options["encoding"])
        else:
            table = read_cells(data, **file_options)
        if table.empty or not table.columns.is_unique:
            raise ValueError("it needs rows, and a different name for each column")
        notes = list(table.attrs.get("notes", []))
        roles, guessed = find_roles(table, given)
        rows = _labels(table, roles, notes)
        rows["start"], rows["end"], placeholders = event_times(
            table, roles, time_options
        )
        counts, warnings = {"placeholder dates": placeholders}, list[str]()
        if "lifecycle" in roles:
            rows, unused, warnings = pair_rows(
                rows.drop(columns="start"), roles["lifecycle"]
            )
            counts |= unused
        named = ", ".join(f"{role} = {name!r}" for role, name in roles.items())
        log = clean(rows, counts, [f"Columns: {named}.", *notes])
    for warning in [*warnings, *_assumptions(log, table, roles, guessed)]:
        warn(warning, DataWarning)
    return log


def _assumptions(
    log: CleanEvents, table: pd.DataFrame, roles: dict[str, Any], guessed: list[str]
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
    if count := log.counts["placeholder dates"]:
        yield f"placeholder dates, such as 1900 or 9999, were taken as missing: {count:,}"
    if lost := [f"{w}: {n:,}" for w in LEFT_OUT if (n := log.counts.get(w))]:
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
