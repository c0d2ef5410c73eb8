"""Whether a log followed its cases long enough to tell the finished from the waiting."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.twin.log.timeline import Mask, Timeline, groups, thinned

_LATE_SHARE, _LATE_CASES = 0.05, 10  # going on so late, in a log that is too short
_LONG = 0.05  # of the longest silence; shorter ones say nothing of the tail
_MUCH = 0.15  # of the cases' time
_FAR = 3  # times the time that a log shows; up to this, intervals widen instead
_UNLIKELY = 1.35  # a fall in log likelihood, for a one-sided bound at 95%


def is_too_short(line: Timeline) -> bool:
    """Whether many cases go on late, or the log may lack far more time than it shows."""
    return _go_on_late(line) or _hours_beyond(line) > _FAR * _hours_shown(line)


def unseen_hours(line: Timeline) -> float:
    """What a mean cycle time may lack because some "finished" cases will yet go on."""
    is_last, silence = line.silences()
    is_finished = is_last & ~line.open_cases[line.case]
    total = min(_hours_beyond(line), _FAR * _hours_shown(line))
    for rows, survives in line.survival(is_last, silence):
        still = np.cumprod(survives)
        later = np.cumsum((-np.diff(still, prepend=1) * silence[rows])[::-1])[::-1]
        total += (later[is_finished[rows]] / still[is_finished[rows]]).sum()
    return total / len(line.cases)


def _go_on_late(line: Timeline) -> bool:
    """Whether cases still go on after the longest silences of the "finished" ones.

    This is insufficient follow-up, as in Maller and Zhou (1994), judged by Kaplan-Meier
    over the later half of those silences.
    """
    (is_last, silence), share, seen = line.silences(), 0.0, 0
    is_finished = is_last & ~line.open_cases[line.case]
    for _, rows in groups(line.activity):
        if len(finished := rows[is_finished[rows]]):
            longest = np.quantile(silence[finished], 0.95)
            rows = rows[silence[rows] > longest / 2]
            rows = rows[np.lexsort((is_last[rows], silence[rows]))]
            went_on = ~is_last[rows] & (silence[rows] <= longest)
            stays = np.prod(1 - went_on / np.arange(len(rows), 0, -1))
            share += (1 - stays) * len(finished) / len(line.cases)
            seen += went_on.sum()
    return bool(share > _LATE_SHARE and seen >= _LATE_CASES)


def _hours_shown(line: Timeline) -> float:
    """The time of all cases, from their first start to their last event."""
    firsts = np.flatnonzero(line.is_first)
    ends = np.maximum.reduceat(np.minimum(line.end, line.now), firsts)
    return float((ends - line.start[firsts]).clip(0).sum())


def _hours_beyond(line: Timeline) -> float:
    """The most time that cases may spend in silences longer than the log can show.

    It is judged at each activity where many cases seem to finish, if the long silences
    after it that did end are many, or are much of the cases' time.
    """
    (is_last, silence), total = line.silences(), 0.0
    is_finished = is_last & ~line.open_cases[line.case]
    many, much = _LATE_SHARE * len(line.cases), _MUCH * _hours_shown(line)
    for _, rows in groups(line.activity):
        if len(finished := rows[is_finished[rows]]) > many:
            longest = float(np.quantile(silence[finished], 0.95))
            rows = rows[silence[rows] > _LONG * longest]
            ended = silence[rows[~is_last[rows]]]
            if longest and (len(ended) > many or ended.sum() > much):
                watched = np.maximum(line.now - line.end[rows], silence[rows])
                total += _tail_hours(ended, watched, ~is_last[rows], longest)
    return total


def _tail_hours(ended: Array, watched: Array, went_on: Mask, longest: float) -> float:
    """The most time in silences over ``longest``; infinite if their mean may be that.

    Some events were each ``watched`` for a time, and those that ``went_on`` did so after
    the silences ``ended``. These are taken to have an exponential tail, at the lowest
    rate that their likelihood allows.
    """
    floor, rates = _LONG * longest, np.geomspace(1, 100, 60) / longest
    seen, own = (
        -np.expm1(-np.outer(rates, thinned(each, 2000) - floor))
        for each in (watched, watched[went_on])
    )
    fit = np.log(rates) - rates * (ended.mean() - floor) - np.log(own).mean(axis=1)
    at = np.argmax(len(ended) * (fit.max() - fit) < _UNLIKELY)
    cases = min(len(ended) / seen[at].mean(), len(watched))
    hours = cases * np.exp(-rates[at] * (longest - floor)) * (longest + 1 / rates[at])
    return float(hours) if at else np.inf
