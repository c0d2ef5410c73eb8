"""Why a network differs from its original: what the traces show that it leaves out."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from desim.core.types import Array
from desim.extraction.checking.comparison import Discrepancy
from desim.extraction.estimation.balking import crowd_at
from desim.extraction.estimation.building import Candidate
from desim.extraction.estimation.durations import denoised
from desim.extraction.estimation.states import RouteState
from desim.extraction.estimation.steps import ENTRY, VISIT, StepActivity

CRITICAL, LEAST_CORRELATION = 4.0, 0.04
LONG_QUEUES = 0.3, 0.6, 0.85, 0.97  # the quantiles at which a queue counts as long
LATE = 0.25, 0.5, 0.75  # and those from which a step counts as late
MUCH = 0.07  # the change of a share, or of a time over its mean

Suspect = tuple[str, Any, Any]  # a claim, and two things that it says are related


def refusal(candidate: Candidate, failure: Discrepancy) -> str:
    """The difference in words, and its likeliest cause."""
    name = repr(failure.output)
    if failure.design:
        values = f"{failure.network:.4g} where the original has {failure.original:.4g}"
        found = f"{name} is {values}; capacities: {failure.design.label}"
    elif failure.spread != 1 and failure.score < CRITICAL:
        found = f"{name} varies {failure.spread:.2g} times as much in the original"
    else:
        found = f"over all capacities, {name} is off by {failure.share:+.0%}"
    return f"{_cause(candidate, failure)} ({found})"


def clear_dependence(candidate: Candidate) -> str | None:
    """A time or a choice that clearly and much depends on a queue or the clock, in words.

    Single visits show that far sooner than the means of runs do.
    """
    for state in () if candidate.reading.is_timetable else candidate.states.values():
        for suspects, much in ((_of_queues, MUCH), (_of_clock, 2 * MUCH)):
            for claim, values, is_high in suspects(candidate, state):
                scale = 1.0 if values.dtype == bool else values.mean()
                if _strength(values, is_high) and (
                    abs(values[is_high].mean() - values[~is_high].mean()) > much * scale
                ):
                    return claim
    return None


def _cause(candidate: Candidate, failure: Discrepancy) -> str:
    """The strongest dependence that the network treats as chance."""
    if failure.output == "arrivals" and failure.spread > 1:
        return "its arrivals come in spells, or at a rate set for a whole run"
    # What depends on the queue or the clock is also like its neighbour, so that counts less.
    found = [
        (_strength(x, y) * (0.25 if "whole run" in claim else 1), claim)
        for state in candidate.states.values()
        for suspects in (_suspects, _of_queues, _of_clock)
        for claim, x, y in suspects(candidate, state)
    ]
    strength, claim = max(found, default=(0, ""))
    if strength > LEAST_CORRELATION:
        return claim
    station = failure.output.rpartition(".")[0]
    if failure.output == "arrivals":
        return "its arrivals follow a rule that a network cannot state"
    return f"{repr(station) if station else 'it'} follows a rule that was not found"


def _strength(some: Array, others: Array) -> float:
    """The size of a rank correlation, or 0 if chance explains it."""
    if len(some) < 2 or some.min() == some.max() or others.min() == others.max():
        return 0.0
    size = abs(float(stats.spearmanr(some, others).statistic))
    return size if size * math.sqrt(len(some)) > CRITICAL else 0.0


def _suspects(candidate: Candidate, state: RouteState) -> Iterator[Suspect]:
    table, is_early = candidate.table, _is_early(candidate, state)
    rows, times = state.rows[is_early], state.times[: len(is_early)][is_early]
    began, what = table.began[rows], _its_time(state.activity)
    if state.activity.kind == ENTRY:
        yield from _of_arrivals(candidate, state)
    else:
        in_order = times[np.lexsort((began, table.run[rows]))]
        yield (
            f"{what} is like that of the entity before, or is set for a whole run",
            in_order[1:],
            in_order[:-1],
        )
        before = table.duration[rows - 1]
        yield f"{what} goes with the entity's time before", times, before
    for what, ahead in _choices(candidate, state):
        goes = state.following[is_early] == ahead
        yield f"{what} depends on the time there", goes, times
        repeats = (goes[1:] & goes[:-1]).sum() * len(goes) > goes.sum() ** 2
        how = "in spells, or for a whole run" if repeats else "in turn"
        yield f"{what} is decided {how}", goes[1:], goes[:-1]


def _of_queues(candidate: Candidate, state: RouteState) -> Iterator[Suspect]:
    """Times and choices, each beside whether a queue was then longer than some length."""
    table, is_early = candidate.table, _is_early(candidate, state)
    rows, times = state.rows[is_early], state.times[: len(is_early)][is_early]

    def beside(claim: str, values: Any, visit: StepActivity, when: Array) -> Any:
        crowds = crowd_at(visit, candidate.runs, table.run[rows], when)
        for length in np.unique(np.quantile(crowds, LONG_QUEUES, method="lower")):
            yield claim, values, crowds > length

    if not len(rows):
        return
    began = table.began[rows]
    if state.activity.kind == VISIT and np.ptp(times):
        claim = f"{_its_time(state.activity)} depends on the queue there"
        yield from beside(claim, times, state.activity, began)
    for what, number in _choices(candidate, state):
        ahead = candidate.states[number]
        if ahead.activity.kind == VISIT and ahead.balking is None:
            goes, ended = (
                state.following[is_early] == number,
                began + table.duration[rows],
            )
            yield from beside(
                f"{what} depends on the queues", goes, ahead.activity, ended
            )


def _of_clock(candidate: Candidate, state: RouteState) -> Iterator[Suspect]:
    """Times and choices, each beside whether the step began after some time."""
    is_early = _is_early(candidate, state)
    began = candidate.table.began[state.rows[is_early]]
    found = {
        what: state.following[is_early] == ahead
        for what, ahead in _choices(candidate, state)
    }
    if state.activity.kind != ENTRY:
        found[_its_time(state.activity)] = state.times[: len(is_early)][is_early]
    for time in np.quantile(began, LATE) if len(began) else ():
        for what, values in found.items():
            yield f"{what} changes with the clock", values, began > time


def _is_early(candidate: Candidate, state: RouteState) -> NDArray[np.bool_]:
    """Which of a state's steps began so early that the end of the run chose none of them."""
    table = candidate.table
    longest = table.duration[state.rows].max()
    return table.began[state.rows] + longest <= candidate.horizon


