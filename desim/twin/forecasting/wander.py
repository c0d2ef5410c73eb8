"""How much a process's level changes from one span of time to the next."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from desim.core.types import Array
from desim.twin.forecasting.state import Wander
from desim.twin.hours import WEEK, weekly_rate
from desim.twin.log.timeline import Timeline
from desim.twin.simulation.arrivals import batch_sizes

if TYPE_CHECKING:
    from desim.twin.drift import Baseline

_SPANS = 1024, 256, 64, 32, 16, 8  # the numbers of equal spans that a log is cut into
_FEWEST = 5  # cases in a span


def wander_of(before: Baseline, line: Timeline) -> tuple[Wander, ...]:
    """The changes that a log shows, from the shortest spans to the longest."""
    rate, spacing = weekly_rate(before.arrivals[0]), before.arrivals[1]
    clock, batch = rate.total(line.arrivals), batch_sizes(before.arrivals[2])
    spread = (spacing.sd / spacing.mean) ** 2 + (batch.sd / batch.mean) ** 2
    done = np.isfinite(line.case_ends)
    ended = line.case_ends[done]
    cycles = pd.Series(ended - line.start[line.is_first][done])
    found = []
    for spans in (each for each in _SPANS if len(clock) >= _FEWEST * each):
        counts, edges = np.histogram(clock, spans)
        by_span = cycles.groupby(np.searchsorted(edges[1:-1], rate.total(ended)))
        noise = (by_span.var() / by_span.size()).mean()
        found.append(
            Wander(
                hours=float(np.ptp(clock) / spans * WEEK / rate.total(WEEK)),
                arrivals=_change(counts, counts.mean() * batch.mean * spread),
                cycle_time=_change(by_span.mean().to_numpy(), noise),
            )
        )
    return tuple(found)


def _change(levels: Array, noise: float) -> float:
    """The relative size of the steps between some levels, each of a variance ``noise``."""
    if len(levels) < 3 or not levels.any() or not np.isfinite(noise):
        return 0.0
    excess = np.mean(np.diff(levels) ** 2) - 2 * noise * (1 + 2 / np.sqrt(len(levels)))
    return round(float(np.sqrt(max(excess, 0)) / levels.mean()), 3)
