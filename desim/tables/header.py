"""Find a table's header, and leave out the titles, comments and totals round it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from desim.tables.numbers import MISSING
from desim.tables.numeric_header import are_periods, is_numbering

MAX_COLUMNS = 10_000
SAMPLE_ROWS = 300

Rows = Sequence[Sequence[str]]

_VALUE = re.compile(
    r"[-+\u2212($€£]*[.,]?\d[\d.,:/\s'+\-TZeE]*[)%]?( ?[AaPp][Mm]| ?UTC)?"
    r"|(\d{1,2}[ -])?[A-Za-z]{3,9}\.?[ -](\d{1,2},? )?\d{4}([ ,T].*)?"
)
_UNIT = re.compile(
    r"|-+|[\[(].*[\])]|%|[$€£]|m?s|h|d|secs?|mins?|hrs?|(second|minute|hour|day)s?|"
    r"[kcm]?[gm]|pcs|eur|usd|gbp|utc",
    re.IGNORECASE,
)
# Words that stand in a column of numbers, and so show that their row is no header.
_NO_NUMBER = re.compile(r"[-+]?inf(inity)?|#[A-Z/0]+[!?]|\?+", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale):?", re.I)


@dataclasses.dataclass(frozen=True)
class Layout:
    """The names of the columns, and the position of the first row of data."""

    names: list[str]
    first: int
    has_values: bool  # whether any column holds numbers or dates
    notes: tuple[str, ...] = ()  # what was assumed


def find_layout(sample: Rows) -> Layout:
    """Find the header among the first rows of a file.

    >>> find_layout([["Waits"], [], ["day", "wait"], ["Mon", "3"], ["Tue", "5"]])
    Layout(names=['day', 'wait'], first=3, has_values=True, notes=())
    """
    width = max(map(len, sample), default=0)
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    rows = {
        at: [cell.strip() for cell in row] + [""] * (width - len(row))
        for at, row in enumerate(sample)
        if any(cell.strip() for cell in row) and not is_remark(row)
    }
    if not rows:
        raise ValueError("it is empty")
    body = list(rows.values())[len(rows) // 2 :]
    typed = [c for c in range(width) if _holds_values([row[c] for row in body])]
    header = _header(rows, typed)
    notes: tuple[str, ...] = ()
    first = next((at for at in rows if _is_data(rows[at], typed)), min(rows))
    top, *others = ([rows[at][c] for c in typed] for at in rows if at >= first)
    if header is None:
        if is_numbering(top, others):
            notes = (
                f"Line {first + 1} numbers the columns, and was read as the header.",
            )
        elif not (_holds_words(top) or are_periods(top, others)):
            return Layout([""] * len(sample[first]), first, True)
        header = first
    elif header < first and not all(rows[header][c] for c in typed):
        header = first if are_periods(top, others) else header  # below a title
    names = rows[header][: len(sample[header])]
    names[0] = names[0].removeprefix("# ")
    if header - 1 in rows and _filled(rows[header - 1]) == _filled(rows[header]):
        notes = (
            f"Line {header + 1} was read as the header, and line {header} as a title; "
            f"if line {header + 1} is data, empty its cells that are not numbers.",
        )
    below = next((at for at in rows if at > header), None)
    if below is not None and _holds_units(rows[below], typed):
        header = below
    return Layout(names, header + 1, bool(typed), notes)


def is_remark(row: Sequence[str]) -> bool:
    """Whether a row is a comment or a code fence."""
    lone = not any(cell.strip() for cell in row[1:])
    return bool(row) and lone and row[0].startswith(("# ", "```"))


def tidy(cells: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """Name the columns of the trimmed text below the header; drop what is not data."""
    names = layout.names + [""] * (cells.shape[1] - len(layout.names))
    filled = np.array([cells[c].notna().to_numpy() for c in cells]).T
    beyond = filled[:, len(layout.names) :].any(axis=1)
    if beyond.any():
        raise ValueError(
            f"line {cells.index[beyond.argmax()]} has more cells than the header's "
            f"{len(layout.names)}; put quotes around text that holds the separator"
        )
    keep = np.asarray(filled.any(axis=1))
    for at in np.flatnonzero(filled[:, 0] & ~filled[:, 1:].any(axis=1)):
        keep[at] = not is_remark([cells.iat[at, 0]])
    # Files that were joined end to end repeat their header.
    named = [c for c, name in enumerate(names) if name]
    if len(named) > 1:
        again = np.flatnonzero(cells[named[0]].eq(names[named[0]]))
        for c in named[1:]:
            again = again[cells[c].iloc[again].eq(names[c])] if len(again) else again
        keep[again] = False
    notes = list(layout.notes)
    if keep.sum() > 1 and layout.has_values:
        last = len(keep) - 1 - keep[::-1].argmax()
        label, *rest = cells.iloc[last].dropna()
        if _TOTAL.fullmatch(label) and rest and all(map(_VALUE.fullmatch, rest)):
            keep[last] = False
            notes.append(f"Line {cells.index[last]} is a total, and was left out.")
    used = [c for c, name in enumerate(names) if name or filled[keep, c].any()]
    table = cells.iloc[:, used] if keep.all() else cells.iloc[keep, used]
    table.columns = _distinct([names[c] or f"column {c + 1}" for c in used])
    table.attrs["notes"] = notes
    return table


def _holds_values(cells: Sequence[str]) -> bool:
    known = [cell for cell in cells if cell.casefold() not in MISSING]
    return sum(bool(_VALUE.fullmatch(cell)) for cell in known) > len(known) / 2


def _holds_words(cells: Sequence[str]) -> bool:
    return any(c.casefold() not in MISSING and not _VALUE.fullmatch(c) for c in cells)


def _holds_units(row: Sequence[str], typed: Sequence[int]) -> bool:
    return any(row[c] for c in typed) and all(map(_UNIT.fullmatch, row))


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _is_data(row: Sequence[str], typed: Sequence[int]) -> bool:
    return sum(bool(_VALUE.fullmatch(row[c])) for c in typed) >= len(typed) / 2


def _header(rows: dict[int, list[str]], typed: Sequence[int]) -> int | None:
    """The fullest row of words above the data; of equals, the nearest to it."""
    filled = {at: _filled(row) for at, row in rows.items()}
    usual = float(np.median(list(filled.values())))
    if not typed:
        return next(at for at in rows if filled[at] >= usual)
    best = None
    for at, row in rows.items():
        if filled[at] <= usual / 2 and not all(row[1:]):  # an index has no name
            continue
        if _is_data(row, typed):
            if best is not None:
                break
        elif best is None or (
            filled[at] >= filled[best] and _may_be_names(row, rows.values(), typed)
        ):
            best = at
    # Words far down a file with no header are a bad row, not the header.
    above = sum(at < best and _is_data(rows[at], typed) for at in rows) if best else 0
    return None if above > 3 else best


def _may_be_names(
    row: Sequence[str], rows: Iterable[Sequence[str]], typed: Sequence[int]
) -> bool:
    """Whether a row of words is not units, nor data with a word for a number."""
    cells = [row[c] for c in typed if c or row[c]]  # an index has no name
    if all(map(_UNIT.fullmatch, row)) or any(
        cell.casefold() in MISSING
        or _NO_NUMBER.fullmatch(cell)
        or re.search(r"(^|\s)\d", cell)
        for cell in cells
    ):
        return False
    labels = [c for c, cell in enumerate(row) if cell and c not in typed]
    data = (other for other in rows if _is_data(other, typed))
    return not any(other[c] == row[c] for other in data for c in labels)


def _distinct(names: Sequence[str]) -> list[str]:
    seen: dict[str, int] = {}
    out = []
    for name in names:
        seen[name] = seen.get(name, 0) + 1
        out.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return out
