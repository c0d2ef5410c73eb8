"""The routes, as a Markov chain over the fewest states that explain the steps.

A state is an activity and as much of the entity's past as matters for its time and for
what comes next: nothing, the step before, the number of the visit, or the whole route;
perhaps its stream or its function; and perhaps its size, which is how long one of its
steps took. The Bayesian information criterion chooses.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from scipy import special

from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.durations import (
    are_alike,
    completed,
    denoised,
    distribution_of,
)
from desim.extraction.estimation.rounding import rounded
from desim.extraction.estimation.steps import (
    CUT,
    DELAY,
    ENTRY,
    GAVE_UP,
    UNSTARTED,
    VISIT,
    WHOLE,
    Numbers,
    StepActivity,
    StepTable,
    grouped,
)

EXIT = -1
TIME_BINS = 8
FEWEST_WAITED = 20
MAX_STATES = 5_000
MOST_ANCHORS = 12  # the activities whose time is tried as a sign of an entity's size


@dataclasses.dataclass
class RouteState:
    """An activity, its time, and the shares of the states that follow, or of ``EXIT``.

    Attributes:
        rows: Its steps in the table whose time is known in full.
        following: The state that came after each of those.
        times: Their times, and estimates for those that a run's end cut.
        time_at: For a choice of stations whose times differ, the time by position.
        otherwise: The shares of the states that follow for those who give up or balk.
    """

    activity: StepActivity
    rows: Numbers
    following: Numbers
    times: Array
    shares: dict[int, float]
    time: Any = None
    time_at: dict[int, Any] = dataclasses.field(default_factory=dict)
    patience: Any = None
    balking: Any = None
    otherwise: dict[int, float] = dataclasses.field(default_factory=dict)


def found_states(
    table: StepTable, times: Array, is_timetable: bool, rng: np.random.Generator
) -> dict[int, RouteState]:
    """The states by number, given the time of each step.

    ``is_timetable`` gives each step of each source a state of its own.
    """
    times = denoised(times, table.began.max() + table.duration.max())
    is_last = np.append(table.is_kind(ENTRY)[1:], True)
    labels = (
        _route_numbers(table)
        if is_timetable
        else _best_labels(table, times, is_last, rng)
    )
    labels = _merged_dead_ends(table, labels)
    following = np.where(is_last, EXIT, np.roll(labels, -1))
    following[
        np.isin(following, np.setdiff1d(labels, labels[table.status == WHOLE]))
    ] = EXIT
    states = {}
    for rows in grouped(labels):
        whole, cut = (rows[table.status[rows] == each] for each in (WHOLE, CUT))
        if not len(whole):
            continue
        estimated, donors = completed(times[whole], times[cut], rng)
        after = following[whole]
        activity = table.activities[table.activity[rows[0]]]
        state = states[int(labels[rows[0]])] = RouteState(
            activity,
            whole,
            after,
            np.concatenate([times[whole], estimated]),
            shares_of(np.concatenate([after, after[donors]])),
        )
        at = table.station[np.concatenate([whole, cut])]
        parts = {int(k): state.times[at == k] for k in np.unique(at)}
        if not all(itertools.starmap(are_alike, itertools.pairwise(parts.values()))):
            state.time_at = {k: distribution_of(own) for k, own in parts.items()}
        if activity.has_patience:
            state.patience = distribution_of(_patience(table, rows))
        if len(gave_up := rows[table.status[rows] == GAVE_UP]):
            state.otherwise = shares_of(following[gave_up])
    _fit_times(list(states.values()))
    return states


def shares_of(choices: Numbers) -> dict[int, float]:
    """The share of each choice, as round numbers that add up to 1. The largest is last."""
    options, counts = np.unique(choices, return_counts=True)
    shares, total = {}, len(choices)
    *others, largest = np.argsort(counts, kind="stable")
    for i in others:
        share = counts[i] / total
        error = math.sqrt(share * (1 - share) / total)
        shares[int(options[i])] = rounded(share, error)
    return shares | {int(options[largest]): round(1 - sum(shares.values()), 12)}


def _patience(table: StepTable, rows: Numbers) -> Array:
    """That of those who waited, if enough did: a time factor scales that of the others."""
    came = table.began[rows - 1] + table.duration[rows - 1]
    waited = (table.status[rows] >= UNSTARTED) | (table.began[rows] > came * (1 + 1e-9))
    return table.patience[rows[waited] if waited.sum() >= FEWEST_WAITED else rows]


def _best_labels(
    table: StepTable, times: Array, is_last: Any, rng: np.random.Generator
) -> Numbers:
    whole = table.status == WHOLE
    is_known = whole & (is_last | np.roll(whole, -1))
    levels, bins = np.zeros((2, len(times)), dtype=np.int64)
    anchors = []
    for rows in grouped(table.activity):
        if len(own := rows[whole[rows]]):
            edges = np.quantile(times[own], np.arange(1, TIME_BINS) / TIME_BINS)
            levels[rows] = edges.searchsorted(times[rows], "left")
            bins[rows] = levels[rows] + edges.searchsorted(times[rows], "right")
            is_branch = table.activities[table.activity[rows[0]]].fork
            if np.ptp(levels[own]) and not (is_last[own].all() or is_branch):
                anchors.append(rows)

    def criterion(labels: Numbers) -> float:
        following = np.where(is_last, 0, np.roll(labels, -1) + 1)
        own = labels[whole]
        costs = _cost(labels[is_known], following[is_known]) + _cost(own, bins[whole])
        return costs + math.log(len(own)) * np.count_nonzero(np.bincount(own))

    def best_of(candidates: Iterable[Numbers]) -> Any:
        allowed = (each for each in candidates if each.max() < MAX_STATES)
        return min(allowed, key=criterion, default=None)

    if (best := best_of(_labellings(table))) is None:
        raise ExtractionError(f"its routes have over {MAX_STATES:,} different steps")
    sized = (
        _joined(best, _sizes(table, rows, best, levels, rng))
        for rows in sorted(anchors, key=len, reverse=True)[:MOST_ANCHORS]
        if table.activities[table.activity[rows[0]]].kind != ENTRY
    )
    return np.asarray(best_of(itertools.chain([best], sized)))


def _sizes(
    table: StepTable,
    anchors: Numbers,
    labels: Numbers,
    levels: Numbers,
    rng: np.random.Generator,
) -> Numbers:
    """For each step, 1 + the level of the entity's time at its latest anchor, or else 0.

    A time that is not known in full takes the level of one that is, and is no shorter.
    """
    sizes = np.zeros_like(levels)
    sizes[anchors] = 1 + levels[anchors]
    for rows in grouped(labels[anchors]):
        own = anchors[rows]
        is_whole = table.status[own] == WHOLE
        known, others = np.sort(sizes[own[is_whole]]), own[~is_whole]
        if len(known):
            least = known.searchsorted(sizes[others]).clip(max=len(known) - 1)
            sizes[others] = known[rng.integers(least, len(known))]
    is_set = (sizes > 0) | table.is_kind(ENTRY)
    return sizes[np.maximum.accumulate(np.where(is_set, np.arange(len(sizes)), 0))]


def _labellings(table: StepTable) -> Iterator[Numbers]:
    """Each way to number the states, the simplest first, and none twice."""
    activity, is_entry = table.activity, table.is_kind(ENTRY)
    entity = np.cumsum(is_entry) - 1
    order = np.lexsort((activity, entity))
    is_new = np.diff(_joined(entity, activity)[order], prepend=-1) != 0
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(order)) - np.flatnonzero(is_new)[is_new.cumsum() - 1]
    nothing = np.zeros_like(activity)
    pasts = (
        nothing,
        np.minimum(repeats, 1),
        np.roll(activity, 1),
        repeats,
        _route_numbers(table),
    )
    kinds = nothing, activity[is_entry][entity], table.group
    seen = set()
    for past, kind in itertools.product(pasts, kinds):
        labels = _joined(activity, np.where(is_entry, 0, _joined(past, kind)))
        if (key := (id(past), labels.max())) not in seen:
            seen.add(key)
            yield labels


def _route_numbers(table: StepTable) -> Numbers:
    """For each step, a number for the entity's whole route up to it."""
    is_entry = table.is_kind(ENTRY)
    first = np.flatnonzero(is_entry)[np.cumsum(is_entry) - 1]
    # A sum of random numbers, one for each activity in each position, tells them apart.
    marks = np.random.default_rng(0).integers(2**62, size=len(first))
    own = marks[_joined(table.activity, np.arange(len(first)) - first)]
    sums = np.cumsum(own)
    return np.unique(sums - (sums - own)[first], return_inverse=True)[1]


