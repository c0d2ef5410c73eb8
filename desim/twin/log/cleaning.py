"""Sort a log's rows, and leave out those that cannot be used."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from desim.core.types import Integers
from desim.tables.csv import TEXT
from desim.twin.log.lost_rows import LostRows

COLUMNS = ["case", "activity", "resource", "start", "end"]
LEFT_OUT = ("duplicates", "end before start", "no case or activity", "no time")


@dataclasses.dataclass(frozen=True)
class CleanEvents:
    """The events that can be used, in order, and what was found while reading them."""

    events: pd.DataFrame
    has_starts: bool
    counts: Mapping[str, int]  # of each kind of fault
    notes: Sequence[str]
    roles: Mapping[str, str]  # of the resources that have one
    lost: LostRows
    attributes: pd.DataFrame = dataclasses.field(default_factory=pd.DataFrame)


def clean(
    rows: pd.DataFrame, counts: Mapping[str, int], notes: list[str]
) -> CleanEvents:
    """Keep the rows that can be used, and add the others to ``counts``."""
    events, found, has_starts, faulty = _usable(rows)
    found.update(counts)
    if events.empty:
        raise ValueError(f"no row can be used: {dict(+found)}. {notes[0]}")
    roles = {}
    if "role" in rows:
        pairs = rows.groupby(["resource", "role"], observed=True).size()
        roles = dict(pairs.sort_values().index)  # the commonest role of each is kept
    unstarted = (
        rows["activity"][rows["start"].isna()].dropna() if found["no start"] else ()
    )
    lost = LostRows.of(faulty, events, frozenset(unstarted))
    return CleanEvents(events, has_starts, dict(found), notes, roles, lost)


def merged(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The events of two exports that may overlap. A new end closes a running event."""
    new = new.copy()
    if (old["start"].dt.tz is None) != (new["start"].dt.tz is None):
        raise ValueError(
            "only one of the logs has a time zone; read the other with timezone="
        )
    for name in ("start", "end"):
        new[name] = new[name].astype(old[name].dtype)
    # A completion whose start row came earlier closes that start.
    running = old[old["end"].isna()].drop_duplicates(COLUMNS[:2])
    begun = new[COLUMNS[:2]].merge(running, how="left", on=COLUMNS[:2])["start"]
    lone = (new["start"] == new["end"]) & (begun <= new["end"])
    new["start"] = new["start"].mask(lone & ~new.duplicated(COLUMNS[:2]), begun)
    both = pd.concat([new, old], ignore_index=True).drop_duplicates()
    stale = both["end"].isna() & both.sort_values("end").duplicated(
        ["case", "activity", "start"]
    )
    return _usable(both[~stale])[0]


def _usable(
    rows: pd.DataFrame,
) -> tuple[pd.DataFrame, collections.Counter[str], bool, pd.DataFrame]:
    """The usable events in order, counts of faults, if any has a start, and the others."""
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
    return (
        pd.DataFrame(events, copy=False),
        faults,
        has_starts,
        rows.iloc[np.flatnonzero(~keep)],
    )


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