def _its_time(activity: StepActivity) -> str:
    if activity.kind == VISIT:
        return f"the time at {activity.label!r}"
    return (
        f"the delay after {activity.label!r}" if activity.place else "the first delay"
    )


def _choices(candidate: Candidate, state: RouteState) -> Iterator[tuple[str, int]]:
    """Where there are several ways on, each in words, and its state."""
    is_entry = state.activity.kind == ENTRY
    origin = "the entrance" if is_entry else repr(state.activity.label)
    for number in state.shares if len(state.shares) > 1 else ():
        if number in candidate.states:
            ahead = candidate.states[number].activity.label
            yield f"who goes on from {origin} to {ahead!r}", number


def _of_arrivals(candidate: Candidate, entry: RouteState) -> Iterator[Suspect]:
    runs = candidate.table.run[entry.rows]
    counts = np.bincount(runs, minlength=len(candidate.runs)).astype(float)
    what = f"the arrivals of {entry.activity.place!r}"
    for name in candidate.stations:
        capacities = [
            next((s.capacities[0][1] for s in run.stations if s.name == name), 0.0)
            for run in candidate.runs
        ]
        yield f"{what} depend on how {name!r} keeps up", counts, np.array(capacities)
    began = candidate.table.began[entry.rows]
    gaps = denoised(np.diff(began)[np.diff(runs) == 0], began.max())
    gaps = gaps[gaps > 0]
    yield (
        f"{what} come in spells, or at a rate set for a whole run",
        gaps[1:],
        gaps[:-1],
    )
