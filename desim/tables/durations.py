"""Read durations: 0:06:01, "1 day, 2:30:00", "1h 30min", PT6M, or numbers in a unit."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from desim.core.errors import unknown_name
from desim.core.types import Array
from desim.tables.numbers import MISSING, as_numbers, place

_UNITS = {
    "milliseconds millisecond millis milli msec ms": 0.001,
    "seconds second secs sec s": 1,
    "minutes minute mins min m": 60,
    "hours hour hrs hr h": 3600,
    "days day d": 86_400,
    "weeks week wks wk w": 604_800,
}
_SECONDS = {word: size for words, size in _UNITS.items() for word in words.split()}
_DAY = 86_400

# Three digits after a comma could be thousands, so such an amount is not read.
_AMOUNT = r"\d+(?:\.\d+|,(?!\d{3}\b)\d+)?"
_PART = re.compile(rf"({_AMOUNT}) ?({'|'.join(_SECONDS)})(?![a-z])")
_WORDS = re.compile(rf"(?:{_PART.pattern},? ?)+")
_CLOCK = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")
_ISO = re.compile(
    rf"p(?=.*\d)(?:({_AMOUNT})d)?(?:t(?:({_AMOUNT})h)?(?:({_AMOUNT})m)?(?:({_AMOUNT})s)?)?"
)


def unit_seconds(unit: str) -> float:
    """The length of a unit of time, such as "hours" or "min".

    >>> unit_seconds("Hrs"), unit_seconds("m"), unit_seconds("ms")
    (3600, 60, 0.001)
    """
    word = str(unit).strip().lower()
    if word not in _SECONDS:
        raise unknown_name("unit", unit, [words.split()[0] for words in _UNITS])
    return _SECONDS[word]


def holds_durations(column: pd.Series) -> bool:
    """Whether a column holds time spans, or mostly text that states them."""
    if column.dtype.kind in "mMbiuf":
        return column.dtype.kind == "m"
    first = (_plain(cell) for cell in column.iloc[:1000].dropna()[:50].tolist())
    cells = [cell for cell in first if cell not in MISSING]
    forms = (_CLOCK, _WORDS, _ISO)
    found = sum(any(form.fullmatch(cell) for form in forms) for cell in cells)
    return found > len(cells) / 2


def as_seconds(column: pd.Series, unit: str | None = None) -> Array:
    """A column of durations in seconds; NaN where a cell is empty.

    Plain numbers count ``unit``. A cell that cannot be read is an error that names it.

    >>> as_seconds(pd.Series(["0:06:01", "1 day, 0:00:30", "1h 30min", "PT6M"]))
    array([  361., 86430.,  5400.,   360.])
    """
    if column.dtype.kind == "m":
        return (column / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
    if not holds_durations(column):
        numbers = as_numbers(column, missing=True)
        if unit is None:
            raise ValueError(f"say what {column.name!r} counts, as in unit='minutes'")
        return numbers * unit_seconds(unit)
    codes, cells = pd.factorize(column)
    last_field = _last_field(str(column.name))
    found = [_seconds(_plain(cell), last_field) for cell in cells]
    if None in found:
        raise ValueError(
            f"{place(column, codes == found.index(None))}, which is not a clear "
            "duration; write it as h:mm:ss. If the column has only two fields, put "
            "hh:mm or mm:ss in its name"
        )
    return np.array([*found, math.nan], float)[codes]


def check_elapsed(columns: Sequence[pd.Series]) -> None:
    """Refuse durations as times since some beginning, if they may be times of day.

    Text such as 08:30:00 that never reaches 24 hours could be from several days.
    """
    texts = [c for c in columns if c.dtype.kind != "m" and holds_durations(c)]
    cells = (cell for column in texts for cell in column.dropna().unique())
    clocks = [_CLOCK.fullmatch(_plain(cell)) for cell in cells]
    if any(clocks) and not any(c and (c[1] or int(c[2]) >= 24) for c in clocks):
        raise ValueError(
            f"column {texts[0].name!r} holds times of day, and it is not clear on which "
            "dates; write the date and the time in one column"
        )


def _plain(cell: object) -> str:
    return " ".join(str(cell).lower().split())


def _last_field(name: str) -> int | None:
    """The seconds that 0:01 stands for, if a column's name says so."""
    if re.search(r"(?i)\bh?h:mm\b(?!:)", name):
        return 60
    return 1 if re.search(r"(?i)(?<!:)\bm?m:ss\b", name) else None


def _seconds(text: str, last_field: int | None) -> float | None:
    if text in MISSING:
        return math.nan
    if text == "0":
        return 0.0
    if _WORDS.fullmatch(text):
        return sum(_number(n) * _SECONDS[unit] for n, unit in _PART.findall(text))
    found = _CLOCK.fullmatch(text)
    if found and not (found[1] or found[4]):  # two fields: h:mm or m:ss
        return last_field and (60 * int(found[2]) + int(found[3])) * last_field
    if found := found or _ISO.fullmatch(text):
        sizes = zip(found.groups("0"), (_DAY, 3600, 60, 1), strict=True)
        return sum(_number(amount) * size for amount, size in sizes)
    return None


def _number(text: str) -> float:
    return float(text.replace(",", "."))
