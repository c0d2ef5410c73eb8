"""From an event log to a twin."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from desim.core.errors import warn
from desim.core.io.files import PathLike
from desim.twin.discovery.activities import find_activities
from desim.twin.discovery.arrivals import LoggedArrivals, unsmoothed
from desim.twin.discovery.crowding import LoggedDelays, Pace, crowded_delays
from desim.twin.discovery.delays import fitted_distribution
from desim.twin.discovery.features import CaseFeatures
from desim.twin.discovery.limitations import (
    limitations,
    unsteadiness,
)
from desim.twin.discovery.moves import VisitTimes
from desim.twin.discovery.patience import with_patience
from desim.twin.discovery.priorities import with_disciplines
from desim.twin.discovery.routing import (
    blocks_of,
    concurrency,
    find_blocks,
    move_counts,
    routes_of,
)
from desim.twin.discovery.stages import COARSE, FINE, Detail, find_histories
from desim.twin.discovery.walk import Blocks, Walk, walk
from desim.twin.drift import Baseline, measure
from desim.twin.durations import sorted_sample
from desim.twin.histories import plain_histories
from desim.twin.hours import WEEK, weekly_rate
from desim.twin.log.log import Log, as_log, lost_rows, timeline_of
from desim.twin.log.timeline import Timeline
from desim.twin.model import Twin, with_baseline
from desim.twin.parts import Pool
from desim.twin.routes import Routes
from desim.twin.uncertainty.measurement import measured_misfit
from desim.twin.uncertainty.misfit import TOO_SHORT
from desim.twin.validation import MismatchWarning, SelfCheck, self_check

MAX_ACTIVITIES = 1000
MAX_CASES = 5000  # in one run, unless the user asks for more
_TOLERANCE = 0.1


def discover(
    log: Log | PathLike | pd.DataFrame, *, learn_waits: bool = True, **options: Any
) -> Twin:
    """Build a model of the process behind a log, or behind a file that holds one.

    It finds the arrivals, the routing with its parallel branches, the service times,
    the staff pools with their working hours, the delays that waiting for staff does
    not explain, and how a case's attributes and past change all these. It then
    simulates itself, and measures how far its cycle times are from the log's; its
    intervals include that distance. ``print`` the twin to read all this. ``options``
    are those of ``read_log``.

    A long delay that grows with the number waiting is a queue that the log does not
    show. It becomes a D-GGMM process, if the log has 1,000 such delays and the twin
    then fits it. ``learn_waits=False`` keeps plain delays, which run compiled.

    >>> from desim.twin import Activity, Pool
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
    lost = lost_rows(log)
    lost.check(line.activity, line.activities, len(line.cases))
    arrivals = LoggedArrivals.of(line, lost.cases)
    twin, check, detail = _best_twin(
        log,
        arrivals.fitted(line.resolution),
        [find_blocks(line, each, triggers) for each in readings] + [{}],
    )
    found = walk(line, blocks_of(Routes.of(twin)))
    times, stage = VisitTimes(twin.activities, twin.pools, line, found), found.step
    if twin.histories:
        stage = CaseFeatures(line, log.attributes, found).stages(twin.histories)[0]
    crowded, logged = crowded_delays(twin, times, stage), twin
    if (twin := with_patience(twin, times)) is not logged:
        check = self_check(twin, log)
    twin, check = _with_shorter_delays(twin, check, log, times)
    if learn_waits:
        twin, check = _with_learned_waits(twin, check, log, crowded)
    trend = unsteadiness(line, found.ready, by_end=arrivals.is_by_end)
    twin = unsmoothed(twin.replace(pools=_with_lost_work(twin, lost.events)))
    # The log's own arrivals hid any fault in the twin's, and the wait for a first step.
    free = self_check(twin, log, replay=False)
    twin = twin.replace(
        unlogged_wait=round(free.first_wait, 4),
        misfit=measured_misfit(twin, times, arrivals, (check, free), trend, crowded),
    )
    notes = limitations(log, arrivals, weekly_rate(twin.arrivals))
    warnings = [*arrivals.warnings, *([trend.warning] if trend else [])]
    if twin.misfit.unseen >= 1:
        warnings.append(f"{TOO_SHORT}; until then, estimates have no upper bound")
    errors = "its mean cycle time is {:+.0%} off, and its 0.9 quantile {:+.0%}".format(
        *check.errors
    )
    if check.shape > _TOLERANCE:
        errors += f"; the whole distribution is {check.shape:.0%} of the mean away"
    if check.is_off(_TOLERANCE):
        warnings.append(
            f"the twin does not fit the log that it was built from: {errors}. Its "
            "intervals include that; twin.validate(log) shows where it differs"
        )
    elif np.isfinite(check.errors).all():
        notes.append(f"On this log's arrivals, {errors}.")
    for warning in warnings:
        warn(warning, MismatchWarning)
    moves = move_counts(found, line)
    baseline = Baseline(
        times=measure(twin, log, found.ready),
        moves={step: each for step, each in moves.items() if isinstance(step, str)},
        twin=twin,
        origin=line.origin,
        cases=len(line.cases),
        detail=detail,
        histories=twin.histories
        or plain_histories(Routes.of(logged), logged.activities),
        paces={name: Pace.of(crowded[name]) for name in twin.learned_waits},
        notes=tuple(notes),
        warnings=tuple(warnings),
    )
    return with_baseline(twin, baseline)


