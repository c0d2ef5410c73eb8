"""Pairing the row that starts an activity with the row that completes it."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desim.tables.read import plain_name

Positions = NDArray[np.intp]

STARTS = frozenset(["start", "started", "starting", "begin", "began", "inprogress"])
STARTS |= {"beginn", "debut", "inicio", "resume", "resumed", "openrunninginprogress"}
STARTS |= {"starts", "begins"}
ENDS = frozenset(["complete", "completed", "completion", "end", "ended", "finish"])
ENDS |= {"ende", "fin", "finished", "stop", "stopped", "done", "closedcompleted"}
ENDS |= {"ateabort", "aborted", "piabort", "ends", "completes", "finishes"}
# Work that is suspended and resumed is two events, with a wait between them.
PAUSES = frozenset(["suspend", "suspended", "pause", "paused", "openrunningsuspended"])
PAUSES |= {"onhold"}
# The other stages of the XES standard, which mark neither end of the work.
STAGES = STARTS | ENDS | PAUSES | {"schedule", "scheduled", "assign", "reassign"}
STAGES |= {"withdraw", "autoskip", "manualskip", "unknown"}

_APART = r"[\W_]+|(?<=[a-z])(?=[A-Z])"
_STAGE_LAST = re.compile(rf"(?P<name>.*\w\)?)(?:{_APART})(?P<stage>[^\W_]+)\W*")
_STAGE_FIRST = re.compile(rf"(?P<stage>[^\W_]+?)(?:{_APART})(?P<name>\w.*)")


def is_lifecycle(column: pd.Series) -> bool:
    """Whether a column holds the stages of work, such as "start" and "complete"."""
    shares = column.dropna().astype(str).value_counts(normalize=True)
    stages = [plain_name(value) in STAGES for value in shares.index]
    return bool(shares[stages].sum() > (0.7 if len(shares) > 3 else 0.4))


def stages_in_names(rows: pd.DataFrame) -> pd.DataFrame | None:
    """Rows with "Triage start" as the activity "Triage" and the lifecycle "start".

    A name is split if its activity has both a start and an end. If none has, None.
    """
    names = rows["activity"].cat.categories
    parts = {name: found for name in names if (found := _split(name))}
    seen = {(stem.casefold(), stage in STARTS) for stem, stage in parts.values()}
    parts = {
        name: (stem, stage)
        for name, (stem, stage) in parts.items()
        if "+" in name or seen >= {(stem.casefold(), True), (stem.casefold(), False)}
    }
    if not any(stage in STARTS for _, stage in parts.values()):
        return None
    spelling = {stem.casefold(): stem for stem, _ in parts.values()}
    stems = {name: spelling[stem.casefold()] for name, (stem, _) in parts.items()}
    stages = {name: stage for name, (_, stage) in parts.items()}
    return rows.assign(
        activity=rows["activity"]
        .map({n: stems.get(n, n) for n in names})
        .astype("category"),
        lifecycle=rows["activity"].map(stages).astype(object),
    )


def _split(name: str) -> tuple[str, str] | None:
    for form in (_STAGE_LAST, _STAGE_FIRST):
        found = form.fullmatch(name[:200])
        if found and plain_name(found["stage"]) in STAGES:
            return found["name"].strip("_"), plain_name(found["stage"])
    return None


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
    signs = np.array([(w in STARTS) - (w in ENDS | PAUSES) for w in words])[codes]
    aborts = rows[np.array([word == "piabort" for word in words])[codes]]
    usable = (signs != 0) & rows["end"].notna().to_numpy()
    kept = rows[usable].assign(lifecycle=signs[usable])
    repeated = _copies(kept)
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
    order = np.argsort(
        np.where(starts >= 0, starts, ends)
    )  # ties keep the file's order
    starts, ends = starts[order], ends[order]
    events = kept.iloc[np.where(ends >= 0, ends, starts)].reset_index(drop=True)
    for name, positions in (("start", starts), ("end", ends)):
        events[name] = kept["end"].array.take(positions, allow_fill=True)
    on_start = pd.Series(kept["resource"].array.take(starts, allow_fill=True))
    events["resource"] = events["resource"].fillna(on_start)
    if len(aborts):  # the abort of a case ends all its work
        ended = events["case"].map(aborts.groupby("case")["end"].max())
        events["end"] = events["end"].fillna(ended.where(ended >= events["start"]))
    warnings = []
    if strange := [s for s, w in zip(stages, words, strict=True) if w not in STAGES]:
        warnings.append(
            f"rows with {strange[:5]} in {column!r} were left out; write 'start' or "
            "'complete' there, or drop that column if each row is a whole event"
        )
    if (running := int(events["end"].isna().sum())) > max(20, (starts >= 0).sum() / 2):
        warnings.append(
            f"{running:,} starts in {column!r} have no completion of the same case and "
            "activity; drop that column if each row is a whole event"
        )
    return events, counts, warnings


def _copies(rows: pd.DataFrame) -> NDArray[np.bool_]:
    """The repeated rows, but for those without which starts and ends would not pair up."""
    repeated, sign = rows.duplicated().to_numpy(), rows["lifecycle"].to_numpy()
    if not repeated.any():
        return repeated
    group = rows.groupby(["case", "activity"], dropna=False, observed=True).ngroup()
    with_all, without = (
        np.abs(np.bincount(group, s)) for s in (sign, sign * ~repeated)
    )
    return np.asarray(repeated & (without <= with_all)[group])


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
