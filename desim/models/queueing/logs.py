"""The log of visits that an engine keeps on request, as tables and sample paths."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import SimulationError, unknown_name
from desim.core.types import Array
from desim.models.queueing.plan import NOWHERE, Plan

if TYPE_CHECKING:
    import pandas

# A log has a row for each visit, in the order that they end. NaN is "never". Unless
# the plan is plain, each customer also has a last row for their whole stay, at NOWHERE.
ENTITY, KIND, STATION, ENTERED, REQUESTED, STARTED, ENDED, LEFT, OUTCOME = range(9)
TASK = OUTCOME + 1
COLUMNS = TASK + 1
# The other outcomes are REJECTED, BALKED and RENEGED of the tallies.
MOVED, FINISHED, PRESENT = range(3)
OUTCOMES = ("moved", "finished", "unfinished", "rejected", "balked", "reneged")

MAX_VISITS = 20_000_000
OCCUPANCY_POINTS = 100
PATHS = ("waits", "sojourns", "interdepartures", "occupancies")


def too_long() -> SimulationError:
    """The error for a log that would not fit in memory."""
    return SimulationError(
        f"paths and logs hold at most {MAX_VISITS:,} visits a run; shorten the horizon "
        "and run more replications"
    )


def path_sources(plan: Plan, names: Sequence[str]) -> dict[str, tuple[str, int | None]]:
    """For each name, the kind of path and its station; None is the whole network."""
    if not names:
        return {}
    known: dict[str, tuple[str, int | None]] = {path: (path, None) for path in PATHS}
    for i, node in enumerate(plan.nodes):
        known |= {f"{node.name}.{path}": (path, i) for path in PATHS}
    for name in names:
        if name not in known:
            raise unknown_name("path", name, known)
    return {name: known[name] for name in names}


def sample_path(
    plan: Plan, log: Array, path: str, station: int | None, length: int | None
) -> Array:
    """One path after the warm-up, of the network or of a station."""
    rows = _stays(plan, log) if station is None else log[log[:, STATION] == station]
    if path == "occupancies":
        points = length or OCCUPANCY_POINTS
        times = np.linspace(plan.warm_up, plan.horizon, points, endpoint=False)
        came, went = np.sort(rows[:, REQUESTED]), np.sort(rows[:, LEFT])
        count = came.searchsorted(times, "right") - went.searchsorted(times, "right")
        return count.astype(float)
    last = FINISHED if station is None else MOVED
    served = (rows[:, OUTCOME] == last) | (rows[:, OUTCOME] == FINISHED)
    if path == "interdepartures":
        left = rows[served, LEFT]
        within = (left >= plan.warm_up) & (left < plan.horizon)
        return np.diff(left, prepend=0.0)[within][:length]
    followed, stuck = rows[:, ENTERED] >= plan.first_entry, rows[:, OUTCOME] == PRESENT
    if path == "waits" and station is not None:
        rows = rows[followed & (stuck | ~np.isnan(rows[:, STARTED]))]
        rows = rows[np.lexsort((rows[:, ENTITY], rows[:, STARTED]))[:length]]
        return _or_never(rows[:, STARTED]) - rows[:, REQUESTED]
    done = rows[followed & (served | stuck)][:length]
    if path == "sojourns":
        began = done[:, ENTERED if station is None else REQUESTED]
        return _or_never(done[:, LEFT]) - began
    ends = np.fmin(log[:, STARTED], log[:, LEFT])  # some give up, and go on elsewhere
    waited = np.bincount(
        log[:, ENTITY].astype(int), _or_never(ends) - log[:, REQUESTED]
    )
    return np.where(
        done[:, OUTCOME] == PRESENT, np.inf, waited[done[:, ENTITY].astype(int)]
    )


def _stays(plan: Plan, log: Array) -> Array:
    """Rows that together cover each customer's stay once."""
    return log if plan.plain else log[log[:, STATION] == NOWHERE]


def _or_never(times: Array) -> Array:
    """Times, with infinity for one that never came."""
    return np.where(np.isnan(times), np.inf, times)


def until_horizon(plan: Plan, log: Array) -> Array:
    """The log as it stood at the horizon."""
    log = log[log[:, REQUESTED] < plan.horizon]
    times = log[:, STARTED : LEFT + 1]
    times[times >= plan.horizon] = np.nan
    log[np.isnan(log[:, LEFT]), OUTCOME] = PRESENT
    return log


def visit_table(plan: Plan, log: Array) -> pandas.DataFrame:
    """A row for each visit, in the order that they began."""
    log = log[log[:, STATION] != NOWHERE]
    order = [ENTITY, REQUESTED] if plan.plain else [STARTED, TASK, ENTITY, REQUESTED]
    log = log[np.lexsort(log[:, order].T)]
    names = [node.name for node in plan.nodes]
    times = {"requested": REQUESTED, "started": STARTED, "ended": ENDED, "left": LEFT}
    columns = {name: log[:, column] for name, column in times.items()}
    if not plan.plain:
        columns["route"] = _labels(log[:, TASK], [task.label for task in plan.tasks])
    return _table(plan, log, {"station": _labels(log[:, STATION], names), **columns})


def customer_table(plan: Plan, log: Array) -> pandas.DataFrame:
    """A row for each customer, in the order that they came."""
    last = _stays(plan, log)
    last = last[last[:, OUTCOME] != MOVED]
    last = last[np.argsort(last[:, ENTITY])]
    return _table(plan, last, {"entered": last[:, ENTERED], "left": last[:, LEFT]})


def _table(plan: Plan, log: Array, columns: dict[str, Any]) -> pandas.DataFrame:
    import pandas

    return pandas.DataFrame(
        {
            "entity": log[:, ENTITY].astype(np.int64),
            "kind": _labels(log[:, KIND], plan.classes),
            **columns,
            "outcome": _labels(log[:, OUTCOME], OUTCOMES),
        }
    )


def _labels(codes: Array, names: Sequence[Any]) -> Any:
    return np.fromiter(names, dtype=object)[codes.astype(int)]
