"""Noticing by their times that one group of entities is the next stage of another.

Two stages may share no object, as when only a timestamp is handed over. But the second
then starts as the first ends, or soon after, which independent streams do not.
"""

from __future__ import annotations

import collections
import itertools
import math
import weakref
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.types import Array
from desim.tracing.recording.processes import code_of

if TYPE_CHECKING:
    from simpy import Process

TIMED = 500  # entities of each function
FEWEST, MOST_GROUPS = 3, 30  # entities in a group that is compared, and such groups
CHANCE = 1e-5  # how rarely independent streams pass for stages


class Times(NamedTuple):
    """When the entities of a group began, and when they left."""

    starts: list[float]
    ends: list[float]


class Stages:
    """The times of each function's first entities, by the station where they began."""

    def __init__(self) -> None:
        self._times = collections.defaultdict[Any, dict[Any, Times]](dict)
        self._counts = collections.Counter[Any]()
        self._spawned = collections.defaultdict[Any, int](int)
        self._made_at = weakref.WeakKeyDictionary["Process", float]()

    @property
    def has_ends(self) -> bool:
        """Whether any entity has left."""
        return any(
            times.ends for each in self._times.values() for times in each.values()
        )

    @property
    def functions(self) -> Collection[Any]:
        """Those whose processes have begun an entity."""
        return self._times.keys()

    def spawned(self, process: Process, now: float) -> None:
        """Note a process that is made after the start. It may walk before it asks."""
        if self._spawned[function := code_of(process)] < TIMED:
            self._spawned[function] += 1
            self._made_at[process] = now

    def began(self, process: Process, station: Any, now: float) -> list[float] | None:
        """Note a new entity. Its end is to be added to the list that is returned."""
        if self._counts[function := code_of(process)] == TIMED:
            return None
        self._counts[function] += 1
        times = self._times[function].setdefault(station, Times([], []))
        times.starts.append(self._made_at.pop(process, now))
        return times.ends

    def found(self) -> bool:
        """Whether a function follows another; or itself, from one station to another."""
        groups = [(code, _joined(each)) for code, each in self._times.items()]
        groups = [each for each in groups if len(each[1].starts) >= FEWEST]
        pairs = list(itertools.permutations(groups[:MOST_GROUPS], 2))
        for code, by_station in self._times.items():
            if len(by_station) == 2:
                one, other = ((code, times) for times in by_station.values())
                pairs += [(one, other), (other, one)]
        for (earlier, first), (later, second) in pairs:
            until = min(self._watched_until(earlier), self._watched_until(later))
            starts, ends = (np.sort(each) for each in (second.starts, first.ends))
            starts, ends = starts[starts < until], ends[ends < until]
            if min(len(starts), len(ends)) >= FEWEST and _follows(
                starts, ends, may_be_some=earlier is not later
            ):
                return True
        return False

    def _watched_until(self, function: Any) -> float:
        is_cut = self._counts[function] == TIMED
        return max(_joined(self._times[function]).starts) if is_cut else math.inf


def _joined(groups: dict[Any, Times]) -> Times:
    return Times(
        *([*itertools.chain(*each)] for each in zip(*groups.values(), strict=True))
    )


def _follows(starts: Array, ends: Array, *, may_be_some: bool) -> bool:
    """Whether sorted ``starts`` follow sorted ``ends`` too closely for chance.

    With ``may_be_some``, it is enough that some of those who end go on.
    """
    ended = np.searchsorted(ends, starts, side="right")
    padded = np.concatenate([[-np.inf], ends, [np.inf]])
    since, until = starts - padded[ended], padded[ended + 1] - starts
    # Round times meet by chance, and drawn ones do not.
    seconds = np.unique(starts[since == 0]) * 3600
    if may_be_some and np.sum(abs(seconds - seconds.round()) > 1e-4) >= FEWEST:
        return True
    backlog = ended - np.arange(len(starts))
    if backlog.min() < 1:  # more have started than have ended
        return False
    if not since.any() and len(ends) - len(starts) <= 1:  # one for one, at once
        return True
    # Two timetables keep step by themselves, so regular times are less evidence.
    weight = min(1.0, _squared_cv(starts), _squared_cv(ends))
    # The difference of two counts is a random walk, which seldom keeps to a narrow band.
    band = max(backlog.max(), len(ends) - len(starts))
    chance = math.cos(math.pi / (band + 2)) ** (2 * len(starts) * weight)
    if may_be_some:  # and the nearest end is as often after a start as before it
        sides = np.sign(until - since)[(since > 0) & (until < np.inf)]
        z = sides.sum() * math.sqrt(weight / max(len(sides), 1))
        chance = min(chance, math.erfc(z / math.sqrt(2)) / 2)
    if may_be_some and not since.any() and weight:  # few of a clock's ticks have an end
        ticks = np.unique(ends)
        density = np.diff(ticks).min() / np.diff(ticks).mean()
        chance = min(chance, density ** (len(starts) * weight))
    return chance < CHANCE


def _squared_cv(times: Array) -> float:
    gaps = np.diff(times)
    return float(gaps.var() / gaps.mean() ** 2) if gaps.any() else 0.0
