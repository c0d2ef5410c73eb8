"""Numbers as people write them: with decimal commas, and digits in groups."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

# What stands for "no value" where a number or a date belongs. In text it is text.
MISSING = frozenset(["", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"])


def _pattern(point: str, group: str) -> str:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return rf"[-+]?(?:{whole}(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
ANY_NUMBER = re.compile("|".join(_NUMBER.values()))


def place(column: pd.Series, wrong: ArrayLike) -> str:
    """Name the first wrong cell: ``column 'x' has 'abc' in line 7``."""
    at = int(np.argmax(wrong))
    value = column.iloc[at]
    shown = "nothing" if pd.isna(value) else f"{str(value)!r:.60}"
    return f"column {column.name!r} has {shown} in {row_name(column.index, at)}"


def row_name(index: pd.Index, at: int) -> str:
    """Name a row by its line in the file, or else by its number, counted from 1."""
    if index.name == "line":
        return f"line {index[at]}"
    # A table that was filtered or sorted still has its first numbers as its index.
    numbered = index.name is None and index.dtype.kind == "i"
    return f"row {(index[at] if numbered else at) + 1}"


def is_missing(column: pd.Series) -> pd.Series:
    """Which cells of a column of text stand for no value."""
    return column.isna() | column.str.lower().isin(MISSING)


def decimal_mark(columns: Iterable[pd.Series]) -> str | None:
    """The one mark that these columns of text allow, or None if they do not say."""
    marks = set()
    for column in columns:
        text = _plain(column[~is_missing(column)])
        fits = [mark for mark in _NUMBER if text.str.fullmatch(_NUMBER[mark]).all()]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks.pop() if len(marks) == 1 else None


def looks_numeric(column: pd.Series) -> bool:
    """Whether every filled cell is a number under one of the two decimal marks."""
    text = column.dropna()
    return len(text) > 0 and all(
        any(_plain(part).str.fullmatch(form).all() for form in _NUMBER.values())
        for part in (text.iloc[:50], text)
    )


def as_numbers(
    column: pd.Series, *, decimal: str | None = None, missing: bool = False
) -> NDArray[np.float64]:
    """A column as finite floats, or an error that names the first cell that is none.

    With ``missing=True`` an empty cell, "NA" and the like become NaN.

    >>> as_numbers(pd.Series(["1.234,5", "2"]))
    array([1234.5,    2. ])
    """
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = _parse(column.astype("string").str.strip(), decimal)
    wrong = np.isinf(values) if missing else ~np.isfinite(values)
    if wrong.any():
        raise ValueError(f"{place(column, wrong)}, where a finite number belongs")
    return values


def _parse(column: pd.Series, decimal: str | None) -> NDArray[np.float64]:
    known = ~is_missing(column).to_numpy(bool)
    text = _plain(column.where(known, "0"))
    fits = {
        mark: text.str.fullmatch(_NUMBER[mark]).to_numpy(bool)
        for mark in ([decimal] if decimal else _NUMBER)
    }
    mark = max(fits, key=lambda each: fits[each].sum())
    if not fits[mark].all():
        raise ValueError(f"{place(column, ~fits[mark])}, where a number belongs")
    if len(fits) == 2 and all(fit.all() for fit in fits.values()):
        mark = _undecided_mark(column, text)
    digits = text.str.replace(f"[{',' if mark == '.' else '.'} ']", "", regex=True)
    values = digits.str.replace(",", ".").astype(float).to_numpy()
    return np.where(known, values, np.nan)


def _undecided_mark(column: pd.Series, text: pd.Series) -> str:
    """Choose for a column such as 1.234, 5.678, which reads either way."""
    if column.attrs.get("decimal"):
        return str(column.attrs["decimal"])
    # A file is split by semicolons mostly because its decimal mark is the comma.
    doubtful = "[.,]" if column.attrs.get("separator") == ";" else ","
    unclear = text.str.contains(doubtful).to_numpy(bool)
    if unclear.any():
        raise ValueError(
            f"{place(column, unclear)}, where the mark may be a decimal mark or set "
            "off thousands; pass decimal='.' or decimal=','"
        )
    return "."


def _plain(text: pd.Series) -> pd.Series:
    """Replace typographic digits, spaces and minus signs."""
    if not text.str.contains(r"[^ -~]").any():
        return text
    return text.str.normalize("NFKC").str.replace(
        re.compile("[\u2212\u2013]"), "-", regex=True
    )
