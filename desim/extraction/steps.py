"""Each entity's visits as a sequence of steps: enter, visit a station, or be delayed."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.stations import FoundStation
from desim.tracing.itineraries import (
    ASKED,
    BORN,
    ENTITY,
    REQUESTED,
    STARTED,
    STATION,
    EntityGroup,
    Itineraries,
)
from desim.tracing.recording.tally import PREEMPTED, RENEGED

ENTRY, VISIT, DELAY = "entry", "visit", "delay"
# A step's time is known in full, or was cut by the end of the run, or never began.
WHOLE, CUT, UNSTARTED = range(3)

Numbers = NDArray[np.int64]


class StepActivity(NamedTuple):
    """What a step is, apart from its time.

    Attributes:
        place: The station of a visit, the one before a delay, or an entry's source.
        held: The stations whose servers the entity has as the step begins.
    """

    kind: str
    place: str
    held: tuple[str, ...] = ()
    priority: float | None = None
    has_patience: bool = False


class Reading(NamedTuple):
    """One way to read the runs.

    Attributes:
        from_birth: Whether entities arrive when their process starts, and not with
            their first request.
        one_by_one: Whether each entity is a source of its own, as in a timetable.
    """

    from_birth: bool = True
    one_by_one: bool = False


@dataclasses.dataclass(frozen=True)
class StepTable:
    """A row for each step. Those of one entity are together, and an entry is first.

    ``activity`` and ``group`` are positions in ``activities`` and ``groups``.
    """

    activities: list[StepActivity]
    groups: list[EntityGroup]
    run: Numbers
    group: Numbers
    activity: Numbers
    status: Numbers
    began: Array
    duration: Array
    patience: Array

    def is_kind(self, kind: str) -> NDArray[np.bool_]:
        """The rows that are entries, visits or delays."""
        return np.array([each.kind == kind for each in self.activities])[self.activity]

    def select(self, rows: NDArray[np.bool_]) -> StepTable:
        """Some of the rows."""
        columns = {k: v[rows] for k, v in vars(self).items() if not isinstance(v, list)}
        return dataclasses.replace(self, **columns)


def step_table(
    runs: Sequence[Itineraries], stations: Mapping[str, FoundStation], reading: Reading
) -> StepTable:
    """The steps of every entity of these runs."""
    walk = _Walk(stations)
    groups: dict[EntityGroup, int] = {}
    for number, run in enumerate(runs):
        visits = _visits_by_entity(run, stations)
        entities = run.entities.tolist()
        order = sorted(range(len(entities)), key=lambda i: entities[i][BORN])
        if reading.one_by_one:
            order = sorted(visits, key=lambda i: visits[i][0][ASKED])
        served = {entities[entity][1] for entity in visits}
        for rank, entity in enumerate(order, 1):
            born, code, is_inside = entities[entity]
            own, group = visits.get(entity, []), run.groups[int(code)]
            if own and not reading.from_birth:
                born = own[0][REQUESTED]
            elif (
                not own
                and group.function
                and not (reading.from_birth and code in served)
            ):
                continue
            source = f"entity {rank}" if reading.one_by_one else group.stream
            walk.enter(number, groups.setdefault(group, len(groups)), source, born)
            walk.follow(own, run.end if is_inside else None)
    table = np.array(walk.rows, dtype=float)
    whole = table[:, :4].astype(np.int64).T
    return StepTable(list(walk.activities), list(groups), *whole, *table[:, 4:].T)


def _visits_by_entity(
    run: Itineraries, stations: Mapping[str, FoundStation]
) -> dict[int, list[list[Any]]]:
    """Each entity's rows in order, with the station's name for its number."""
    names = [facts.name for facts in run.stations]
    is_kept = np.array([name in stations for name in names])
    visits = run.visits[is_kept[run.visits[:, STATION].astype(int)]]
    visits = visits[np.lexsort(visits.T[[ASKED, REQUESTED, ENTITY]])]
    rows = visits.tolist()
    for index, facts in enumerate(run.stations):
        if facts.name in stations and stations[facts.name].is_buffer:
            _undo_blocking(visits, rows, index)
    for row in rows:
        row[STATION] = names[int(row[STATION])]
    return {int(k): list(g) for k, g in itertools.groupby(rows, lambda r: r[ENTITY])}


def _undo_blocking(visits: Array, rows: list[list[Any]], buffer: int) -> None:
    """Mark the puts that waited for room, so that the wait is not taken for a delay."""
    here = visits[:, STATION] == buffer
    waited = visits[here & (visits[:, STARTED] > visits[:, REQUESTED]), STARTED]
    for i in np.flatnonzero(here & np.isin(visits[:, REQUESTED], waited)):
        rows[i][ASKED] = -math.inf


class _Walk:
    """Goes through one entity's requests and releases in order, and writes its steps."""

    def __init__(self, stations: Mapping[str, FoundStation]) -> None:
        self.stations = stations
        self.activities: dict[StepActivity, int] = {}
        self.rows: list[list[float]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._run = self._group = 0
        self._clock = 0.0
        self._held: list[tuple[float, float, str]] = []  # until, serial, station
        self._last = ""
        self._is_timing = False  # the last row is a visit whose time is running

    def enter(self, run: int, group: int, source: str, time: float) -> None:
        """Begin with a new entity."""
        self._run, self._group, self._clock = run, group, time
        self._held, self._last, self._is_timing = [], "", False
        self._add((ENTRY, source), WHOLE)

    def follow(self, visits: list[list[Any]], cut_at: float | None) -> None:
        """Write the steps of these visits. ``cut_at`` is for one who is unfinished."""
        before = None
        for _, name, requested, started, ended, outcome, *more in visits:
            priority, patience, asked, closed = more
            station = self.stations[name]
            self._check_order(before, name, requested)
            self._release(requested, math.inf if station.is_buffer else asked)
            self._advance(self._clock if asked == -math.inf else requested)
            if before == PREEMPTED:  # it goes on with the same service
                self.rows[-1][3] = CUT
            else:
                rank = priority if station.has_priorities else None
                activity = VISIT, name, self._holding(), rank, patience == patience
                self._add(activity, UNSTARTED, patience)
            before, self._last, self._clock = outcome, name, started
            if started == started:
                self._held.append((ended if ended == ended else math.inf, closed, name))
                self._is_timing = True
            elif outcome == RENEGED and patience != patience:
                raise ExtractionError(
                    f"entities give up at {name!r} for a reason other than a timeout"
                )
        if self._clock != self._clock:  # it gave up, or still waits
            return
        self._release(math.inf, -math.inf)
        if before == PREEMPTED:
            if cut_at is None:
                raise ExtractionError(f"those pre-empted at {self._last!r} leave")
            self.rows[-1][3] = CUT
        elif cut_at is not None:
            if not self._is_timing:
                self._add((DELAY, self._last, self._holding()), CUT)
            self.rows[-1][3] = CUT
            self.rows[-1][5] += cut_at - self._clock

    def _check_order(self, before: float | None, name: str, requested: float) -> None:
        last = self._last
        if before == RENEGED:
            cause = f"those who give up at {last!r} go on to {name!r}"
        elif not requested >= self._clock:
            cause = f"entities ask for {name!r} while they still wait for {last!r}"
        elif before == PREEMPTED and name != last:
            cause = f"those pre-empted at {last!r} go on to {name!r}"
        else:
            return
        raise ExtractionError(cause)

    def _release(self, time: float, serial: float) -> None:
        """Give back the servers that went before a request at this time."""
        held = self._held
        if len(held) > 1:
            held.sort()
        while held and held[0][:2] < (time, serial):
            self._advance(max(held[0][0], self._clock))
            del held[0]

    def _advance(self, time: float) -> None:
        """End the visit whose time is running, or else write a delay."""
        if self._is_timing:
            self.rows[-1][3], self._is_timing = WHOLE, False
        elif time > self._clock:
            self._add((DELAY, self._last, self._holding()), WHOLE)
        self.rows[-1][5] += time - self._clock
        self._clock = time

    def _holding(self) -> tuple[str, ...]:
        return tuple(sorted(name for _, _, name in self._held)) if self._held else ()

    def _add(
        self, activity: tuple[Any, ...], status: int, patience: float = math.nan
    ) -> None:
        number = self._numbers.get(activity)
        if number is None:
            number = self._numbers[activity] = len(self.activities)
            self.activities[StepActivity(*activity)] = number
        row = [self._run, self._group, number, status, self._clock, 0.0, patience]
        self.rows.append(row)
