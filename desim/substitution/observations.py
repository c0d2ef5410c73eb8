"""Passages of which only the two ends are known: from a table, or a whole network."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.networks import cap_for, capped_customers, scaled_network
from desim.substitution.recording.attributes import FEATURE, RESULT
from desim.substitution.recording.itinerary import Passage, Write, category
from desim.substitution.recording.spells import Spells
from desim.substitution.runs import RecordedRun

_NO_AMOUNTS = np.zeros(0)


def network_run(
    network: Model, streams: Streams, load: float | Spells, number: int = 0
) -> RecordedRun:
    """One run of a queueing network, on its fastest engine.

    A customer who is turned away or gives up has that outcome as a result. In spells,
    the run's ``number`` among all that are recorded decides its cap on work in progress.
    """
    seed, replication = streams.seed, streams.replication
    driven: Any = network if load == 1 else scaled_network(network, streams, load)
    cap = cap_for(network, number) if isinstance(load, Spells) else None
    table = capped_customers(driven, cap, streams) if cap else None
    if table is None:
        table = driven.customers(seed=seed, replication=replication)
    traits = [{} if kind is None else {f"{FEATURE}0": kind} for kind in table["kind"]]
    passages = _passages(table["entered"].to_numpy(), table["left"].to_numpy(), traits)
    for passage, outcome in zip(passages, table["outcome"], strict=True):
        if outcome not in ("finished", "unfinished"):
            passage.writes = (Write(0, (RESULT, None, False), outcome, None),)
    factor = math.nan if isinstance(load, Spells) else load
    return RecordedRun(
        passages, 0.0, driven.horizon, {}, network, factor, seed, replication
    )


def observed_runs(
    frame: Any,
    entered: str,
    left: str,
    run: str | None,
    features: Sequence[str],
    end: Any,
    unit: str,
) -> list[RecordedRun]:
    """The rows of a table as runs; see ``Passages.from_frame``."""
    import pandas as pd

    from desim.tables.read import find_column

    frame = pd.DataFrame(frame).dropna(how="all")
    columns = [find_column(frame, name) for name in (entered, left)]
    if frame.empty:
        raise ValueError("the table has no rows")
    came, went, last = _as_clock([*columns, pd.Series([end], name="end")], unit)
    for wrong, what in [
        (~np.isfinite(came), f"has no time in {entered!r}"),
        (went < came, "left before it entered"),
        (np.isinf(went), f"has an infinite time in {left!r}"),
        (np.fmax(came, went) > last[0], f"has a time after end={end!r}"),
    ]:
        if wrong.any():
            raise ValueError(
                f"row {frame.index[wrong.argmax()]} {what} ({wrong.sum()} such rows); "
                "correct or drop them"
            )
    values = [find_column(frame, name).tolist() for name in features]
    traits = [
        {f"{FEATURE}{i}": category(column[row]) for i, column in enumerate(values)}
        for row in range(len(frame))
    ]
    groups = np.zeros(len(frame))
    if run is not None:
        groups = pd.factorize(find_column(frame, run), use_na_sentinel=False)[0]
    runs = []
    for group in np.unique(groups):
        rows = np.flatnonzero(groups == group)
        rows = rows[np.argsort(came[rows], kind="stable")]
        passages = _passages(came[rows], went[rows], [traits[row] for row in rows])
        stop = np.nanmax([*came[rows], *went[rows], last[0]])
        runs.append(RecordedRun(passages, came[rows[0]], float(stop)))
    return runs


def _as_clock(columns: list[Any], unit: str) -> list[NDArray[np.float64]]:
    """Columns of numbers, durations or dates, as numbers. An empty cell is NaN."""
    import pandas as pd

    from desim.tables.durations import unit_seconds
    from desim.tables.numbers import as_numbers, looks_numeric
    from desim.tables.times import as_times

    present = [
        (c.notna() & (c.astype(str).str.strip() != "")).to_numpy() for c in columns
    ]
    given = [column[mask] for column, mask in zip(columns, present, strict=True)]
    filled = [column for column in given if len(column)]
    step = pd.Timedelta(seconds=unit_seconds(unit))
    if not len(given[0]):
        found = [np.full(len(column), math.nan) for column in filled]
    elif given[0].dtype.kind == "m":
        found = [pd.to_timedelta(column) / step for column in filled]
    elif given[0].dtype.kind != "M" and looks_numeric(given[0].iloc[:1].astype(str)):
        found = [as_numbers(column) for column in filled]
    else:
        dates = as_times(filled)
        found = [(column - dates[0].min()) / step for column in dates]
    clocks = [np.full(len(column), math.nan) for column in columns]
    for clock, mask in zip(clocks, present, strict=True):
        if mask.any():
            clock[mask] = np.asarray(found.pop(0), dtype=float)
    return clocks


def _passages(
    entered: NDArray[Any], left: NDArray[Any], traits: Sequence[dict[str, Any]]
) -> list[Passage]:
    return [
        Passage((), _NO_AMOUNTS, came, went, "left" if went == went else "inside", own)
        for came, went, own in zip(entered[:, None], left.tolist(), traits, strict=True)
    ]
