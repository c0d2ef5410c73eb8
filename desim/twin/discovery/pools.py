"""Finding the staff pools of a log: who shares work, how many at once, and when."""

from __future__ import annotations

import collections
import dataclasses
import os
import re
from collections.abc import Mapping

import numpy as np

from desim.core.types import Array
from desim.inputs.schedules import Schedule
from desim.twin.discovery.calendars import (
    PER_WEEK,
    SLOT,
    lulls,
    open_slots,
    served_anyway,
)
from desim.twin.discovery.headcount import Headcount, hour_of
from desim.twin.hours import hours_text, parse_hours, weekly
from desim.twin.log.timeline import Codes, Mask, Timeline, changes, groups
from desim.twin.parts import Pool

MAX_POOLS = 300


def find_pools(line: Timeline, ready: Array) -> tuple[dict[str, Pool], Codes]:
    """The pools, and the position among them of the one that did each event."""
    named = line.resource >= 0
    team_of = np.append(_cluster(line), -1)
    team = team_of[line.resource]
    # An event with no name goes to its activity's usual pool, or to one of its own.
    for code, rows in groups(line.activity):
        known = team[rows[named[rows]]]
        usual = np.bincount(known).argmax() if len(known) else team_of.max() + 1 + code
        team[rows[~named[rows]]] = usual
    pools: dict[str, Pool] = {}
    position = np.empty(len(team), np.intp)
    for code, rows in groups(team):
        members = tuple(line.resources[at] for at in np.flatnonzero(team_of == code))
        main = line.activities[np.bincount(line.activity[rows]).argmax()]
        stem = name = _name(members, line.roles) or f"{main} staff"
        for number in range(2, len(pools) + 2):
            name = f"{stem} {number}" if name in pools else name
        position[rows] = len(pools)
        pools[name] = _measure(line, rows, ready[rows], members)
    return pools, position


def _cluster(line: Timeline) -> Codes:
    """Put each resource, the busiest first, with those who do the same activities."""
    named = np.flatnonzero(line.resource >= 0)
    work = [line.activity[named[rows]] for _, rows in groups(line.resource[named])]
    team = np.zeros(len(work), np.intp)
    totals = np.zeros((0, len(line.activities)))
    for resource in sorted(range(len(work)), key=lambda at: -len(work[at])):
        own = np.bincount(work[resource], minlength=len(line.activities))
        shares = totals / totals.sum(axis=1, keepdims=True)
        # Its work that the team hardly does, and the team's that it hardly does.
        foreign = ((shares < own / own.sum() / 20) * own).sum(axis=1) / own.sum()
        unshared = ((own / own.sum() < shares / 20) * shares).sum(axis=1)
        by_chance = (1 - unshared).clip(0) ** own.sum() > 1e-3
        fits = (foreign <= 0.1) & ((unshared <= 0.1) | by_chance)
        if fits.any() or len(totals) >= MAX_POOLS:
            team[resource] = np.argmax(np.log(shares + 1e-4) @ own + 1e12 * fits)
            totals[team[resource]] += own
        else:
            team[resource], totals = len(totals), np.vstack([totals, own])
    return team


def _name(members: tuple[str, ...], roles: Mapping[str, str]) -> str:
    given = collections.Counter(roles[member] for member in members if member in roles)
    if given:
        return given.most_common(1)[0][0]
    stem = re.sub(r"[\W_\d]+$", "", os.path.commonprefix(members))  # noqa: RUF071
    numbered = all(re.fullmatch(r"[\W_]*(\d+|[A-Z])?", m[len(stem) :]) for m in members)
    return stem if numbered and len(stem) > 2 else ""


def _measure(
    line: Timeline, rows: Codes, ready: Array, members: tuple[str, ...]
) -> Pool:
    start, end = line.start[rows], line.end[rows]
    regular = open_slots(start, line.resolution)
    is_open = regular | served_anyway(regular, ready, start, end)
    is_open |= lulls(is_open)
    overtime = _works_on(weekly(is_open), start, end)
    pool = Pool(
        size=None, hours=hours_text(is_open), overtime=overtime, members=members
    )
    if not (end > start).any():
        return pool
    who = line.resource[rows]
    end = _without_rounded_overlaps(who, start, end, line.resolution)
    own_gap, own_end = own_gaps(who, start, end)
    one_at_a_time = (who >= 0).mean() > 0.5 and (own_gap < -1e-7).mean() < 0.1
    changeover = 0.0
    if one_at_a_time:
        behind = (ready < own_end) & (own_gap >= 0) & (who >= 0)
        week = parse_hours(pool.hours)
        gaps = week.total(start[behind]) - week.total(own_end[behind])
        changeover = _changeover(gaps, (end - start)[np.isfinite(end)])
    lasting = end > start  # an instant occupies nobody
    start, end = start[lasting], end[lasting]
    ready, who = ready[lasting], who[lasting]
    ends = np.sort(end)
    done = np.searchsorted(ends, start, "right")
    busy = np.searchsorted(np.sort(start), start, "right") - done
    last_end = np.append(-np.inf, ends)[done]
    handed_on = (start - last_end <= 3 * changeover + 1e-3) & ~(ready >= last_end)
    if not members:
        busy, queued = Headcount(ready, start, end, line.resolution).at_starts()
        handed_on |= queued
    peak = _ceiling(busy, handed_on)
    size: int | None = len(members)
    if peak and (peak < len(members) or not one_at_a_time):
        size = peak
    elif not one_at_a_time:  # many cases at once, and no sign of a limit
        most = int(busy.max())
        few = members and most <= 2 * len(members) + 1
        size = max(most, len(members)) if few else None
    size, levels = _shifts(size, is_open, start, who, busy, handed_on)
    hours = hours_text(levels, regular | lulls(regular) | (size is None))
    return dataclasses.replace(pool, size=size, hours=hours, changeover=changeover)


