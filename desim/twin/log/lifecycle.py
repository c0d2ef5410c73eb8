"""Pairing the row that starts an activity with the row that completes it."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desim.tables.read import plain_name
from desim.twin.log.columns import ENDS, STAGES, STARTS

Positions = NDArray[np.intp]


def pair_rows(
    rows: pd.DataFrame, column: object
) -> tuple[pd.DataFrame, dict[str, int], list[str]]:
    """Turn rows with a ``lifecycle`` and an ``end`` time into events.

    A start with no completion is still running. A completion with no start has no
    ``start``. Also returns the counts of the rows that were left out, and any
    warnings about ``column``, which the stages came from.
    """
    codes, stages = pd.factorize(rows["lifecycle"].fillna("complete"))
    words = [plain_name(stage) for stage in stages]
    signs = np.array([(word in STARTS) - (word in ENDS) for word in words])[codes]
    usable = (signs != 0) & rows["end"].notna().to_numpy()
    kept = rows[usable].assign(lifecycle=signs[usable])
    repeated = kept.duplicated().to_numpy()
    counts = {
        "other stages": int((signs == 0).sum()),
        "no time": int(((signs != 0) & ~usable).sum()),
        "duplicates": int(repeated.sum()),
    }
    kept = kept[~repeated].reset_index(drop=True)
    if kept.empty:
        raise ValueError(
            f"no row with a time is a 'start' or a 'complete'; the stages in {column!r} "
            f"are {list(stages)[:9]}"
        )
    keys = ["case", "activity"]
    starts, ends = _match(kept, keys)
    # A finer key tells apart overlapping runs of one activity, if both rows carry it.
    for finer in ("resource", "instance"):
        if finer in kept and kept[finer].notna().any():
            other = _match(kept, [*keys, finer])
            if len(other[0]) <= len(starts):
                starts, ends = other
    events = kept.iloc[np.where(ends >= 0, ends, starts)].reset_index(drop=True)
    for name, positions in (("start", starts), ("end", ends)):
        events[name] = kept["end"].array.take(positions, allow_fill=True)
    on_start = pd.Series(kept["resource"].array.take(starts, allow_fill=True))
    events["resource"] = events["resource"].fillna(on_start)
    warnings = []
    if strange := [s for s, w in zip(stages, words, strict=True) if w not in STAGES]:
        warnings.append(
            f"rows with {strange[:5]} in {column!r} were left out; write 'start' or "
            "'complete' there, or drop that column if each row is a whole event"
        )
    if (running := int((ends < 0).sum())) > max(20, (starts >= 0).sum() / 2):
        warnings.append(
            f"{running:,} starts in {column!r} have no completion of the same case and "
            "activity; drop that column if each row is a whole event"
        )
    return events, counts, warnings


def _match(rows: pd.DataFrame, keys: list[str]) -> tuple[Positions, Positions]:
    """The positions of each event's two rows, first in first out; -1 for none."""
    grouped = rows.groupby(keys, dropna=False, sort=False, observed=True)
    group = grouped.ngroup().to_numpy()
    sign = rows["lifecycle"].to_numpy()
    order = np.lexsort((-sign, rows["end"].astype("int64"), group))
    group, sign = group[order], sign[order]
    balance = pd.Series(sign).groupby(group).cumsum()
    lowest = balance.groupby(group).cummin().clip(upper=0)
    orphan = (lowest < lowest.groupby(group).shift(fill_value=0)).to_numpy()
    starts, ends = np.flatnonzero(sign > 0), np.flatnonzero((sign < 0) & ~orphan)
    # The k-th completion of a group belongs to its k-th start.
    rank = np.arange(len(ends)) - np.searchsorted(group[ends], group[ends])
    closing = np.full(len(starts), -1)
    closing[np.searchsorted(group[starts], group[ends]) + rank] = order[ends]
    return (
        np.concatenate([order[starts], np.full(orphan.sum(), -1)]),
        np.concatenate([closing, order[orphan]]),
    )
