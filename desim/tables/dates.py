"""Dates as people write them: 31.01.2024 8:30, Jan 31, 2024 8:30 PM, and so on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from desim.tables.numbers import is_missing, place

Times = NDArray[np.datetime64]
Offsets = NDArray[np.float64]  # minutes east of UTC; NaN where none is given

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun"]
_MONTHS += ["jul", "aug", "sep", "oct", "nov", "dec"]
_STAMP = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +)?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?[-./ 年]+"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-./, 月]+(?P<c>\d{1,4})[.日]?"
    r"(?:[t ,:_]+(?P<hour>\d{1,2})[:.](?P<minute>\d\d)"
    r"(?:[:.]?(?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)? *(?P<half>[ap]m)?"
    r" *(?P<zone>z|utc|gmt)? *(?P<offset>[-+]\d\d?(?::?\d\d)?)?)?$"
)


def offset_minutes(offset: str | None) -> float:
    """Minutes east of UTC, from text such as "+05:30"."""
    digits = (offset or "+0")[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) < 3 else (digits[:-2], digits[-2:])
    sign = -1.0 if offset and offset[0] == "-" else 1.0
    return sign * (60 * int(hours) + int(minutes))


def read_spelled(
    columns: Sequence[pd.Series], dayfirst: bool | None
) -> list[tuple[Times, Offsets]]:
    """The wall times and offsets of columns that put the day in the same place."""
    parts = [_split(column) for column in columns]
    if dayfirst is None:
        dayfirst = _day_comes_first(columns, parts)
    return [_assemble(c, p, dayfirst) for c, p in zip(columns, parts, strict=True)]


def _split(column: pd.Series) -> dict[str, Any]:
    """The fields of each date, as arrays of floats; NaN where there is no date."""
    text = column.astype("string").str.strip().str.lower()
    text = text.str.replace("[\xa0\u202f]", " ", regex=True)
    text = _punctuated(text)
    found = pc.extract_regex(pa.array(text, pa.large_string()), _STAMP)
    wrong = np.asarray(found.is_null()) & ~is_missing(text).to_numpy(bool)
    if wrong.any():
        raise ValueError(
            f"{place(column, wrong)}, which is not a date; "
            "write it like 2024-01-31 08:30:00"
        )

    def field(name: str, convert: Any) -> NDArray[np.float64]:
        cells = pc.struct_field(found, name)
        kinds = pc.unique(cells)
        values = [np.nan if k is None else convert(k) for k in kinds.to_pylist()]
        return np.array(values, float)[np.asarray(pc.index_in(cells, kinds))]

    def month(word: str) -> int:
        return _MONTHS.index(word[:3]) + 1 if word[:3] in _MONTHS else 0

    parts: dict[str, Any] = {
        n: field(n, lambda k: int(k) if k.isdigit() else month(k)) for n in "abc"
    }
    for name in ("hour", "minute", "second"):
        parts[name] = field(name, lambda k: int(k or 0))
    parts["second"] += field("fraction", lambda k: float(f"0.{k}"))
    half = field("half", {"am": 0, "pm": 12, "": np.nan}.get)
    parts["hour"] = np.where(np.isnan(half), parts["hour"], parts["hour"] % 12 + half)
    offset = field("offset", lambda k: offset_minutes(k) if k else np.nan)
    parts["offset"] = np.where(np.isnan(offset) & (field("zone", len) > 0), 0, offset)
    parts["year_first"] = field("a", lambda k: k.isdigit() and len(k) > 2) == 1
    parts["a_named"], parts["b_named"] = (field(n, str.isalpha) == 1 for n in "ab")
    parts["open"] = ~(parts["year_first"] | parts["a_named"] | parts["b_named"])
    return parts


def _punctuated(text: pd.Series) -> pd.Series:
    """Rewrite ISO 8601's basic format, 20240131t0830, as 2024-01-31t08:30."""
    if not text.str.contains(r"^\d{8}").any():
        return text
    text = text.str.replace(r"^(\d{8})[t _-](\d\d):?(\d\d)", r"\1t\2:\3", regex=True)
    return text.str.replace(r"^(\d{4})(\d\d)(\d\d)(t|$)", r"\1-\2-\3\4", regex=True)


def _day_comes_first(columns: Sequence[pd.Series], parts: Sequence[Any]) -> bool:
    def example(test: Any) -> str | None:
        hits = ((c, p["open"] & test(p)) for c, p in zip(columns, parts, strict=True))
        return next((place(c, hit) for c, hit in hits if hit.any()), None)

    day, month = example(lambda p: p["a"] > 12), example(lambda p: p["b"] > 12)
    if day and month:
        raise ValueError(f"{day}, with the day first, but {month}; write all one way")
    if not (day or month) and (unclear := example(lambda p: abs(p["a"] - p["b"]) > 0)):
        raise ValueError(
            f"{unclear}, which is ambiguous: it could be day-first or month-first; "
            "pass dayfirst=True or dayfirst=False"
        )
    if day and (unclear := example(_year_may_be_first)):
        raise ValueError(
            f"{unclear}, which is ambiguous: it could begin with the year or the day; "
            "write the year in full, or pass dayfirst=True"
        )
    return bool(day)


def _year_may_be_first(p: Any) -> NDArray[np.bool_]:
    """Dates such as 24-01-05 and 24-02-17, whose last number varies like a day."""
    first, last = p["a"][p["open"]], p["c"][p["open"]]
    varies = len(last) > 0 and last.max() <= 31 and np.ptp(last) > max(np.ptp(first), 1)
    return p["open"] & varies


def _assemble(column: pd.Series, p: Any, dayfirst: bool) -> tuple[Times, Offsets]:
    known = ~np.isnan(p["a"])
    month_first = p["a_named"] | (p["open"] & (not dayfirst))
    year = np.where(p["year_first"], p["a"], p["c"])
    year = np.where(year < 69, year + 2000, np.where(year < 100, year + 1900, year))
    month = np.where(month_first, p["a"], p["b"])
    day = np.where(p["year_first"], p["c"], np.where(month_first, p["b"], p["a"]))
    months = ((year - 1970) * 12 + month - 1).astype("M8[M]")
    dates = months.astype("M8[D]") + (day - 1).astype("m8[D]")
    seconds = p["hour"] * 3600 + p["minute"] * 60 + p["second"]
    valid = (month >= 1) & (month <= 12) & (dates.astype("M8[M]") == months)
    valid &= (seconds <= 86_400) & (p["minute"] < 60) & (p["second"] < 61)
    valid &= ~(np.abs(p["offset"]) > 18 * 60)
    if (known & ~valid).any():
        raise ValueError(f"{place(column, known & ~valid)}, a time that does not exist")
    return dates + np.round(seconds * 1e6).astype("m8[us]"), p["offset"]
