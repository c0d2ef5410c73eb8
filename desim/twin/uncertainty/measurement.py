"""Measure what a discovered twin may have wrong."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from desim.core.types import Array
from desim.twin.discovery.arrivals import LoggedArrivals, first_load
from desim.twin.discovery.crowding import LoggedDelays
from desim.twin.discovery.delays import work_done
from desim.twin.discovery.limitations import Trend
from desim.twin.discovery.moves import VisitTimes
from desim.twin.hours import WEEK, servers_on_duty
from desim.twin.log.timeline import Timeline, groups
from desim.twin.model import Twin
from desim.twin.uncertainty.capacities import (
    find_hidden_queues,
    miscounted_pools,
    roughly_counted_pools,
    uncounted_pools,
)
from desim.twin.uncertainty.follow_up import FollowUp, follow_up, hours_to_come
from desim.twin.uncertainty.misfit import BOUND, Misfit
from desim.twin.uncertainty.rounding import rounding_errors
from desim.twin.validation import SelfCheck

_LATEST = 1 / 8  # of a log
_MATERIAL = 0.005  # of a service time


def measured_misfit(
    twin: Twin,
    times: VisitTimes,
    arrivals: LoggedArrivals,
    checks: Sequence[SelfCheck],
    trend: Trend | None,
    crowded: Mapping[str, LoggedDelays],
) -> Misfit:
    """A twin's distance from its log, and the queues that it may lack.

    ``checks`` are on the log's arrivals, and on the twin's.
    """
    line, distances = times.line, np.max([each.distances for each in checks], axis=0)
    # A log may have missed a queue's rare long spells, and then its own noise is low too.
    unlearned = [
        each for name, each in crowded.items() if name not in twin.learned_waits
    ]
    queued = sum(np.nansum(d.ended - d.began) * d.noise() for d in unlearned)
    moved = BOUND * abs(trend.change) if trend else 0.0
    wander = max(checks[-1].wander, queued / (times.total or 1), moved)
    # A log of the cases that ended in a period has none that only seem finished.
    followed = FollowUp() if arrivals.is_by_end else follow_up(line)
    hours = hours_to_come(line, followed.follow_up or 0.0)
    rounding = rounding_errors(times)
    hours += rounding[np.roll(line.is_first, -1)].mean()  # of each case's last event
    lacking = hours / (checks[-1].outputs["cycle_time"].mean() or 1)
    mean, tail = np.hypot(distances, math.hypot(wander, BOUND * lacking)).round(3)
    seasons = arrivals.seasons(twin)
    queues = find_hidden_queues(twin, times, crowded, max(seasons, default=1.0))
    uncounted = {**uncounted_pools(twin, times), **miscounted_pools(twin, queues)}
    first, last = line.arrivals[[0, -1]].round(2).tolist()
    errors = dict(_wait_errors(times, checks[0]))
    errors |= _unserved_errors(twin, times, checks[-1])
    errors |= _utilization_errors(twin, times, arrivals, checks[-1])
    # The work of staff who were not counted may be waiting, and they may be fewer.
    errors |= {f"{name}.utilization": 1.0 for name, size in uncounted.items() if size}
    for name, doubt in roughly_counted_pools(twin, times).items():
        uncounted[name], output = twin.pools[name].size, f"{name}.utilization"
        errors[output] = max(errors.get(output, 0.0), doubt)
    return Misfit(
        mean=float(mean),
        tail=float(tail),
        outputs={name: float(f"{e:.3g}") for name, e in errors.items() if e > 1e-4},
        seasons=seasons,
        spacing=_widest_spacing(twin),
        covered=(first, last) if last - first < WEEK else None,
        queues=queues,
        uncounted=uncounted,
        rounding=dict(_material_rounding(twin, line, rounding)),
        **followed._asdict(),
    )


def _material_rounding(
    twin: Twin, line: Timeline, errors: Array
) -> Iterator[tuple[str, float]]:
    """See ``Misfit.rounding``. ``errors`` are those of each event."""
    for code, rows in groups(line.activity):
        activity = twin.activities.get(name := line.activities[code])
        error = errors[rows].mean()
        if activity and error > _MATERIAL * activity.service.mean > 0:
            yield name, float(f"{error:.3g}")


def _widest_spacing(twin: Twin) -> float | None:
    """See ``Misfit.spacing``. A queue at a load r keeps 1 - r^2 of the gaps' variance."""
    load, variance = (
        min(first_load(twin), 0.95),
        (twin.spacing.sd / twin.spacing.mean) ** 2,
    )
    most = min(variance / (1 - load**2), max(variance, 1) + load**2)
    return round(math.sqrt(most), 3) if most > variance + 0.05 else None


def _excess(runs: Array, logged: float) -> float:
    """The error that spans the distance of a figure from some runs, beyond their noise."""
    return BOUND * math.sqrt(max((runs.mean() - logged) ** 2 - runs.var(), 0))


def _wait_errors(times: VisitTimes, check: SelfCheck) -> Iterator[tuple[str, float]]:
    """The error of each wait for staff that the log shows."""
    for step, wait in times.staff_waits().items():
        if (name := f"{step}.wait") in check.outputs:
            yield name, _excess(check.outputs[name], wait)


def _unserved_errors(
    twin: Twin, times: VisitTimes, check: SelfCheck
) -> Iterator[tuple[str, float]]:
    """The relative error of each share that gives up."""
    line = times.line
    counts = dict(zip(line.activities, np.bincount(line.activity), strict=True))
    for name, activity in twin.activities.items():
        if activity.patience is not None:
            gone, runs = counts[activity.unserved], check.outputs[f"{name}.unserved"]
            error = _excess(runs, gone / (gone + counts[name]))
            yield f"{name}.unserved", error / (runs.mean() or 1)


def _utilization_errors(
    twin: Twin, times: VisitTimes, arrivals: LoggedArrivals, check: SelfCheck
) -> Iterator[tuple[str, float]]:
    """The relative distance of each utilisation from the log's, and from its latest."""
    line, names = times.line.staffed, list(twin.pools)
    work = work_done(line, list(twin.pools.values()), times.team)
    last = arrivals.times[-1]
    first = last - np.ptp(arrivals.times)
    for code, rows in groups(times.team):
        name = f"{names[code]}.utilization" if code >= 0 else ""
        if name not in check.outputs or not check.outputs[name].any():
            continue
        pool, runs = twin.pools[names[code]], check.outputs[name]
        shifts, jobs = (
            servers_on_duty(pool.hours, pool.size, on_call=False),
            work[rows] + pool.changeover,
        )
        staffed = shifts.total(last) - shifts.total(first)
        if not staffed:
            continue
        whole = min(jobs.sum() * arrivals.unlogged / staffed, 1)
        since = shifts.total(last) - _LATEST * staffed
        start = line.start[rows]
        latest = jobs[(shifts.total(start) > since) & (start <= last)]
        latest = latest / (_LATEST * staffed)
        noise = (jobs**2).sum() / (_LATEST * staffed**2)
        moved = BOUND * math.sqrt(max((latest.sum() - whole) ** 2 - 4 * noise, 0))
        yield name, math.hypot(_excess(runs, whole), moved) / runs.mean()
