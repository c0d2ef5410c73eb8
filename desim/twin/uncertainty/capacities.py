"""Find the activities that may hide a queue, and the capacity that their log shows."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from desim.core.types import Array
from desim.twin.discovery.crowding import LoggedDelays
from desim.twin.discovery.headcount import Headcount
from desim.twin.discovery.moves import VisitTimes
from desim.twin.hours import WEEK, weekly_rate
from desim.twin.loads import staff_loads, visit_rates
from desim.twin.log.missing_ends import busy_at_starts
from desim.twin.log.timeline import Codes, groups
from desim.twin.model import Twin
from desim.twin.uncertainty.hidden_queues import UnloggedQueue

_MARGIN = 2.5  # standard errors, as the best of many crowds is taken
_UNNOTICED = 0.1  # the share of a time that may be a wait, and yet show no sign of it
_BATCHING = -0.2  # the correlation of a wait with the number found waiting


def uncounted_pools(twin: Twin, times: VisitTimes) -> dict[str, int | None]:
    """The pools with no limit, or with more cases than people and no wait in the log."""
    line = times.line
    waited = np.unique(line.activity[times.found.ready < line.start])
    queued = {
        p for code in waited for p in twin.activities[line.activities[code]].pools
    }
    return {
        name: pool.size
        for name, pool in twin.pools.items()
        if pool.size is None
        or (0 < len(pool.members) < pool.size and name not in queued)
    }


def miscounted_pools(twin: Twin, queues: Mapping[str, UnloggedQueue]) -> dict[str, int]:
    """The pools that were counted from their queues alone, and hide another queue.

    Interrupted work does that: its cases seem to be in service while they wait.
    """
    return {
        name: size
        for activity, queue in queues.items()
        for name in twin.activities[activity].pools
        if queue.is_crowded
        and len(twin.pools[name].members) < (size := twin.pools[name].size or 0)
    }


def roughly_counted_pools(twin: Twin, times: VisitTimes) -> dict[str, float]:
    """The pools with no names whose size rounding leaves open, with its relative error."""
    line, names, doubts = times.line, list(twin.pools), {}
    for code, rows in groups(times.team[: len(line.case)]):
        rows = rows[line.end[rows] > line.start[rows]]
        if code < 0 or not len(rows):
            continue
        if (pool := twin.pools[names[code]]).size and not pool.members:
            jobs = times.found.ready[rows], line.start[rows], line.end[rows]
            doubts[names[code]] = Headcount(*jobs, line.resolution).doubt(pool.size)
    return {name: doubt for name, doubt in doubts.items() if doubt}


def find_hidden_queues(
    twin: Twin, times: VisitTimes, crowded: Collection[str], peak: float
) -> dict[str, UnloggedQueue]:
    """The activities that have a delay, or staff whose limit the log does not show.

    The delays before the ``crowded`` ones grew with the number waiting. ``peak`` is the
    arrival rate of the busiest season, over the mean.
    """
    line, ready = times.line, times.found.ready
    rates, loads, queues = visit_rates(twin), staff_loads(twin), {}
    uncounted, shown = uncounted_pools(twin, times), _pool_headrooms(twin, times)
    for code, rows in groups(line.activity):
        activity = twin.activities[name := line.activities[code]]
        if not rates.get(name):
            continue
        queue, headrooms = UnloggedQueue(rates[name], 0.0, load=loads[name]), []
        start, end = line.start[rows], np.minimum(line.end[rows], line.now)
        pools = [twin.pools[pool] for pool in activity.pools]
        is_uncounted = uncounted.keys() >= {*activity.pools}
        is_shared = any(0 < len(pool.members) < (pool.size or 0) for pool in pools)
        is_crowded = (is_uncounted or is_shared) and _persist(start, end - start)
        if (is_uncounted or is_crowded) and activity.service.mean:
            spread = float(np.mean(end - start) - np.min(end - start))
            wait = spread if is_crowded else _UNNOTICED * spread
            queue = queue._replace(wait=wait, is_crowded=is_crowded)
            headrooms.append(_headroom(twin, start, end))
        elif pools and shown.keys() >= {*activity.pools}:
            headrooms.append(max(shown[pool] for pool in activity.pools))
        queue = queue._replace(service=activity.service.mean * bool(headrooms))
        if activity.delay is not None and np.isfinite(ready[rows]).any():
            rows = rows[np.isfinite(ready[rows])]
            queue = _with_delay(queue, twin, times, rows, name in crowded)
            # Only the work of a long queue is taken to be that of the same staff.
            left = (line.end if queue.is_crowded else line.start)[rows]
            headrooms.append(_headroom(twin, ready[rows], np.minimum(left, line.now)))
        if headrooms:
            queue = queue._replace(capacity=queue.rate * max(min(headrooms) / peak, 1))
            queues[name] = UnloggedQueue(*map(_short, queue))
    return queues


def _short(value: Any) -> Any:
    return float(f"{value:.5g}") if isinstance(value, float) else value


def _with_delay(
    queue: UnloggedQueue, twin: Twin, times: VisitTimes, rows: Codes, is_crowded: bool
) -> UnloggedQueue:
    """Add the delays before some events of one activity, if a queue could make them.

    A short queue is often empty, and a long one holds successive cases alike.
    """
    name = times.line.activities[times.line.activity[rows[0]]]
    activity = twin.activities[name]
    draws = activity.delay.sample(np.random.default_rng(0), 1000)
    visits = np.flatnonzero(np.isin(times.found.event, rows) & np.isfinite(times.delay))
    is_crowded |= _persist(
        times.found.ready[times.found.event[visits]], times.delay[visits]
    )
    is_batched = LoggedDelays.before(name, twin, times).crowding() < _BATCHING
    is_often_empty = np.quantile(draws, 0.1) <= 0.02 * draws.mean()
    # With no service in the log, a delay holds the work and any queue for it.
    is_unknown = len(rows) < 20 or not activity.service.mean
    if not (is_crowded or is_batched or is_often_empty or is_unknown):
        return queue
    return queue._replace(
        wait=queue.wait + float(draws.mean() - draws.min()),
        is_crowded=(queue.is_crowded or is_crowded) and not is_batched,
        is_batched=is_batched,
    )


def _pool_headrooms(twin: Twin, times: VisitTimes) -> dict[str, float]:
    """For the pools that were never all at work: the most at work, over the usual."""
    line, names, found = times.line.staffed, list(twin.pools), {}
    for code, rows in groups(times.team):
        rows = rows[line.end[rows] > line.start[rows]]
        if code >= 0 and len(rows) and (size := twin.pools[names[code]].size):
            rows = rows[np.argsort(line.start[rows])]
            busy = busy_at_starts(line.start[rows], line.end[rows])
            if busy.max() < size:
                found[names[code]] = float(busy.max() / max(busy.mean() - 1, 1e-3))
    return found


def _headroom(twin: Twin, came: Array, left: Array) -> float:
    """A lower bound of the capacity of a place, over the rate of some visits to it.

    Servers can work at least as fast as they did in any crowd. Two measures of that
    pace are the departures an hour, and the crowd that a visit found over its stay.
    Each errs upwards for another order of service, so the lower is taken. Time is
    counted in expected arrivals, which leaves out the nights and weighs the peaks.
    """
    rate, order = weekly_rate(twin.arrivals), np.argsort(came, kind="stable")
    came, left = came[order], np.maximum(left, came)[order]
    found = (np.arange(len(came)) - np.searchsorted(np.sort(left), came, "right")).clip(
        0
    )
    changes = np.argsort(np.append(came, left), kind="stable")
    crowd = np.where(changes < len(came), 1, -1).cumsum()[:-1]
    came, left = rate.total(came), rate.total(left)
    spells = np.diff(np.append(came, left)[changes])

    def from_each_level(levels: Codes, values: Array | None) -> Array:
        sums = np.bincount(levels, values, found.max() + 1)[::-1].cumsum()[::-1]
        return sums[: found.max() + 1].clip(1e-9)

    visits = from_each_level(found, None)
    departures = visits / from_each_level((crowd - 1).clip(0), spells * (crowd > 0))
    pace = from_each_level(found, found.clip(1)) / from_each_level(found, left - came)
    least = np.minimum(departures, pace) * np.exp(-_MARGIN / np.sqrt(visits))
    return float(least.max() * np.ptp(came) / len(came))


def _persist(moments: Array, times: Array) -> bool:
    """Whether successive times are more alike than chance and the hour of week allow."""
    order = np.argsort(moments, kind="stable")
    ranks = pd.Series(stats.rankdata(times[order].round(6)))
    hours = moments[order] % WEEK // 4 * (np.ptp(moments) > 4 * WEEK)
    left = (ranks - ranks.groupby(hours).transform("mean")).to_numpy()
    return bool(left[1:] @ left[:-1] * np.sqrt(len(left)) > 2 * (left @ left))
