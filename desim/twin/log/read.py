"""Reading an event log from a file or a DataFrame."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from desim.core.errors import warn
from desim.core.io.files import PathLike
from desim.tables.archives import unpacked
from desim.tables.csv import TEXT, trimmed
from desim.tables.read import read_cells, reading
from desim.tables.warnings import DataWarning
from desim.twin.log.attributes import case_attributes
from desim.twin.log.cleaning import LEFT_OUT, CleanEvents, clean
from desim.twin.log.columns import ColumnRoles, find_roles, given_roles
from desim.twin.log.event_times import event_times
from desim.twin.log.lifecycle import pair_rows, stages_in_names
from desim.twin.log.names import (
    LENGTHS,
    PLANS,
    SAMPLE,
    TIMES,
    is_named,
    is_wait,
    kind_of,
    words_of,
)
from desim.twin.log.visit_stages import ONLY_ACTIVITY
from desim.twin.log.visits import visit_events
from desim.twin.log.xes import is_xml, read_xes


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
        table, roles, is_xes = _table(path, given, file_options)
        notes = list(table.attrs.get("notes", []))
        rows, warnings = _labels(table, roles.columns, notes), list[str]()
        if roles.is_by_row and not rows["case"].is_unique:
            rows["case"] = _kept_apart(rows["case"], table.duplicated().to_numpy())
        cases = rows["case"].array
        if roles.moments:
            rows, counts, note, is_sure = visit_events(table, rows, roles, time_options)
            notes.append(note)
            if not is_sure:
                warnings.append(f"{note} If that is wrong, rename or drop columns")
            times: Any = 0
        else:
            rows["start"], times, lost = event_times(table, roles, time_options)
            rows, counts, warnings = _events(
                rows.assign(end=times), roles.columns, notes
            )
            counts["placeholder dates"] = lost
        used = [*roles.columns.values(), *roles.moments]
        if unused := [
            n for n in table if n not in used and _holds_times(table[n], roles)
        ]:
            notes.append(f"Columns of times that were not used: {unused}.")
        named = ", ".join(f"{role} = {name!r}" for role, name in roles.columns.items())
        log = clean(rows, counts, [f"Columns: {named or roles.moments}.", *notes])
        attributes = case_attributes(table, used, cases, times)
    for warning in [*warnings, *_assumptions(log, roles, [] if is_xes else unused)]:
        warn(warning, DataWarning)
    return dataclasses.replace(log, attributes=attributes)


def _table(
    path: PathLike | pd.DataFrame, given: dict[str, str | None], options: dict[str, Any]
) -> tuple[pd.DataFrame, ColumnRoles, bool]:
    """The cells, the roles of their columns, and whether they are from XES."""
    standard = None
    if isinstance(path, pd.DataFrame):
        table = path.reset_index(drop=not any(path.index.names))
    elif is_xml(data := unpacked(path, options["max_bytes"])):
        table, standard = read_xes(data, options["encoding"])
    else:
        table = read_cells(data, **options)
    if table.empty or not table.columns.is_unique:
        raise ValueError("it needs rows, and a different name for each column")
    if standard is None:
        return table, find_roles(table, given), False
    columns = standard | given_roles(table, given)
    if given["start"] is not None and given["lifecycle"] is None:
        columns.pop("lifecycle", None)
    for role, key in (("activity", "concept:name"), ("end", "time:timestamp")):
        if role not in columns:
            raise ValueError(
                f"its events have no {key}; pass {role}=, one of {list(table)}"
            )
    return table, ColumnRoles(columns), True


def _events(
    rows: pd.DataFrame, columns: dict[str, Any], notes: list[str]
) -> tuple[pd.DataFrame, dict[str, int], list[str]]:
    """Rows as events, oldest first; the counts of rows left out; and any warnings."""
    if _is_newest_first(rows.iloc[:SAMPLE]):
        rows = rows.iloc[::-1].reset_index(drop=True)
    if "lifecycle" in columns:
        return pair_rows(rows.drop(columns="start"), columns["lifecycle"])
    if rows["start"].isna().all() and (staged := stages_in_names(rows)) is not None:
        notes.append("The names of the activities say which rows start and end work.")
        return pair_rows(staged.drop(columns="start"), columns["activity"])
    return rows, {}, []


def _is_newest_first(head: pd.DataFrame) -> bool:
    """Judge by the rows within each case, or else, if those all tie, by all rows."""
    time = head["start"].fillna(head["end"])
    for steps in (time.groupby(head["case"]).diff(), time.diff()):
        back, forth = (steps < pd.Timedelta(0)).sum(), (steps > pd.Timedelta(0)).sum()
        if back or forth:
            return bool(back > 3 * forth)
    return False


def _holds_times(column: pd.Series, roles: ColumnRoles) -> bool:
    """Whether a column says when something happened, or has a wait that nothing else shows."""
    name, kind, words = column.name, kind_of(column), set(words_of(column.name))
    if kind not in ("clock", "number"):
        return kind == "date"
    if LENGTHS & words or is_named(name, "duration"):
        return roles.is_by_row and not roles.moments and is_wait(name)
    is_moment = TIMES & words and is_named(name, "start", "end", "arrival", "departure")
    return kind == "clock" or bool(is_moment)


def _assumptions(
    log: CleanEvents, roles: ColumnRoles, unused: list[Any]
) -> Iterator[str]:
    for role in roles.guessed:
        yield (
            f"{roles.columns[role]!r} was taken for the {role} by its content alone; "
            f"pass {role}= to confirm or correct that"
        )
    if unused := [name for name in unused if not PLANS & set(words_of(name))]:
        yield (
            f"the times in {unused} were not used; if they are the start or the end of "
            "work, pass start= and end="
        )
    if count := log.counts["placeholder dates"]:
        yield f"placeholder dates, such as 1900 or 9999, were taken as missing: {count:,}"
    if count := log.counts.get("times out of order", 0):
        yield f"visits have a time out of order, which was taken as missing: {count:,}"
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
    if "person" in roles:
        rows["case"] = _as_text(table[roles["person"]]).array + " " + rows["case"]
    elif "case" not in roles:
        rows["case"] = _as_text(pd.Series(np.arange(len(table)) + 1)).array
        notes.append("No column is a key of the rows, so the cases are numbered.")
    if "activity" not in roles:
        codes = np.zeros(len(table), np.int8)
        rows["activity"] = pd.Categorical.from_codes(codes, [ONLY_ACTIVITY])
        notes.append(
            f"No column names the activity, so it is called {ONLY_ACTIVITY!r}."
        )
    return pd.DataFrame(rows, copy=False)


def _kept_apart(cases: pd.Series, is_copy: Any) -> pd.Series:
    """Number the further rows that have one key, but for exact copies of a row."""
    count = pd.Series(~is_copy).groupby(cases).cumsum()
    return cases.mask(
        count > 1, cases + " (" + count.astype("Int64").astype(TEXT) + ")"
    )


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