def _works_on(week: Schedule, start: Array, end: Array) -> bool:
    """Whether work that reaches closing time mostly goes on, and is not paused."""
    start, end = start[np.isfinite(end)], end[np.isfinite(end)]
    crosses = week.total(end) - week.total(start) < end - start - 1e-6
    crosses &= week.at(start) > 0  # an early start is no pause
    ends_open = (week.at(end[crosses] - 1e-6) > 0).sum()
    return bool(ends_open <= 0.9 * crosses.sum())


def _without_rounded_overlaps(
    who: Codes, start: Array, end: Array, step: float
) -> Array:
    """Ends that pass their person's next start by two steps of rounding, put at it.

    That comes of adding a rounded wait and a rounded duration to a rounded time.
    """
    order, next_start = np.lexsort((end, start, who)), np.empty(len(who))
    is_last = np.roll(changes(who[order]), -1)
    next_start[order] = np.where(is_last, np.inf, np.roll(start[order], -1))
    slack = np.minimum(2 * step + 1e-6, (end - start) / 2)
    is_cut = (who >= 0) & (next_start < end) & (end < next_start + slack)
    return np.where(is_cut & np.isfinite(end), next_start, end)


def own_gaps(who: Codes, start: Array, end: Array) -> tuple[Array, Array]:
    """The time since each event's resource ended its last one, and that end."""
    order = np.lexsort((end, start, who))
    before = np.empty(len(who))
    before[order] = np.where(changes(who[order]), -np.inf, np.roll(end[order], 1))
    return start - before, before


def _changeover(gaps: Array, service: Array) -> float:
    """The short pause that nearly always comes before a job that was waiting."""
    if len(gaps) < 20 or np.quantile(gaps, 0.25) <= 1e-6:
        return 0.0
    short = gaps < service.mean() / 2
    return float(f"{gaps[short].mean():.3g}") if short.mean() > 0.8 else 0.0


def _ceiling(busy: Codes, handed_on: Mask) -> int:
    """The number at work at which a queue forms, or 0 if none is seen to."""
    peak = int(np.quantile(busy, 0.99, method="higher"))
    queued = handed_on[busy == peak]
    return peak if queued.sum() >= 5 and queued.mean() >= 0.2 else 0


def _shifts(
    size: int | None,
    is_open: Mask,
    start: Array,
    who: Codes,
    busy: Codes,
    handed_on: Mask,
) -> tuple[int | None, Array]:
    """The size, and its share in each slot, which is lower if queues form behind fewer."""
    hour = hour_of(start)
    any_day = np.tile(_limits(hour % 24, busy, handed_on, np.zeros(24, int)), 2)
    limits = _limits(hour, busy, handed_on, any_day)
    present = np.zeros(48, int)
    for code, rows in groups(hour):
        present[code] = len(np.unique(who[rows]))
    most = int(np.quantile(busy, 0.99, method="higher"))
    reduced = (limits > 0) & (limits < most)
    by_day = reduced.reshape(2, 24)  # a shift is longer than an hour or two
    middles = by_day & np.roll(by_day, 1, axis=1) & np.roll(by_day, -1, axis=1)
    by_day = middles | np.roll(middles, 1, axis=1) | np.roll(middles, -1, axis=1)
    reduced = by_day.ravel()
    if not reduced.any():
        return size, is_open.astype(float)
    size = max(most, min(size or most, int(present[~reduced].max(initial=0))))
    if reduced[hour].all():  # the few more at once were an overlap of rounded times
        size = int(limits[hour].max())
    levels = np.where(reduced, np.round(limits / size, 2).clip(0.01), 1.0)
    return size, levels[hour_of(np.arange(PER_WEEK) * SLOT)] * is_open


def _limits(hour: Codes, busy: Codes, handed_on: Mask, usual: Codes) -> Codes:
    """For each hour, the number at work when a queue is served; 0 if unknown."""
    limits, high = usual.copy(), np.zeros(len(usual))
    for code, rows in groups(hour):
        queued, high[code] = busy[rows[handed_on[rows]]], np.quantile(busy[rows], 0.8)
        if len(queued) >= max(8, 0.15 * len(rows)):
            limits[code] = np.quantile(queued, 0.6, method="higher")
    known = np.flatnonzero(limits)
    if len(known):  # an hour with no queue, between two that agree, is like them
        after = np.searchsorted(known, np.arange(len(limits)))
        left, right = limits[known[after - 1]], limits[known[after % len(known)]]
        limits = np.where((limits == 0) & (left == right), left, limits)
    return np.where(high <= limits + (limits == usual), limits, 0)
