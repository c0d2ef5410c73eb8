"""Measure what a discovered twin may have wrong."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import stats

from desim.core.types import Array
from desim.twin.discovery.crowding import LoggedDelays
from desim.twin.discovery.limitations import Trend
from desim.twin.discovery.moves import VisitTimes
from desim.twin.loads import activity_loads, visit_rates
from desim.twin.log.timeline import groups
from desim.twin.misfit import BOUND, Misfit
from desim.twin.model import Twin
from desim.twin.validation import SelfCheck


def measured_misfit(
    twin: Twin,
    times: VisitTimes,
    checks: Sequence[SelfCheck],
    trend: Trend | None,
    crowded: Mapping[str, LoggedDelays],
) -> Misfit:
    """A twin's distance from its log, and the delays that may be queues."""
    distances = np.max([check.distances for check in checks], axis=0)
    # A log may have missed a queue's rare long spells, and then its own noise is low too.
    unlearned = [
        each for name, each in crowded.items() if name not in twin.learned_waits
    ]
    queued = sum(np.nansum(d.ended - d.began) * d.noise() for d in unlearned)
    moved = BOUND * abs(trend.change) if trend else 0.0
    wander = max(checks[-1].wander, queued / (times.total or 1), moved)
    mean, tail = np.hypot(distances, wander).round(3)
    line, ready = times.line, times.found.ready
    loads, delays, uncounted = activity_loads(twin), {}, _uncounted_pools(twin, times)
    queued_in_service = set()
    for code, rows in groups(line.activity):
        activity = twin.activities[name := line.activities[code]]
        spans = (line.end - line.start)[rows[np.argsort(line.start[rows])]]
        spans, rows = spans[np.isfinite(spans)], rows[np.isfinite(ready[rows])]
        # Where no staff are counted, the time of a service may hold a queue as well.
        if name in loads and uncounted.keys() >= {*activity.pools} and _persist(spans):
            delays[name] = float(f"{spans.mean() - spans.min():.3g}")
            queued_in_service.add(name)
        if activity.delay is None or name not in loads:
            continue
        rows = rows[np.argsort(ready[rows], kind="stable")]
        draws = activity.delay.sample(np.random.default_rng(0), 1000)
        # With no service in the log, a delay holds the work and any queue for it.
        may_queue = name in crowded or not activity.service.mean
        if may_queue or _is_like_a_queue(draws, line.start[rows] - ready[rows]):
            hours = delays.get(name, 0.0) + draws.mean() - draws.min()
            delays[name] = float(f"{hours:.3g}")
    delays = {name: hours for name, hours in delays.items() if hours}
    logged = {name: float(f"{loads[name]:.5g}") for name in delays}
    rates = visit_rates(twin)
    long = queued_in_service.union(crowded)
    queues = {name: float(f"{rates[name]:.5g}") for name in delays if name in long}
    return Misfit(
        mean=float(mean),
        tail=float(tail),
        delays=delays,
        loads=logged,
        queues=queues,
        waits=_wait_distances(times, checks[0]),
        uncounted=uncounted,
    )


def _uncounted_pools(twin: Twin, times: VisitTimes) -> dict[str, int | None]:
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


def _wait_distances(times: VisitTimes, check: SelfCheck) -> dict[str, float]:
    """How far each wait for staff is from the log's beyond the noise, if the log shows it."""
    found, distances = times.found, {}
    for code, visits in groups(found.step):
        waits = times.hours.most[found.event[visits]] - times.delay[visits]
        runs = check.waits.get(f"{found.names[code]}.wait")
        if runs is not None and np.isfinite(waits).mean() > 0.9:
            excess = (runs.mean() - np.nanmean(waits)) ** 2 - runs.var()
            if excess > 1e-8:
                distances[found.names[code]] = float(f"{BOUND * excess**0.5:.3g}")
    return distances


def _is_like_a_queue(delays: Array, waits: Array) -> bool:
    """Whether a queue could make these delays. ``waits`` are in order of time.

    A short queue is often empty, and a long one holds successive cases alike.
    """
    is_often_empty = np.quantile(delays, 0.1) <= 0.02 * delays.mean()
    return bool(is_often_empty or len(waits) < 20 or _persist(waits))


def _persist(times: Array) -> bool:
    """Whether successive times are more alike than chance allows."""
    ranks = stats.rankdata(times) - (len(times) + 1) / 2
    return bool(ranks[1:] @ ranks[:-1] * np.sqrt(len(times)) > 2 * (ranks @ ranks))
