"""What a log says of each case when it begins: its kind, its priority, its amount."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import pandas as pd

from desim.tables.numbers import as_numbers
from desim.twin.log.names import KEYS, LENGTHS, is_named, kind_of, words_of

MAX_ATTRIBUTES = 40
MAX_VALUES = 50  # of an attribute that is text

# These are filled in afterwards, so no forecast may rest on them.
_OUTCOMES = {"variant", "outcome", "status", "result", "disposition", "departure"}
_OUTCOMES |= {"depart", "discharge", "diagnosis", "diag", "time", "lifecycle", "cost"}
_OUTCOMES |= LENGTHS | {"seconds", "minutes", "mins", "hours", "days", "org", "index"}


def case_attributes(
    table: pd.DataFrame, used: Collection[Any], case: Any, time: Any
) -> pd.DataFrame:
    """The other columns in each case's first row, indexed by case.

    ``case`` and ``time`` have a value for each row of the table.
    """
    names = [name for name in table if name not in used and _may_matter(table[name])]
    if not names:
        return pd.DataFrame()
    rows = pd.DataFrame({"case": case, "time": time}).dropna(subset="case")
    firsts = rows.sort_values("time", kind="stable").drop_duplicates("case")
    found = {}
    for name in names[:MAX_ATTRIBUTES]:
        values = table[name].iloc[firsts.index]
        if values.nunique(dropna=False) < 2:
            continue
        if kind_of(values) == "number" and values.nunique() > 2:
            try:
                numbers = pd.Series(as_numbers(values, missing=True), values.index)
            except ValueError:  # codes, or amounts with remarks
                continue
            if not numbers.dropna().sort_index().is_monotonic_increasing:  # a counter
                found[str(name)] = numbers.to_numpy()
        elif values.nunique() <= MAX_VALUES:
            found[str(name)] = values.astype("string").to_numpy(object, na_value=None)
    return pd.DataFrame(found, index=pd.Index(firsts["case"], name="case"))


def _may_matter(column: pd.Series) -> bool:
    words = words_of(column.name)
    if not words or _OUTCOMES & set(words) or is_named(column.name, "duration"):
        return False
    kind = kind_of(column)
    if kind == "number":
        return not (words[-1] in KEYS or is_named(column.name, "person"))
    return kind == "text"
