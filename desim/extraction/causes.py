"""Why a network differs from its original: what the traces show that it leaves out."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy import stats

from desim.core.types import Array
from desim.extraction.balking import crowd_at
from desim.extraction.building import Candidate
from desim.extraction.comparison import Discrepancy
from desim.extraction.states import RouteState
from desim.extraction.steps import DELAY, ENTRY, VISIT, StepActivity

CRITICAL, LEAST_CORRELATION = 5.0, 0.08

Suspect = tuple[str, Array, Array]  # a claim, and two things that it says are related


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


def _cause(candidate: Candidate, failure: Discrepancy) -> str:
    """The strongest dependence that the network treats as chance."""
    if failure.output == "arrivals" and failure.spread > 1:
        return "its arrivals come in spells, or at a rate set for a whole run"
    suspects = [
        suspect
        for state in candidate.states.values()
        for suspect in _suspects(candidate, state)
    ]
    found = [(_strength(x, y), claim) for claim, x, y in suspects]
    # What depends on the queue or the clock is also like its neighbour, so that is last.
    direct = [
        (strength, claim) for strength, claim in found if "whole run" not in claim
    ]
    for strength, claim in (max(each, default=(0, "")) for each in (direct, found)):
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
    table, rows = candidate.table, state.rows
    kind, place = state.activity.kind, state.activity.label
    runs, began, times = table.run[rows], table.began[rows], state.times[: len(rows)]

    def crowd(visit: StepActivity, when: Array) -> Array:
        return crowd_at(visit, candidate.runs, runs, when).astype(float)

    if kind == ENTRY:
        yield from _of_arrivals(candidate, state)
    else:
        what = (
            f"the time at {place!r}" if kind == VISIT else f"the delay after {place!r}"
        )
        what = "the first delay" if kind == DELAY and not place else what
        order = np.lexsort((began, runs))
        yield f"{what} changes with the clock", times, began
        yield (
            f"{what} is like that of the entity before, or is set for a whole run",
            times[order][1:],
            times[order][:-1],
        )
        yield (
            f"{what} goes with the entity's time before",
            times,
            table.duration[rows - 1],
        )
        if kind == VISIT:
            yield (
                f"{what} depends on the queue there",
                times,
                crowd(state.activity, began),
            )
    origin = "the entrance" if kind == ENTRY else repr(place)
    ahead = {
        k: candidate.states[k].activity for k in state.shares if k in candidate.states
    }
    for number, activity in ahead.items() if len(state.shares) > 1 else ():
        goes = (state.following == number).astype(float)
        what = f"who goes on from {origin} to {activity.label!r}"
        yield f"{what} changes with the clock", goes, began
        yield f"{what} depends on the time there", goes, times
        yield f"{what} is decided in turn, or for a whole run", goes[1:], goes[:-1]
        if activity.kind == VISIT and candidate.states[number].balking is None:
            queue = crowd(activity, began + times)
            yield f"{what} depends on the queues", goes, queue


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
    gaps = np.diff(candidate.table.began[entry.rows])[np.diff(runs) == 0]
    yield (
        f"{what} come in spells, or at a rate set for a whole run",
        gaps[1:],
        gaps[:-1],
    )
