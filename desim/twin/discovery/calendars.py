"""Finding the hours of the week in which work is done, or cases arrive."""

from __future__ import annotations

import numpy as np
from scipy import special

from desim.core.types import Array
from desim.inputs.schedules import Schedule
from desim.twin.hours import WEEK, weekly
from desim.twin.log.timeline import Codes, Mask, changes

SLOT = 0.25
PER_DAY, PER_WEEK = 96, 672
_MOST_BREAKS = 3  # in a day
_STRAY = 0.01  # how often a closed slot shows work, relative to an open one


def open_slots(starts: Array, resolution: float) -> Mask:
    """The quarter hours of the week in which work begins.

    A silence counts as a closure if it is too long for chance and came twice.
    """
    is_open = np.ones(PER_WEEK, bool)
    slots = np.unique(np.floor(starts / SLOT + 1e-6).astype(int))
    if resolution >= 24 or len(slots) < 10:
        return is_open
    widen = max(1, round(resolution / SLOT))
    slots = np.add.outer(slots, np.arange(widen)).ravel()
    hits = np.bincount(slots % PER_WEEK, minlength=PER_WEEK).astype(float)
    chances = _times_seen(slots[0], slots[-1])
    by_day, tries = hits.reshape(7, -1), chances.reshape(7, -1)
    daily = _segment(by_day.sum(axis=0), tries.sum(axis=0), 5.0)
    # Too little evidence for an odd quarter hour rounds the day out to whole hours.
    share = by_day[:, daily].sum() / tries[:, daily].sum()
    unsure = tries.sum(axis=0) * share < 5
    daily |= unsure & np.repeat(daily.reshape(24, 4).any(axis=1), 4)
    worked, tried = by_day[:, daily].sum(axis=1), tries[:, daily].sum(axis=1)
    expected = tried * worked.sum() / tried.sum()
    days = (worked > 0.04 * expected) | (expected < 5)
    is_open = np.outer(days, daily).ravel()
    is_open[is_open] = _segment(hits[is_open], chances[is_open], 7.0)
    spell = _spells(is_open)  # a short gap on one day of the week is a lull
    short = np.bincount(spell) * SLOT < 4
    is_open |= short[spell] & (np.bincount(spell, ~np.tile(daily, 7)) == 0)[spell]
    # Hours that few days keep, such as one late evening, come back here.
    usual = hits[is_open].sum() / chances[is_open].sum()
    is_open |= (hits >= 3) & (hits >= usual * chances / 2)
    return is_open


