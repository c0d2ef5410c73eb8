"""An arrival process from a learned model of counts."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from desim.inputs.distributions import amount
from surrogate.storage import AnyArray

_MAX_EMPTY = 1_000_000


@dataclasses.dataclass(frozen=True)
class CountedArrivals:
    """Draws a count for each interval, and spreads the arrivals uniformly within it.

    Attributes:
        counts: A learned input whose ``stream`` gives counts, or rows of them.
        interval: The time that one count covers.
    """

    counts: Any
    interval: float

    def __post_init__(self) -> None:
        amount("interval", self.interval, positive=True)

    def arrival_times(self, rng: Generator, until: float) -> AnyArray:
        """The sorted times of the arrivals before ``until``."""
        needed = math.ceil(amount("until", until) / self.interval)
        parts = list(itertools.islice(self._intervals(rng), needed))
        if len(parts) < needed:
            raise ValueError(
                f"the local conditions cover {len(parts)} intervals, and time "
                f"{until:g} needs {needed}; pass more of them"
            )
        times = np.concatenate([[], *parts])
        return times[times < until]

    def stream(self, rng: Generator) -> Iterator[float]:
        """The gaps between the same arrivals, from time zero."""
        last, empty = 0.0, 0
        for times in self._intervals(rng):
            empty = 0 if len(times) else empty + 1
            if empty > _MAX_EMPTY:
                return
            for time in times.tolist():
                yield time - last
                last = time

    def _intervals(self, rng: Generator) -> Iterator[AnyArray]:
        counts = (c for row in self.counts.stream(rng) for c in np.ravel(row))
        for index, count in enumerate(counts):
            yield (index + np.sort(rng.random(int(count)))) * self.interval
