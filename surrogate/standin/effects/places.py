"""Where entities were at each moment of their passages."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import QUIT, RELEASE, SEIZE, Shape, is_room

Rows = tuple[int, int]  # where one entity's visits begin and end in a table


def visits_in(shape: Shape, times: Sequence[float]) -> list[list[Any]]:
    """Each visit's station, and when it was requested, started and ended, or NaN.

    ``times`` has the start of each step, and NaN for those that were not reached.

    >>> visits_in(((SEIZE, "till"), (0, ""), (RELEASE, "till")), [1, 3, 4, 4])
    [['till', 1, 3, 4]]
    """
    visits: list[list[Any]] = []
    held: list[list[Any]] = []
    for (kind, station), began, ended in zip(shape, times, times[1:], strict=False):
        if math.isnan(began):
            break
        if is_room(station):  # an item that waits for room has had its service
            for visit in held if kind == SEIZE else ():
                visit[3] = began
            held = [] if kind == SEIZE else held
        elif kind == SEIZE:
            visits.append([station, began, ended, math.nan])
            held.append(visits[-1])
        elif kind == QUIT:
            visits.append([station, began, math.nan, ended])
        elif kind == RELEASE and (own := [v for v in held if v[0] == station]):
            own[0][3] = began
            held = [visit for visit in held if visit is not own[0]]
    return visits


@dataclasses.dataclass(eq=False)
class Places:
    """The visits of recorded entities: a station's number and three ages a row."""

    stations: list[str]
    table: Array

    def rows(self, rows: Rows) -> Iterator[tuple[Any, ...]]:
        """One entity's visits, with the stations by name."""
        for number, *ages in self.table[rows[0] : rows[1]].tolist():
            yield self.stations[int(number)], *ages

    def count(self, rows: Rows, station: str, age: float) -> int:
        """How often an entity of this age is at a station: mostly once or not at all."""
        return sum(
            name == station and requested <= age and not ended <= age
            for name, requested, _, ended in self.rows(rows)
        )

    @classmethod
    def of(cls, visits: Sequence[Sequence[Any]]) -> Places:
        """A table of the visits that ``visits_in`` gave."""
        numbers = {
            name: n for n, name in enumerate(dict.fromkeys(v[0] for v in visits))
        }
        table = np.array([[numbers[name], *ages] for name, *ages in visits], float)
        return cls([*numbers], table.reshape(-1, 4))
