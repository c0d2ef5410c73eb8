"""Find who goes first in a queue, from the cases that overtake others."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.twin.discovery.moves import VisitTimes
from desim.twin.log.timeline import Codes, Mask, groups
from desim.twin.parts import DISCIPLINES, Pool

_NEIGHBOURS = 12  # earlier arrivals at a pool that each is compared with
_DELAYED = 0.2  # the share of a wait that may be delay, if its order is to count
_USUALLY = 0.85  # how often a higher priority overtakes
_FEWEST = 10  # visits that must have done so
_MOST_KINDS = 60


def overtaking(times: VisitTimes) -> Array:
    """For each visit, 1 if it mostly overtook, -1 if it was mostly overtaken, or 0."""
    balance = np.zeros(len(times.found.step))
    for earlier, later, overtook in _rivals(times):
        balance += np.bincount(later, overtook, len(balance))
        balance -= np.bincount(earlier, overtook, len(balance))
    return np.asarray(np.sign(balance))


def find_priorities(
    times: VisitTimes, stage: Codes, names: Sequence[str]
) -> dict[tuple[Any, str], int]:
    """The priority of the moves from an origin to an activity; lower goes first.

    The commonest in each pool is 0, and is left out.
    """
    kind, keys = _kinds(times, stage, names)
    priorities: dict[tuple[Any, str], int] = {}
    for earlier, later, overtook in _rivals(times):
        kinds, often = np.unique(kind[np.union1d(earlier, later)], return_counts=True)
        common = np.argsort(-often, kind="stable")[:_MOST_KINDS]
        place = np.full(len(keys), len(common))
        place[kinds[common]] = range(len(common))
        wins, meetings, winners = np.zeros((3, len(common) + 1, len(common) + 1))
        pairs = place[kind[later]], place[kind[earlier]]
        np.add.at(wins, pairs, overtook)
        np.add.at(meetings, pairs, 1)
        first = np.unique(np.stack([later, pairs[1]])[:, overtook], axis=1)
        np.add.at(winners, (place[kind[first[0]]], first[1]), 1)
        share = wins / meetings.clip(1)
        beats = (share > _USUALLY) & (share.T < 1 - _USUALLY) & (winners >= _FEWEST)
        levels = _levels(beats[:-1, :-1])
        levels -= np.bincount(levels, often[common]).argmax()
        ranked = np.flatnonzero((levels != 0) & (beats | beats.T)[:-1, :-1].any(axis=0))
        priorities |= {keys[kinds[common[at]]]: int(levels[at]) for at in ranked}
    return priorities


def with_disciplines(
    pools: Mapping[str, Pool], times: VisitTimes, stage: Codes, names: Sequence[str]
) -> dict[str, Pool]:
    """The pools, each with the discipline that is nearest to its log.

    Of two like cases that wait at once, the later goes first never if they are taken
    in turn, half the time in random order, and always if the last goes first.
    """
    kind, found = _kinds(times, stage, names)[0], dict(pools)
    for earlier, later, overtook in _rivals(times):
        alike = kind[earlier] == kind[later]
        if len(np.unique(later[alike & overtook])) >= _FEWEST:
            name = list(pools)[times.team[times.found.event[later[0]]]]
            nearest = DISCIPLINES[round(2 * overtook[alike].mean())]
            found[name] = dataclasses.replace(pools[name], discipline=nearest)
    return found


def _kinds(
    times: VisitTimes, stage: Codes, names: Sequence[str]
) -> tuple[Codes, list[tuple[Any, str]]]:
    """Each visit's position in a list of the origins and the activities that follow."""
    found, keys = times.found, list[tuple[Any, str]]()
    kind = np.zeros(len(found.step), np.intp)
    for origin, moves in found.by_origin(stage, names):
        visits = found.target[moves][found.target[moves] >= 0]
        for code, at in groups(found.step[visits]):
            kind[visits[at]] = len(keys)
            keys.append((origin, found.names[code]))
    return kind, keys


def _levels(beats: Mask) -> Codes:
    """For each kind, the length of the longest chain of kinds that go before it."""
    levels = np.zeros(len(beats), np.intp)
    for _ in range(min(len(beats), 9)):
        levels = (beats * (levels[:, None] + 1)).max(axis=0)
    return levels


def _rivals(times: VisitTimes) -> Iterator[tuple[Codes, Codes, Mask]]:
    """For each pool, pairs of visits that waited at once, and if the later went first."""
    found, line, hours = times.found, times.line, times.hours
    ready, start = found.ready[found.event], line.start[found.event]
    delayed, waited = (
        np.bincount(line.activity, np.nan_to_num(each)) for each in hours[1:]
    )
    counts = (delayed <= _DELAYED * waited)[line.activity[found.event]]
    counts &= (found.step < len(line.activities)) & np.isfinite(ready)
    counts &= line.end[found.event] > start
    for code, visits in groups(np.where(counts, times.team[found.event], -1)):
        visits = visits[np.argsort(ready[visits], kind="stable")]
        lags = range(1, _NEIGHBOURS + 1)
        earlier = np.concatenate([visits[:-lag] for lag in lags])
        later = np.concatenate([visits[lag:] for lag in lags])
        met = (ready[earlier] < ready[later]) & (ready[later] < start[earlier])
        met &= start[earlier] != start[later]
        if code >= 0 and met.any():
            yield earlier[met], later[met], start[later[met]] < start[earlier[met]]
