"""A clock that stops while nobody arrives, and runs slowly while few do.

A network cannot learn a gap that must end just when the doors open. So it learns gaps
on this clock, in open time, and they are turned back into real gaps.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.inputs.schedules import Schedule
from surrogate.storage import AnyArray

_FEWEST_CYCLES = 3
_SHORTEST_CLOSURE = 1 / 100  # of a cycle
_EVIDENCE = 10  # arrivals that a closed stretch should have had, beyond chance
_QUIET = 1 / 8  # of the rate that the typical arrival meets
_ARRIVALS_A_BIN, _MOST_BINS = 25, 336
_LONGER_CYCLE_GAIN = 0.05  # in the share of time that it takes out


@dataclasses.dataclass(frozen=True)
class OpeningHours:
    """The speed of the open clock: 1 while open, 0 while closed, and between if quiet.

    Attributes:
        whole: Whether arrivals come at whole times.

    >>> rng = np.random.default_rng(0)
    >>> times = Schedule({8: 10, 16: 0}, period=24).arrival_times(rng, until=720)
    >>> round(OpeningHours.find(times, [24.0]).open_time)
    8
    """

    speed: Schedule
    whole: bool

    @classmethod
    def find(cls, times: AnyArray, periods: Sequence[float]) -> OpeningHours | None:
        """Those of one of ``periods``, or of seven times one. None if it is never quiet."""
        whole, best, share = bool((times == times.round()).all()), None, 1.0
        for period in sorted({k * each for each in periods for k in (1, 7)}):
            if times.max() >= _FEWEST_CYCLES * period:
                speed = _speed(np.sort(times % period), period, whole)
                if speed.total(period) / period < share * (1 - _LONGER_CYCLE_GAIN):
                    best, share = cls(speed, whole), speed.total(period) / period
        return best

    @property
    def open_time(self) -> float:
        """The open time in one cycle."""
        return float(self.speed.total(self.speed.period))

    def open_gaps(self, times: AnyArray, gaps: AnyArray) -> AnyArray:
        """The open time in each gap, given the ``times`` at which the gaps end."""
        return np.maximum(self.speed.total(times) - self.speed.total(times - gaps), 0.0)

    def real_gaps(self, now: AnyArray, gaps: AnyArray) -> AnyArray:
        """Undo ``open_gaps`` for paths, (paths, steps), that begin at ``now``, (paths,)."""
        totals = self.speed.total(now)[:, None] + gaps.cumsum(axis=1)
        times = self.speed.time_of_total(totals)
        times = np.floor(times + 1e-6) if self.whole else times
        return np.maximum(np.diff(times, axis=1, prepend=now[:, None]), 0.0)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for ``from_dict``."""
        steps = list(self.speed.steps.items())
        return {"steps": steps, "period": self.speed.period, "whole": self.whole}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> OpeningHours:
        """What ``to_dict`` described."""
        return cls(Schedule(data["steps"], period=data["period"]), data["whole"])


def _speed(phases: AnyArray, period: float, whole: bool) -> Schedule:
    n = len(phases)
    gaps, margin = (
        np.diff(phases, append=phases[0] + period),
        1 if whole else period / n,
    )
    shortest = period * max(_SHORTEST_CLOSURE, (math.log(n) + _EVIDENCE) / n)
    steps: dict[float, float] = {}
    for i in np.flatnonzero(gaps > max(shortest, 3 * margin)):
        steps |= {(phases[i] + margin) % period: 0, phases[(i + 1) % n]: 1}
    is_open = Schedule(steps or {0.0: 1.0}, period=period)

    bins = int(np.clip(n // _ARRIVALS_A_BIN, 1, _MOST_BINS))
    counts, edges = np.histogram(phases, bins, (0, period))
    rates = (counts + 0.5) / np.maximum(np.diff(is_open.total(edges)), margin)
    relative = rates / np.median(rates.repeat(counts))
    pace = Schedule(
        zip(edges[:-1], np.where(relative < _QUIET, relative, 1.0), strict=True),
        period=period,
    )
    starts = np.union1d(is_open.times, pace.times)
    speeds = is_open.at(starts) * pace.at(starts)
    changes = np.diff(speeds, prepend=-1) != 0
    return Schedule(zip(starts[changes], speeds[changes], strict=True), period=period)
