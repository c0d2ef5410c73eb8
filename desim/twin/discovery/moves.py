"""The moves of a log as transitions: their shares, delays and service times."""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from desim.core.types import Array
from desim.twin.discovery.delays import (
    EventHours,
    completed_work,
    event_hours,
    few_values,
    pool_of_events,
)
from desim.twin.discovery.walk import LEAVES, PENDING, Walk
from desim.twin.durations import sorted_sample
from desim.twin.histories import Transition
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.parts import Activity, Pool

_VALUES = 50  # kept of each transition's times
_PRIOR = 10
_NONE: Codes = np.empty(0, np.intp)
_OVERDUE = 1.5  # the length of a wait that is already the longest, over that so far


def completed_moves(
    found: Walk, line: Timeline, hours: EventHours, moves: Codes, older: Codes = _NONE
) -> tuple[Codes, Array]:
    """The visits that some moves lead to, and the least that each one's delay can be.

    A case that still waits takes the visit of one that waited longer. That is the
    estimate of Kaplan and Meier, as Efron (1967) redistributes it. It leaves open what
    comes after the longest wait: that share ends as the ``older`` moves did, or else is
    overdue.
    """
    target, since = found.target[moves], found.since[moves]
    is_activity = found.step[found.origin[moves]] < len(line.activities)
    waiting = (target == PENDING) & (found.parent[moves] < 0) & is_activity
    silences = np.sort(line.now - since[waiting & np.isfinite(since)])[::-1].tolist()
    visits, lengths = _by_wait(found, hours, moves)
    spare, spare_lengths = _by_wait(found, hours, older)
    done, rng = len(visits), np.random.default_rng(0)
    if not silences or not done:
        return np.array(visits, np.intp), np.zeros(done)
    unexplained = _unexplained(hours, found.event[visits])
    donors, floors, longest = list(visits), [0.0] * done, lengths[-1]
    for silence in silences:
        at = bisect.bisect_left(lengths, silence)
        at = int(rng.integers(at, len(lengths))) if at < len(lengths) else at
        is_known = at < len(lengths) and donors[at] >= 0
        donors.insert(at, donors[at] if is_known else -1)
        lengths.insert(at, lengths[at] if is_known else math.inf)
        longer = bisect.bisect_left(spare_lengths, silence)
        if is_known:
            visit, floor = donors[at], 0.0
        elif longer < len(spare):
            visit, floor = spare[rng.integers(longer, len(spare))], 0.0
        else:
            visit = visits[done - 1]
            floor = _OVERDUE * max(silence, longest) * unexplained
        visits.append(visit)
        floors.append(floor)
    return np.array(visits), np.array(floors)


def _by_wait(
    found: Walk, hours: EventHours, moves: Codes
) -> tuple[list[int], list[float]]:
    """The visits that some moves have led to, and their waits, from the shortest."""
    visits = found.target[moves][found.target[moves] >= 0]
    waits = np.nan_to_num(hours.most[found.event[visits]])
    order = np.argsort(waits, kind="stable")
    return visits[order].tolist(), waits[order].tolist()


class VisitTimes:
    """The delay and the work of each visit of a walk; NaN where there is none.

    A delay that is known only between bounds is drawn from its activity's, within them.
    ``team`` has each event's pool.
    """

    def __init__(
        self,
        activities: Mapping[str, Activity],
        pools: Mapping[str, Pool],
        line: Timeline,
        found: Walk,
    ) -> None:
        self.line, self.found = line, found
        self.hours = hours = event_hours(activities, pools, line, found.ready)
        self.team = pool_of_events(activities, pools, line)
        delay, rng = hours.least.copy(), np.random.default_rng(0)
        for code, rows in groups(line.activity):
            if distribution := activities[line.activities[code]].delay:
                values = sorted_sample(distribution)
                low = np.searchsorted(values, hours.least[rows])
                high = np.searchsorted(values, hours.most[rows], "right")
                drawn = low + (rng.random(len(rows)) * (high - low)).astype(int)
                drawn = values[drawn.clip(max=len(values) - 1)]
                delay[rows] = drawn.clip(hours.least[rows], hours.most[rows])
        is_event = found.step < len(line.activities)
        work = np.where(np.isfinite(line.end), hours.work, np.nan)
        self.delay = np.where(is_event, delay[found.event], np.nan)
        self.work = np.where(is_event, work[found.event], np.nan)

    @property
    def total(self) -> float:
        """The hours of all the log's waits and work."""
        return float(np.nansum(self.hours.most) + np.nansum(self.work))

    def unexplained(self, moves: Codes) -> float:
        """The share of the waits of some moves that no lack of staff explains."""
        target = self.found.target[moves]
        return _unexplained(self.hours, self.found.event[target[target >= 0]])

    def prior_weight(self, moves: Codes) -> float:
        """As how many of these moves those of their whole step should count.

        A stage of cases that are mostly still open has not yet shown how it ends.
        """
        cases = self.line.case[self.found.event[self.found.origin[moves]]]
        return _PRIOR * float(self.line.open_cases[cases].mean()) if len(moves) else 0.0

    def transitions(
        self,
        moves: Codes,
        stage: Codes,
        names: Sequence[str],
        *,
        delays: Collection[str],
        services: Collection[str],
        older: Codes = _NONE,
    ) -> tuple[Transition, ...]:
        """Some moves, by the stage that they lead to.

        ``stage`` is each visit's position in ``names``. Moves to the activities in
        ``delays`` and ``services`` keep those times of their own.
        """
        found = self.found
        visits, floors = completed_moves(found, self.line, self.hours, moves, older)
        total = len(visits) + int((found.target[moves] == LEAVES).sum())
        made = []
        for code, at in groups(stage[visits]):
            step = found.names[found.step[visits[at[0]]]]
            delay = np.maximum(self.delay[visits[at]], floors[at])
            made.append(
                Transition(
                    names[code],
                    round(len(at) / total, 10),
                    _values(delay) if step in delays else None,
                    _values(self._completed_work(visits[at]))
                    if step in services
                    else None,
                )
            )
        return tuple(made)

    def _completed_work(self, visits: Codes) -> Array:
        events = self.found.event[visits]
        if (is_running := np.isinf(self.line.end[events])).all():
            return np.empty(0)  # the activity's own service time says more
        return completed_work(self.hours.work[events], is_running)

    def staff_waits(self) -> dict[str, float]:
        """The mean wait for staff before each step, where the log shows it."""
        found, means = self.found, {}
        for code, visits in groups(found.step):
            waits = self.hours.most[found.event[visits]] - self.delay[visits]
            if np.isfinite(waits).mean() > 0.9:
                means[found.names[code]] = float(np.nanmean(waits))
        return means


def blended(
    *parts: tuple[tuple[Transition, ...] | None, float],
) -> tuple[Transition, ...]:
    """Several sets of moves from one origin, by their weights. None is no set."""
    total = sum(weight for moves, weight in parts if moves is not None)
    return tuple(
        move._replace(share=round(move.share * weight / total, 10))
        for moves, weight in parts
        for move in (moves if moves and weight else ())
    )


def _unexplained(hours: EventHours, events: Codes) -> float:
    return float(
        np.nansum(hours.least[events]) / max(np.nansum(hours.most[events]), 1e-9)
    )


def _values(times: Array) -> tuple[float, ...] | None:
    known = times[np.isfinite(times)]
    return few_values(known, _VALUES) if len(known) else None