def _times_seen(first: int, last: int) -> Array:
    """How often each slot of the week lies between two slots of the log."""
    slot = np.arange(PER_WEEK)
    return ((last - slot) // PER_WEEK - (first - 1 - slot) // PER_WEEK).astype(float)


def _segment(hits: Array, chances: Array, penalty: float) -> Mask:
    """The likeliest open and closed spells round a cycle, at a price for each edge."""
    is_open, size = np.ones(len(hits), bool), len(hits)
    for _ in range(2):
        share = min(hits[is_open].sum() / chances[is_open].sum(), 0.9)
        gain = hits * np.log(_STRAY) + (chances - hits) * (
            np.log1p(-_STRAY * share) - np.log1p(-share)
        )
        gain = np.where(chances >= 2, gain, np.minimum(gain, 0))
        # Viterbi's recursion needs only the lead of "closed" over "open".
        lead, leads = 0.0, []
        for each in gain.tolist() * 3:
            lead = min(max(lead, -penalty), penalty) + each
            leads.append(lead)
        closed, states = False, []
        for lead in reversed(leads):
            closed = lead > (-penalty if closed else penalty)
            states.append(not closed)
        is_open = np.array(states[::-1][size : 2 * size])
        spell = _spells(is_open)
        # Some work, though little, is a quiet spell and not a closure.
        strays = _STRAY * share * np.bincount(spell, chances)
        is_open |= (np.bincount(spell, hits) > 3 * strays)[spell]
    return is_open


def _spells(is_open: Mask) -> Codes:
    """Number the spells of a cycle; the last goes on into the first."""
    spell = changes(is_open).cumsum() - 1
    if is_open[0] == is_open[-1]:
        spell[spell == spell[-1]] = 0
    return spell


def served_anyway(is_open: Mask, ready: Array, start: Array, end: Array) -> Mask:
    """The closed slots through which work did not in fact wait."""
    known = np.isfinite(ready)
    ready, start = ready[known], start[known]
    end = np.where(np.isfinite(end[known]), end[known], start)
    week, spell = weekly(is_open), _spells(is_open)
    came = np.floor(ready / SLOT + 1e-6).astype(int) % PER_WEEK
    served = (week.at(start) == 0) & (week.total(start) <= week.total(ready))
    votes = np.bincount(spell[came], np.where(served, 1, -1), spell.max() + 1)
    # Work that was there at closing time, and still was at opening, votes for closed.
    closes = np.flatnonzero(~is_open & np.roll(is_open, 1))
    until = np.where(week.at(end) > 0, end, np.where(week.at(start) > 0, start, ready))
    held = np.zeros(len(votes))
    for slot in closes:
        weeks = [np.floor((times - slot * SLOT) / WEEK) for times in (ready, until)]
        held[spell[slot]] = (weeks[1] > weeks[0]).sum()
    if len(start) < 20 or held.any():
        return (votes > held)[spell]
    if votes[spell[closes]].min(initial=0) == 0:
        return np.ones(len(is_open), bool)  # no work came then, which is not a closure
    # Work waited for opening, but none was left at closing, which may so be later.
    later = np.isin(np.arange(PER_WEEK), np.add.outer(closes, np.arange(8)) % PER_WEEK)
    return (votes > 0)[spell] | (later & ~np.isin(np.arange(PER_WEEK), came[~served]))


def lulls(is_open: Mask) -> Mask:
    """Closures of under an hour, if they come too often to be breaks: work on a beat."""
    spell = _spells(is_open)
    is_short = ~is_open & (np.bincount(spell) * SLOT < 1)[spell]
    days = is_open.reshape(7, -1).any(axis=1).sum()
    return np.asarray(
        is_short & (len(np.unique(spell[is_short])) > days * _MOST_BREAKS)
    )


def arrival_rates(
    arrivals: Array, resolution: float, factor: float
) -> float | Schedule:
    """The simplest weekly rate that the arrivals support, by BIC; times a factor."""
    gaps, often = np.unique(np.round(np.diff(arrivals), 4), return_counts=True)
    beat = gaps[often.argmax()] if often.max() > len(arrivals) / 2 else 0
    if SLOT < beat <= 4:  # the time between two appointments is no closure
        resolution = max(resolution, beat)
    is_open = open_slots(arrivals, resolution)
    slots = np.floor(arrivals / SLOT + 1e-6).astype(int)
    counts = np.bincount(slots % PER_WEEK, minlength=PER_WEEK) * is_open
    last = slots[-1] + max(round(min(resolution, 4) / SLOT), 1) - 1
    hours = _times_seen(slots[0], last) * SLOT * is_open
    slot = np.arange(PER_WEEK)
    day, hour = slot // PER_DAY, slot % PER_DAY // 4
    days = [0 * day, day // 5, day]
    times = [0 * hour] + ([hour // 4, hour // 2, hour] if resolution < 24 else [])
    patterns = [(by_day, by_time) for by_day in days for by_time in times]
    patterns += [(0 * day, 24 * by_day + times[-1]) for by_day in days[1:]]
    # Batches would pass for a pattern, so the evidence is counted in distinct times.
    distinct = len(np.unique(arrivals)) if resolution < 1 / 4 else len(arrivals)
    best = (np.inf, np.full(PER_WEEK, counts.sum() / hours.sum()))
    for pattern in patterns:
        rate = np.full(PER_WEEK, counts.sum() / hours.sum())
        for group in pattern * 3:
            expected = np.bincount(group, rate * hours)
            ratio = np.ones(len(expected))
            np.divide(np.bincount(group, counts), expected, ratio, where=expected > 0)
            rate = rate * ratio[group]
        size = sum(len(np.unique(group[is_open])) - 1 for group in pattern)
        fit = special.xlogy(counts, rate).sum() * distinct / len(arrivals)
        if (score := size * np.log(distinct + 1) - 2 * fit) < best[0] - 1e-6:
            best = (score, rate)
    rate = best[1] * is_open * factor * len(arrivals) / counts.sum()
    span = np.ptp(arrivals)
    if is_open.all() and np.ptp(rate) == 0 and span:
        return float(f"{factor * (len(arrivals) - 1) / span:.5g}")
    steps = {
        at * SLOT: float(f"{rate[at]:.5g}")
        for at in np.flatnonzero(changes(rate)).tolist()
    }
    return Schedule(steps, period=168)
