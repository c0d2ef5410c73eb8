"""From an event log to a twin."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
import simpy

from desim.core.errors import warn
from desim.core.files import PathLike
from desim.core.streams import Streams
from desim.core.types import Array
from desim.inputs.distributions import Exponential
from desim.inputs.schedules import Schedule
from desim.twin.discovery.calendars import arrival_rates
from desim.twin.discovery.delays import (
    Idleness,
    delay_between,
    fitted_distribution,
    work_done,
)
from desim.twin.discovery.limitations import (
    arrival_gap,
    limitations,
    steady_arrivals,
    unsteadiness,
)
from desim.twin.discovery.own_error import measured_misfit
from desim.twin.discovery.pools import find_pools
from desim.twin.discovery.routing import (
    Blocks,
    blocks_of,
    concurrency,
    find_blocks,
    routes_of,
    walk,
)
from desim.twin.drift import Baseline, measure
from desim.twin.engine import TwinRun
from desim.twin.hours import WEEK, arrival_rate
from desim.twin.log.log import Log, as_log, timeline_of
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.model import Twin, with_baseline
from desim.twin.parts import Activity, Pool
from desim.twin.routes import Routes
from desim.twin.validation import MismatchWarning, self_check

MAX_ACTIVITIES = 1000
MAX_CASES = 5000  # in one run, unless the user asks for more
_TOLERANCE = 0.1
_RUN_EVENTS = 15_000


def discover(log: Log | PathLike | pd.DataFrame, **options: Any) -> Twin:
    """Build a model of the process behind a log, or behind a file that holds one.

    It finds the arrivals, the routing with its parallel branches, the service times,
    the staff pools with their working hours, and the delays that waiting for staff
    does not explain. It then simulates itself, and measures how far its cycle times
    are from the log's; its intervals include that distance. ``print`` the twin to
    read all this. ``options`` are those of ``read_log``.

    >>> truth = Twin(
    ...     arrivals=3, first={"cut": 1}, routing={"cut": {"sew": 1}}, cases=200,
    ...     activities={"cut": Activity(service=0.1),
    ...                 "sew": Activity(service=0.5, pools="tailors")},
    ...     pools={"tailors": Pool(size=2)},
    ... )
    >>> discover(truth.event_log(seed=1)).pools["tailors"].size
    2
    """
    log = as_log(log, **options)
    line = timeline_of(log)
    if len(line.activities) > MAX_ACTIVITIES:
        raise ValueError(
            f"the log has {len(line.activities):,} activities, and the limit is "
            f"{MAX_ACTIVITIES:,}; is the right column read? {log.report.notes[0]}"
        )
    if np.ptp(line.arrivals) == 0:
        raise ValueError("all cases of the log begin at one time; it shows no arrivals")
    together, either, triggers = concurrency(line)
    # Either order need not mean side by side, where start times would show overlaps.
    readings = [together, together | either][:: 1 if log.has_starts else -1]
    twin = _build(log, find_blocks(line, readings[0], triggers))
    check = self_check(twin, log)
    if (either & ~together).any() and abs(check.errors[0]) > _TOLERANCE:
        other = _build(log, find_blocks(line, readings[1], triggers))
        other_check = self_check(other, log)
        if abs(other_check.errors[0]) < abs(check.errors[0]) - _TOLERANCE / 2:
            twin, check = other, other_check
    found = walk(line, blocks_of(Routes.of(twin)))
    trend = unsteadiness(line, found.ready)
    twin = twin.replace(
        unlogged_wait=_longest_first_wait(twin, line),
        misfit=measured_misfit(twin, line, found.ready, check, trend),
    )
    notes = limitations(log, _rate(twin))
    warnings = [text for text in (arrival_gap(line), trend and trend.warning) if text]
    errors = "its mean cycle time is {:+.0%} off, and its 0.9 quantile {:+.0%}".format(
        *check.errors
    )
    if (abs(check.errors) > _TOLERANCE + 2 * check.noise).any():
        warnings.append(
            f"the twin does not fit the log that it was built from: {errors}. Its "
            "intervals include that; twin.validate(log) shows where it differs"
        )
    elif np.isfinite(check.errors).all():
        notes.append(f"On this log's arrivals, {errors}.")
    for warning in warnings:
        warn(warning, MismatchWarning)
    times = measure(twin, log, found.ready)
    baseline = Baseline(times, found.moves, line.origin, tuple(notes), tuple(warnings))
    return with_baseline(twin, baseline)


def _build(log: Log, blocks: Blocks) -> Twin:
    line = timeline_of(log)
    found = walk(line, blocks)
    routes = routes_of(found, blocks)
    if not _is_bounded(routes, line):
        routes = routes_of(walk(line, blocks, censor=False), blocks)
    pools: dict[str, Pool] = {}
    team = np.full(len(line.case), -1)
    if log.has_starts:
        pools, team = find_pools(line, found.ready)
    activities = _activities(line, found.ready, pools, team)
    used = {name for activity in activities.values() for name in activity.pools}
    twin = Twin(
        arrivals=arrival_rates(steady_arrivals(line), line.resolution),
        activities=activities,
        first=routes.first,
        routing={step: shares for step, shares in routes.routing.items() if shares},
        parallel=routes.parallel,
        pools={name: pool for name, pool in pools.items() if name in used},
        cases=min(len(line.cases), MAX_CASES),
        logged_cases=len(line.cases),
        start=round(float(line.arrivals[0] % WEEK), 6),
    )
    return twin.replace(spacing=_spacing(twin, line))


def _longest_first_wait(twin: Twin, line: Timeline) -> float:
    """The longest that a case waits for its first activity, in a run of the twin."""
    if not twin.pools:
        return 0.0
    cases = min(twin.cases, max(_RUN_EVENTS * len(line.cases) // len(line.case), 100))
    run = TwinRun(twin.replace(cases=cases), {}, simpy.Environment(), Streams(0))
    waits = [case.began - case.arrived for case in run.cases if case.began < math.inf]
    return round(max(waits, default=0.0), 4)


def _is_bounded(routes: Routes, line: Timeline) -> bool:
    """Whether enough cases have finished to show how the loops end."""
    try:
        routes.check(line.activities)
    except ValueError:
        return False
    visits = routes.visits()
    events = sum(visits.get(name, 0) for name in line.activities)
    return events < 3 * len(line.case) / len(line.cases)


def _activities(
    line: Timeline, ready: Array, pools: dict[str, Pool], team: Codes
) -> dict[str, Activity]:
    names, idleness = list(pools), Idleness(line, pools, team)
    work, totals = work_done(line, list(pools.values()), team), np.bincount(team + 1)
    activities = {}
    for code, rows in groups(line.activity):
        counts = np.bincount(team[rows] + 1, minlength=len(totals))[1:]
        # Someone who helped out once is not staff for it.
        able = [
            names[at]
            for at in np.argsort(-counts, kind="stable")
            if counts[at] and counts[at] >= 0.03 * min(counts.max(), totals[at + 1])
        ]
        if any(pools[name] == Pool(size=None) for name in able):  # no name, no limit
            able = []
        least, most = idleness.delay_bounds(able, ready[rows], line.start[rows])
        done = rows[np.isfinite(line.end[rows])]
        activities[line.activities[code]] = Activity(
            service=fitted_distribution(work[done if len(done) else rows]),
            pools=tuple(able),
            delay=delay_between(least, most),
        )
    return activities


def _rate(twin: Twin) -> Schedule:
    rate = arrival_rate(twin.arrivals)
    assert rate is not None  # a discovered twin's arrivals are never times
    return rate


def _spacing(twin: Twin, line: Timeline) -> Any:
    """The gaps between arrivals, on the clock that counts expected arrivals."""
    gaps = np.diff(_rate(twin).total(steady_arrivals(line)))
    if len(gaps) < 20 or not gaps.any():
        return Exponential(mean=1)
    return fitted_distribution(gaps / gaps.mean())
