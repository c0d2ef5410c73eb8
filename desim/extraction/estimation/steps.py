"""Each entity's visits as a sequence of steps: enter, visit a station, or be delayed."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.models.queueing.editing.draft import names_in
from desim.tracing.itineraries import (
    EntityGroup,
)

ENTRY, VISIT, DELAY = "entry", "visit", "delay"
# A step's time is known in full, or was cut by the end of the run, or never began:
# because the run ended, or because the entity gave up.
WHOLE, CUT, UNSTARTED, GAVE_UP = range(4)

Numbers = NDArray[np.int64]


class StepActivity(NamedTuple):
    """What a step is, apart from its time.

    Attributes:
        place: The station of a visit, the one before a delay, or an entry's source. In
            place of a station there may be a choice of several, or a tuple of those that
            are asked for together.
        held: The stations whose servers the entity has as the step begins.
        fork: For a visit that is one of several branches, the places of them all and its
            own position. A delay of no time follows the last, and joins them.
    """

    kind: str
    place: Any
    held: tuple[Any, ...] = ()
    priority: float | None = None
    has_patience: bool = False
    fork: tuple[tuple[Any, ...], int] | None = None

    @property
    def asked(self) -> tuple[Any, ...]:
        """Each station, or choice of stations, of which it asks for a server."""
        if self.kind != VISIT:
            return ()
        return self.place if isinstance(self.place, tuple) else (self.place,)

    @property
    def label(self) -> str:
        """The place, in words."""
        parts = self.place if isinstance(self.place, tuple) else (self.place,)
        return " and ".join(" or ".join(names_in(part)) for part in parts)


class Reading(NamedTuple):
    """One way to read the runs.

    Attributes:
        from_birth: Whether entities arrive when their process starts, and not with
            their first request.
        one_by_one: Whether each entity is a source of its own, as unlike trucks are.
        is_timetable: Whether each of their steps is a state of its own, too.
        in_rounds: Whether entities that never leave are closed populations.
        by_stream: Whether the trace's streams are kept apart. They are not independent
            if a fixed number of entities is shared among them.
    """

    from_birth: bool = True
    one_by_one: bool = False
    is_timetable: bool = False
    in_rounds: bool = True
    by_stream: bool = True


@dataclasses.dataclass(frozen=True)
class StepTable:
    """A row for each step. Those of one entity are together, and an entry is first.

    ``activity`` and ``group`` are positions in ``activities`` and ``groups``, and
    ``station`` is one among the stations. A visit ``began`` when its wait ended.
    ``populations`` has the size of each closed one.
    """

    activities: list[StepActivity]
    groups: list[EntityGroup]
    run: Numbers
    group: Numbers
    activity: Numbers
    status: Numbers
    station: Numbers
    began: Array
    duration: Array
    patience: Array
    populations: Mapping[StepActivity, int] = dataclasses.field(default_factory=dict)

    def is_kind(self, kind: str) -> NDArray[np.bool_]:
        """The rows that are entries, visits or delays."""
        return np.array([each.kind == kind for each in self.activities])[self.activity]

    def select(self, rows: Numbers) -> StepTable:
        """Some of the rows."""
        columns: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return dataclasses.replace(self, **columns)


def grouped(numbers: Numbers) -> list[Numbers]:
    """The positions of each different number, from the smallest."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
