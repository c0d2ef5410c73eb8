"""Find each activity's staff, service time and delay."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping

import numpy as np

from desim.twin.discovery.delays import (
    completed_work,
    delay_between,
    event_hours,
    fitted_distribution,
)
from desim.twin.discovery.moves import completed_moves
from desim.twin.discovery.pools import find_pools
from desim.twin.discovery.walk import Walk
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.parts import Activity, Pool


def find_activities(
    line: Timeline, found: Walk, *, has_starts: bool
) -> tuple[dict[str, Activity], dict[str, Pool]]:
    """The activities of a log, and the pools that they need."""
    pools: dict[str, Pool] = {}
    team = np.full(len(line.staffed.case), -1)
    if has_starts:
        ready = np.append(found.ready, found.ready[line.helped])
        pools, team = find_pools(line.staffed, ready)
    staffed = _with_staff(line, pools, team)
    hours = event_hours(staffed, pools, line, found.ready)
    # The waits of open cases count too, or the longest would be missing.
    completed = [
        completed_moves(found, line, hours, moves)
        for _, moves in found.by_origin(found.step, found.names)
    ]
    visits, floors = map(np.concatenate, zip(*completed, strict=True))
    events, waited = found.event[visits], dict(groups(found.step[visits]))
    least, most = (np.maximum(bound[events], floors) for bound in hours[1:])
    activities = {}
    for code, rows in groups(line.activity):
        name = line.activities[code]
        work = completed_work(hours.work[rows], np.isinf(line.end[rows]))
        known = waited[code][np.isfinite(most[waited[code]])]
        activities[name] = dataclasses.replace(
            staffed[name],
            service=fitted_distribution(work),
            delay=delay_between(least[known], most[known]),
        )
    used = {p for each in activities.values() for p in (*each.pools, *each.helpers)}
    return activities, {name: pool for name, pool in pools.items() if name in used}


def _with_staff(
    line: Timeline, pools: Mapping[str, Pool], team: Codes
) -> dict[str, Activity]:
    """Activities that have only their pools and helpers."""
    names, totals = list(pools), np.bincount(team + 1)
    helping = dict(groups(line.activity[line.helped]))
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
        helpers = []
        for at, own in groups(team[len(line.case) + helping.get(code, rows[:0])]):
            if at >= 0:
                free = (pools[names[at]].size or np.inf) - (names[at] in able)
                helpers += [names[at]] * int(min(len(own) / len(rows) + 0.5, free))
        activity = Activity(service=0, pools=tuple(able), helpers=tuple(helpers))
        activities[line.activities[code]] = activity
    return activities
