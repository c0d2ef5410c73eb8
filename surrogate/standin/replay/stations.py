"""A replay's stations, for those who look at them or queue there from outside."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import (
    AWAIT,
    DELAY,
    LIMIT,
    RELEASE,
    SEIZE,
    Shape,
)
from desim.tracing.subsystem import StationVisit
from surrogate.standin.effects.places import visits_in
from surrogate.standin.replay import step
from surrogate.standin.replay.itineraries import table as b

AT_ONCE = 64  # requests from outside that may come at one instant, for each station


class OutsideRequests:
    """A table's arrays, with itineraries of one step for requests from outside.

    One seizes a server and leaves without it being released. Another releases it.
    """

    def __init__(self, table: b.ItineraryTable) -> None:
        count, self.first = len(table.stations), len(table.itineraries)
        steps = np.zeros((count, 4, table.steps.shape[1]), np.int32)
        steps[:, :, step.KIND] = SEIZE, step.EXIT, RELEASE, step.EXIT
        steps[:, :, step.STATION] = np.arange(count)[:, None]
        steps[:, :, step.OUTPUT] = table.starts[-1]
        own: Any = np.zeros((count, AT_ONCE + 1, table.itineraries.shape[1]), np.int32)
        own[:, :, b.STEPS] = len(table.steps) + 4 * np.arange(count)[:, None]
        own[:, AT_ONCE, b.STEPS] += 2
        own = own.reshape(-1, own.shape[-1])
        own[:, b.AMOUNTS] = len(table.amounts) + np.arange(len(own))
        self.steps = np.concatenate([table.steps, steps.reshape(-1, steps.shape[-1])])
        self.itineraries = np.concatenate([table.itineraries, own])
        self.amounts = np.concatenate([table.amounts, np.zeros(len(own))])
        self._turns = itertools.cycle(range(AT_ONCE))

    def seizing(self, station: int, rank: float) -> int:
        """An itinerary that queues at a station with this rank."""
        number = self.first + station * (AT_ONCE + 1) + next(self._turns)
        self.amounts[self.itineraries[number, b.AMOUNTS]] = rank
        return number

    def releasing(self, station: int) -> int:
        """The itinerary that frees a server."""
        return self.first + station * (AT_ONCE + 1) + AT_ONCE


class VisitLog:
    """The itinerary of each entity, and the time at each of its steps."""

    def __init__(self, table: b.ItineraryTable) -> None:
        self.table = table
        self.numbers: dict[int, int] = {}  # of the entities inside, by slot
        self._ended: list[tuple[int, int, Array, float]] = []
        self._shapes: dict[int, Shape] = {}

    def leave(
        self, slot: int, itinerary: int, clocks: Array, early: float = math.nan
    ) -> None:
        """An entity is gone. If it left ``early``, its open visits ended at that time."""
        self._ended.append(
            (self.numbers.pop(slot), itinerary, clocks[slot].copy(), early)
        )

    def visits(self, itineraries: Array, clocks: Array) -> Iterator[StationVisit]:
        """All so far. The arguments have a row for each slot."""
        inside = [
            (n, itineraries[s], clocks[s], math.nan) for s, n in self.numbers.items()
        ]
        for number, itinerary, times, early in [*self._ended, *inside]:
            for visit in visits_in(self._shape(itinerary), times.tolist()):
                ended = early if math.isnan(visit[3]) else visit[3]
                yield StationVisit(number, visit[0], visit[1], visit[2], ended)

    def _shape(self, itinerary: int) -> Shape:
        table = self.table
        first, length = table.itineraries[itinerary, [b.STEPS, b.LENGTH]].tolist()
        if first not in self._shapes:
            names = table.stations or [""]
            rows = table.steps[first : first + length, : step.STATION + 1].tolist()
            self._shapes[first] = tuple(
                (kind, names[number] if kind not in _NO_STATION else "")
                for kind, number in rows
            )
        return self._shapes[first]


_NO_STATION = (DELAY, LIMIT, AWAIT)
