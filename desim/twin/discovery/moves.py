"""The moves of a log as transitions: their shares, delays and service times."""

from __future__ import annotations

import bisect
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from desim.core.types import Array
from desim.twin.discovery.delays import EventHours, event_hours, few_values
from desim.twin.discovery.walk import LEAVES, PENDING, Walk
from desim.twin.durations import sorted_sample
from desim.twin.histories import Transition
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.parts import Activity, Pool

_VALUES = 50  # kept of each transition's times
_PRIOR = 10
_OVERDUE = 1.5  # the length of a wait that is already the longest, over that so far


def completed_moves(
    found: Walk, line: Timeline, hours: EventHours, moves: Codes
) -> tuple[Codes, Array]:
    """The visits that some moves lead to, and the least that each one's delay can be.

    A case that still waits takes the visit of one that waited longer. That is the
    estimate of Kaplan and Meier, as Efron (1967) redistributes it.
    """
    target, since = found.target[moves], found.since[moves]
    visits = target[target >= 0]
    is_activity = found.step[found.origin[moves]] < len(line.activities)
    waiting = (target == PENDING) & (found.parent[moves] < 0) & is_activity
    silences = line.now - since[waiting & np.isfinite(since)]
    gaps = np.nan_to_num(hours.most[found.event[visits]])
    if not len(silences) or not len(visits):
        return visits, np.zeros(len(visits))
    order = np.argsort(gaps, kind="stable")
    ordered, floors = visits[order].tolist(), [0.0] * len(visits)
    lengths, rng = gaps[order].tolist(), np.random.default_rng(0)
    unexplained = _unexplained(hours, found.event[visits])
    for silence in np.sort(silences)[::-1].tolist():
        longer = bisect.bisect_left(lengths, silence)
        if longer < len(lengths):
            at = int(rng.integers(longer, len(lengths)))
            donor = ordered[at], floors[at], lengths[at]
        else:
            at, length = len(lengths), _OVERDUE * silence
            donor = ordered[-1], length * unexplained, length
        for column, value in zip((ordered, floors, lengths), donor, strict=True):
            column.insert(at, value)
    return np.array(ordered), np.array(floors)


class VisitTimes:
    """The delay and the work of each visit of a walk; NaN where there is none.

    A delay that is known only between bounds is drawn from its activity's, within them.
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
    ) -> tuple[Transition, ...]:
        """Some moves, by the stage that they lead to.

        ``stage`` is each visit's position in ``names``. Moves to the activities in
        ``delays`` and ``services`` keep those times of their own.
        """
        found = self.found
        visits, floors = completed_moves(found, self.line, self.hours, moves)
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
                    _values(self.work[visits[at]]) if step in services else None,
                )
            )
        return tuple(made)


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
