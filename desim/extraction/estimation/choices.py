"""Stations that entities choose among, in turn, by queue or by the first free server."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.types import Array
from desim.models.queueing.parts import QUEUE_COUNTS, SENT, AnyOf, ShortestQueue
from desim.tracing.itineraries import (
    ASKED,
    CLOSED,
    ENTITY,
    REQUESTED,
    STARTED,
    STATION,
    Itineraries,
)

AGREEMENT = 0.95  # of the choices that a rule decides; events in one instant blur a few
FEWEST_DECIDED = 20


class SeenChoices(NamedTuple):
    """What each of n entities found at k stations, (n, k), and what it did, (n,)."""

    present: Array
    servers: Array
    sent: Array
    chosen: Any
    waited: Any
    was_overtaken: Any


def found_choices(
    names: Collection[str], runs: Sequence[Itineraries]
) -> dict[str, ShortestQueue | AnyOf]:
    """For each of these stations that is one of several to choose from, the rule."""
    rules: dict[str, ShortestQueue | AnyOf] = {}
    for group in _alternatives(names, runs):
        if rules.keys().isdisjoint(group):
            each_run = (_choices(group, run) for run in runs)
            seen = SeenChoices(*map(np.concatenate, zip(*each_run, strict=True)))
            if rule := _rule(group, seen):
                rules |= dict.fromkeys(group, rule)
    return rules


def _alternatives(
    names: Collection[str], runs: Sequence[Itineraries]
) -> Iterator[tuple[str, ...]]:
    """Stations that follow the same one; then those of them that differ by a number."""
    following: dict[str | None, set[str]] = {}
    for run in runs:
        own = [*(facts.name for facts in run.stations), None]
        visits = run.visits[np.lexsort(run.visits.T[[ASKED, ENTITY]])]
        at = visits[:, STATION].astype(int)
        before = np.where(np.diff(visits[:, ENTITY], prepend=-1), -1, np.roll(at, 1))
        for i, j in set(zip(before.tolist(), at.tolist(), strict=True)):
            following.setdefault(own[i], set()).add(run.stations[j].name)
    groups = [tuple(n for n in names if n in ahead) for ahead in following.values()]
    stems = {name: re.sub(r"\[.*?\]|\d+", "", name) for name in names}
    groups += [tuple(n for n in g if stems[n] == stems[m]) for g in groups for m in g]
    return (g for g in sorted(set(groups), key=lambda g: (-len(g), g)) if len(g) > 1)


def _choices(group: Sequence[str], run: Itineraries) -> SeenChoices:
    columns = np.array(
        [group.index(f.name) if f.name in group else -1 for f in run.stations]
    )
    visits = run.visits[columns[run.visits[:, STATION].astype(int)] >= 0]
    visits = visits[np.argsort(visits[:, ASKED], kind="stable")]
    chosen = columns[visits[:, STATION].astype(int)]
    present, servers = np.zeros((2, len(visits), len(group)))
    for facts, k in zip(run.stations, columns, strict=True):
        if k >= 0:
            came, went = np.sort(visits[chosen == k].T[[ASKED, CLOSED]])
            now = visits[:, ASKED]
            present[:, k] = came.searchsorted(now) - went.searchsorted(now)
            servers[:, k] = facts.servers_at(visits[:, REQUESTED])
    started = visits[:, STARTED]
    next_start = np.fmin.accumulate(started[::-1])[::-1]
    waited = started > visits[:, REQUESTED]
    marks = np.eye(len(group))[chosen]
    sent = marks.cumsum(axis=0) - marks
    return SeenChoices(present, servers, sent, chosen, waited, next_start < started)


def _rule(group: Sequence[str], seen: SeenChoices) -> ShortestQueue | AnyOf | None:
    """The rule that leaves least to chance, of those that the choices agree with."""
    waiting = (seen.present - seen.servers).clip(0)
    is_one_queue = seen.waited.sum() >= FEWEST_DECIDED and (
        seen.was_overtaken.sum() <= 0.01 * seen.waited.sum()
    )
    turns = _smallest(seen.sent, seen.chosen)
    if turns and np.ptp(seen.sent, axis=1).max() <= 1:
        names = [group[k] for k in turns.order]
        return ShortestQueue(names, count=SENT, in_order=turns.in_order)
    if is_one_queue:
        is_full, at_once = seen.present >= seen.servers, ~seen.waited
        if found := _smallest(is_full[at_once], seen.chosen[at_once]):
            return AnyOf([group[k] for k in found.order], in_order=found.in_order)
    in_service = seen.present - waiting
    fits = {
        count: _smallest(
            waiting + busy * in_service - (working and seen.servers), seen.chosen
        )
        for count, (busy, working) in QUEUE_COUNTS.items()
    }
    agreeing = [(fit, count) for count, fit in fits.items() if fit]
    if not agreeing:
        return None
    fit, count = max(agreeing, key=lambda pair: pair[0].likelihood)
    names = [group[k] for k in fit.order]
    return ShortestQueue(names, count=count, in_order=fit.in_order)


class Fit(NamedTuple):
    """How choices follow the smallest of some numbers, and the order for ties."""

    likelihood: float
    order: list[int]
    in_order: bool


def _smallest(numbers: Array, chosen: Any) -> Fit | None:
    """The fit, if the station with the smallest of the numbers (n, k) is chosen."""
    is_least = numbers == numbers.min(axis=1, keepdims=True)
    rows, k = np.arange(len(chosen)), numbers.shape[1]
    agrees, is_decided = is_least[rows, chosen], ~is_least.all(axis=1)
    if is_decided.sum() < FEWEST_DECIDED or agrees[is_decided].mean() < AGREEMENT:
        return None
    is_tie = agrees & (is_least.sum(axis=1) > 1)
    beats = np.eye(k)[chosen[is_tie]].T @ is_least[is_tie]
    order = np.argsort(-(beats > beats.T).sum(axis=1), kind="stable")
    is_first = order[is_least[:, order].argmax(axis=1)] == chosen
    misfit = math.log((1 - AGREEMENT) / k)
    if is_tie.sum() >= FEWEST_DECIDED and is_first[is_tie].mean() >= AGREEMENT:
        return Fit(misfit * (~is_first).sum(), order.tolist(), True)
    likelihood = np.where(agrees, -np.log(is_least.sum(axis=1)), misfit).sum()
    return Fit(likelihood, list(range(k)), False)
