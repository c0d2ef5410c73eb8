"""The event log of one run of a twin."""

from __future__ import annotations

import heapq

import numpy as np
import pandas as pd

from desim.core.types import Array
from desim.tables.csv import TEXT
from desim.tables.times import CLOCK_ORIGIN
from desim.twin.log.cleaning import clean
from desim.twin.log.log import HOUR, Log, log_of
from desim.twin.log.timeline import groups
from desim.twin.simulation.running import TwinRun


def simulated_log(run: TwinRun, origin: pd.Timestamp | None) -> Log:
    """The event log of a run. ``origin`` is the date of the twin's time 0, if known."""
    simulation, (_, start, end) = run.simulation, run.times
    twin, initial = simulation.twin, simulation.initial
    resource = np.full(len(start), None, object)
    for code, uses in groups(np.where(run.gave_up, -1, run.station)):
        if code >= 0 and (pool := twin.pools.get(name := simulation.stations[code])):
            numbers = _servers(start[uses], end[uses] + pool.changeover)
            resource[uses] = [f"{name} {number}" for number in numbers]
    works = [*simulation.works, *(each.unserved for each in twin.activities.values())]
    work = run.work + run.gave_up * len(simulation.works)
    rows = pd.DataFrame({"case": run.case, "work": work, "resource": resource})
    rows = rows.assign(start=np.where(run.is_event, start, np.nan), end=end)
    if not run.is_event.all():  # a helper's row has the times of the service
        same = rows.groupby(["case", "work", "end"])["start"]
        rows = rows.assign(start=rows["start"].fillna(same.transform("max")))
        rows = rows.iloc[np.argsort(~run.is_event, kind="stable")]
        rows = rows[rows["resource"].notna() | run.is_event[rows.index]]
    rows = rows[rows["end"] <= run.ended[: run.followed].max(initial=-np.inf)]
    if rows.empty:
        raise ValueError("no case arrived in this run")
    if twin.state:
        origin = twin.state.time - initial.now * HOUR
    elif origin is None:
        origin = pd.Timestamp(CLOCK_ORIGIN)
    names = [name for name, _, _ in initial.cases]
    names += range(1, len(run.arrived) - len(names) + 1)
    events = pd.DataFrame(
        {
            "case": np.array(list(map(str, names)), object)[rows["case"]],
            "activity": np.array(works, object)[rows["work"]],
            "resource": rows["resource"].to_numpy(),
        }
    ).astype(TEXT)
    for name in ("start", "end"):
        micro = np.round((rows[name].to_numpy() + initial.now) * 3.6e9).astype("m8[us]")
        events[name] = origin.as_unit("us") + pd.Series(micro)
    return log_of(clean(events, {}, ["Simulated."]))


def _servers(start: Array, free: Array) -> list[int]:
    """Give each job the idle server with the lowest number, from 1."""
    numbers = [0] * len(start)
    idle: list[int] = []
    busy: list[tuple[float, int]] = []
    starts, frees = start.tolist(), free.tolist()
    for job in np.lexsort((free, start)).tolist():
        while busy and busy[0][0] <= starts[job] + 1e-9:
            heapq.heappush(idle, heapq.heappop(busy)[1])
        numbers[job] = heapq.heappop(idle) if idle else len(busy) + 1
        heapq.heappush(busy, (frees[job], numbers[job]))
    return numbers
