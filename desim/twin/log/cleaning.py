"""A log's rows put in order, without those that cannot be used."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from desim.core.types import Integers
from desim.tables.csv import TEXT

COLUMNS = ["case", "activity", "resource", "start", "end"]


def cleaned(rows: pd.DataFrame) -> tuple[pd.DataFrame, collections.Counter[str], bool]:
    """The usable events in order, counts of the faults, and whether any has a start."""
    no_start, no_end = (rows[name].isna().to_numpy() for name in ("start", "end"))
    if no_start.any():
        rows = rows.assign(start=rows["start"].fillna(rows["end"]))
    start, end = (rows[name].array.asi8 for name in ("start", "end"))
    end = np.where(no_end, np.iinfo(np.int64).max, end) if no_end.any() else end
    faults: collections.Counter[str] = collections.Counter()
    unnamed = (rows["case"].isna() | rows["activity"].isna()).to_numpy()
    keep = np.ones(len(rows), bool)
    for what, wrong in {
        "no case or activity": unnamed,
        "no time": no_start & no_end,
        "end before start": end < start,
    }.items():
        faults[what] = int(np.count_nonzero(wrong & keep))
        keep &= ~wrong
    order, tied = _order(start, end, np.flatnonzero(keep))
    # Only rows with the same times can be duplicates, and those are now neighbours.
    if len(tied):
        repeated = tied[rows[COLUMNS].iloc[order[tied]].duplicated()]
        faults["duplicates"], order = len(repeated), np.delete(order, repeated)
    has_starts = bool((keep & (start != end)).any())
    faults["no start"] = int(np.count_nonzero(keep & no_start)) * has_starts
    events = {name: _taken(rows[name].array, order) for name in COLUMNS}
    return pd.DataFrame(events, copy=False), faults, has_starts


def _order(start: Integers, end: Integers, rows: Integers) -> tuple[Integers, Integers]:
    """Sort rows by start, end and position; also find those that tie on both times.

    Sorting numbers is far quicker than sorting positions by them, so each position
    is packed below the leading bits of its start, and ties are settled afterwards.
    """
    if not len(rows):
        return rows, rows
    keys = start[rows]
    keys -= keys.min()
    bits = len(start).bit_length()
    keys >>= max(int(keys.max()).bit_length() + bits - 63, 0)
    keys <<= bits
    keys |= rows
    keys.sort()
    order = keys & (2**bits - 1)
    keys >>= bits
    near = _runs(keys[1:] == keys[:-1])
    close = order[near]
    starts, ends = start[close], end[close]
    settled = np.lexsort((ends, starts))
    order[near] = close[settled]
    same = (np.diff(starts[settled]) == 0) & (np.diff(ends[settled]) == 0)
    return order, near[_runs(same)]


def _runs(like_next: NDArray[np.bool_]) -> Integers:
    """The positions of the items that are like a neighbour."""
    return np.flatnonzero(np.append(like_next, False) | np.append(False, like_next))


def _taken(column: Any, order: Integers) -> Any:
    if not isinstance(column, pd.Categorical):
        return column.take(order)
    codes = column.codes[order]
    names = pa.array(column.categories.tolist(), pa.large_string())
    return pd.array(names.take(pa.array(codes, mask=codes < 0)), dtype=TEXT)