class _Candidate(NamedTuple):
    twin: Twin
    check: SelfCheck
    detail: Detail


def _best_twin(
    log: Log, arrivals: dict[str, Any], readings: list[Blocks]
) -> _Candidate:
    """The twin of the first reading of the blocks, unless it clearly misses its log."""
    best = _checked_twin(log, arrivals, readings[0])
    for at, blocks in enumerate(readings):
        is_off = best.check.is_off(_TOLERANCE / 2) or best.check.worst > 3 * _TOLERANCE
        if blocks not in readings[:at] and at and is_off:
            other = _checked_twin(log, arrivals, blocks)
            if other.check.worst < best.check.worst - _TOLERANCE / 2:
                best = other
    return best


def _checked_twin(log: Log, arrivals: dict[str, Any], blocks: Blocks) -> _Candidate:
    """A twin with few stages; or with many, if only those fit the log's cycle times."""
    line, (plain, found) = timeline_of(log), _build(log, arrivals, blocks)
    alike = plain_histories(Routes.of(plain), plain.activities)
    times = VisitTimes(plain.activities, plain.pools, line, found)
    features = CaseFeatures(line, log.attributes, found)
    tried: list[_Candidate] = []
    for detail in (COARSE, FINE):
        histories = find_histories(alike, times, features, detail)
        stages = features.stages(histories or alike)
        twin = plain.replace(
            histories=histories, pools=with_disciplines(plain.pools, times, *stages)
        )
        check = self_check(twin, log)
        if not tried or check.worst < tried[-1].check.worst - _TOLERANCE / 4:
            tried.append(_Candidate(twin, check, detail))
        if not check.worst > _TOLERANCE / 2:
            break
    return tried[-1]


def _with_shorter_delays(
    twin: Twin, check: SelfCheck, log: Log, times: VisitTimes
) -> tuple[Twin, SelfCheck]:
    """If a twin is too slow, take from each delay what its wait has over the log's.

    A logged delay ends when staff can take the case. A drawn one may end at night, and
    so wait for them a second time.
    """
    if not check.errors[0] > _TOLERANCE / 4:
        return twin, check
    activities = dict(twin.activities)
    for name, wait in times.staff_waits().items():
        runs = check.outputs.get(f"{name}.wait")
        if runs is None or not (delay := activities[name].delay):
            continue
        if 2 * runs.std() < (excess := runs.mean() - wait) < delay.mean / 2:
            delay = fitted_distribution(
                sorted_sample(delay) * (1 - excess / delay.mean)
            )
            activities[name] = dataclasses.replace(activities[name], delay=delay)
    if activities == twin.activities:
        return twin, check
    own = self_check(other := twin.replace(activities=activities), log)
    return (other, own) if own.worst < check.worst else (twin, check)


def _with_learned_waits(
    twin: Twin, check: SelfCheck, log: Log, crowded: dict[str, LoggedDelays]
) -> tuple[Twin, SelfCheck]:
    """Add each learned wait with which the twin still fits its log, or fits it better."""
    for name, delays in crowded.items():
        if delays.suffice():
            waits = {**twin.learned_waits, name: delays.learned(name)}
            other = twin.replace(learned_waits=waits)
            own = self_check(other, log)
            if own.worst <= max(check.worst, _TOLERANCE):
                twin, check = other, own
    return twin, check


def _with_lost_work(twin: Twin, lost: Mapping[str, float]) -> dict[str, Pool]:
    """The pools, with the work of the rows that were left out as time between jobs.

    A case's own time in such a row is in the delay before its next.
    """
    visits, pools = Routes.of(twin).visits(), dict(twin.pools)
    for name, pool in twin.pools.items():
        own = {a: x for a, x in twin.activities.items() if name in x.pools[:1]}
        jobs = sum(visits.get(a, 0) for a in own)
        work = sum(visits.get(a, 0) * lost.get(a, 0) * own[a].service.mean for a in own)
        if work:
            changeover = float(f"{pool.changeover + work / jobs:.3g}")
            pools[name] = dataclasses.replace(pool, changeover=changeover)
    return pools


def _build(log: Log, arrivals: dict[str, Any], blocks: Blocks) -> tuple[Twin, Walk]:
    line = timeline_of(log)
    found = walk(line, blocks)
    routes = routes_of(found, line, blocks)
    if not _is_bounded(routes, line):
        found = walk(line, blocks, censor=False)
        routes = routes_of(found, line, blocks)
    activities, pools = find_activities(line, found, has_starts=log.has_starts)
    twin = Twin(
        **arrivals,
        activities=activities,
        first=routes.first,
        routing=routes.routing,
        parallel=routes.parallel,
        pools=pools,
        cases=min(len(line.cases), MAX_CASES),
        logged_cases=len(line.cases),
        start=round(float(line.arrivals[0] % WEEK), 6),
    )
    return twin, found


def _is_bounded(routes: Routes, line: Timeline) -> bool:
    """Whether enough cases have finished to show how the loops end."""
    try:
        routes.check(line.activities)
    except ValueError:
        return False
    visits = routes.visits()
    events = sum(visits.get(name, 0) for name in line.activities)
    return events < 3 * len(line.case) / len(line.cases)
