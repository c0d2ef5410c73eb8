"""Tell a header of years, dates or column numbers from a first row of data.

Each function takes the first row's cells, and the rows below, in the columns that hold
numbers or dates.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence

from desim.tables.numbers import ANY_NUMBER

Cells = Sequence[str]

_YEAR = re.compile(r"(19|20)\d\d(\.0)?")
_DATE_OR_CLOCK = re.compile(r".*(\d[-/:]\d|\d\.\d\d?\.\d\d(\d\d)?$|[A-Za-z]{3}).*")
_BY_CHANCE = 0.05  # a pattern in more of the rows than this is one of the data


def are_periods(top: Cells, below: Sequence[Cells]) -> bool:
    """Whether the first row names years, dates or times of day above plain numbers.

    >>> are_periods(["2023", "2024"], [["3", "4"], ["5", "6"]])
    True
    """
    cells = [cell for row in below for cell in row if cell]
    if not (top and cells) or len(set(top)) < len(top):
        return False
    if all(map(_DATE_OR_CLOCK.fullmatch, top)):
        return all(map(ANY_NUMBER.fullmatch, cells))
    if not all(map(_YEAR.fullmatch, top)):
        return False
    if len(top) > 1 and _counts_up(top):
        alike = [row for row in below if _YEAR.fullmatch(row[0]) and _counts_up(row)]
        return len(alike) <= _BY_CHANCE * len(below)
    # Otherwise no value below may be of the size of a year.
    return not any(re.fullmatch(r"[1-3]\d{3}", cell) for cell in cells)


def is_numbering(top: Cells, below: Sequence[Cells]) -> bool:
    """Whether the first row counts the columns, as 0, 1, 2 does, and the data do not.

    >>> is_numbering(["1", "2", "3"], [["0.5", "4.1", "2.0"]])
    True
    """
    if len(top) < 2 or not below or not _counts_up(top) or _YEAR.fullmatch(top[0]):
        return False
    if not any(cell.isdecimal() for row in below for cell in row):
        return len(top) > 2 or top[0] == "0"
    return len(top) > 3 and sum(map(_counts_up, below)) <= _BY_CHANCE * len(below)


def _counts_up(cells: Cells) -> bool:
    if not all(cell.isdecimal() and len(cell) < 10 for cell in cells):
        return False
    return all(int(b) == int(a) + 1 for a, b in itertools.pairwise(cells))