def _joined(some: Numbers, others: Numbers) -> Numbers:
    """A number from 0 for each different pair."""
    pairs = some * (int(others.max()) + 1) + others
    if (size := int(pairs.max()) + 1) > 8 * len(pairs):
        return np.unique(pairs, return_inverse=True)[1]
    return np.cumsum(np.bincount(pairs, minlength=size) > 0)[pairs] - 1


def _cost(states: Numbers, outcomes: Numbers) -> float:
    """The criterion for outcomes whose chances depend on the state."""
    joint, each = np.bincount(_joined(states, outcomes)), np.bincount(states)
    likelihood = special.xlogy(joint, joint).sum() - special.xlogy(each, each).sum()
    free = len(joint) - np.count_nonzero(each)
    return float(free * math.log(len(states)) - 2 * likelihood)


def _merged_dead_ends(table: StepTable, labels: Numbers) -> Numbers:
    """Let a state that nobody got through be the commonest one of its activity.

    A delay that nobody got through is the way out, and is left as it is.
    """
    counts = np.bincount(labels, table.status == WHOLE)
    activities = np.zeros(len(counts), dtype=np.int64)
    activities[labels] = table.activity
    merged = np.arange(len(counts))
    for label in np.flatnonzero(counts == 0):
        alike = np.where(activities == activities[label], counts, 0)
        activity = table.activities[activities[label]]
        if alike.any():
            merged[label] = alike.argmax()
        elif activity.kind == VISIT:
            raise ExtractionError(
                f"no service at {activity.label!r} ends within a run, so its time is "
                "unknown"
            )
    return merged[labels]


def _fit_times(states: list[RouteState]) -> None:
    """Give each state its time. Those of a station share one if they can."""
    pools: dict[Any, list[list[RouteState]]] = {}
    for state in sorted(states, key=lambda each: -len(each.times)):
        place = None if state.activity.kind == DELAY else state.activity.place
        own = pools.setdefault(place, [])
        pool = next((p for p in own if are_alike(p[0].times, state.times)), None)
        if pool is None:
            own.append(pool := [])
        pool.append(state)
    for pool in itertools.chain.from_iterable(pools.values()):
        time = distribution_of(np.concatenate([state.times for state in pool]))
        for state in pool:
            state.time = time
