"""Going through each entity's requests and releases, to write the table of steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.stations import FoundStation
from desim.extraction.estimation.steps import (
    CUT,
    DELAY,
    ENTRY,
    GAVE_UP,
    UNSTARTED,
    VISIT,
    WHOLE,
    Reading,
    StepActivity,
    StepTable,
)
from desim.tracing.itineraries import (
    ASKED,
    CLOSED,
    ENDED,
    ENTITY,
    GROUP,
    OUTCOME,
    PRIORITY,
    REQUESTED,
    STARTED,
    STATION,
    EntityGroup,
    Itineraries,
)
from desim.tracing.recording.tally import PREEMPTED, RENEGED, SERVED, WAITING

FORKED = -1  # in place of the outcome of a visit, after several side by side


def step_table(
    runs: Sequence[Itineraries], stations: Mapping[str, FoundStation], reading: Reading
) -> StepTable:
    """The steps of every entity of these runs."""
    walk = _Walk(stations)
    groups: dict[EntityGroup, int] = {}
    for number, run in enumerate(runs):
        visits = _visits_by_entity(run, stations)
        entities = run.entities.tolist()
        order = sorted(range(len(entities)), key=lambda i: entities[i][:GROUP])
        if reading.is_timetable:
            order = sorted(visits, key=lambda i: visits[i][0][ASKED])
        served = {entities[entity][GROUP] for entity in visits}
        waiting = set(run.visits[np.isnan(run.visits[:, STARTED]), ENTITY].tolist())
        # Whoever waits, but at none of these stations, is a process and no entity.
        order = [
            entity for entity in order if entity in visits or entity not in waiting
        ]
        for rank, entity in enumerate(order, 1):
            born, _, code, is_inside = entities[entity]
            own, group = visits.get(entity, []), run.groups[int(code)]
            if own and not reading.from_birth:
                born = own[0][REQUESTED]
            elif (
                not own
                and group.function
                and not (reading.from_birth and code in served)
            ):
                continue
            is_own = reading.is_timetable or (reading.one_by_one and born == 0)
            if not (reading.by_stream or group.is_downtime):
                group = group._replace(stream="arrivals")
            source = f"entity {rank}" if is_own else group.stream
            walk.enter(number, groups.setdefault(group, len(groups)), source, born)
            walk.follow(own, run.end if is_inside else None)
    table = np.array(walk.rows, dtype=float)
    whole = table[:, :5].astype(np.int64).T
    return StepTable(list(walk.activities), list(groups), *whole, *table[:, 5:].T)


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
        self._positions = {name: i for i, name in enumerate(stations)}
        self.activities: dict[StepActivity, int] = {}
        self.rows: list[list[float]] = []
        self._numbers: dict[tuple[Any, ...], int] = {}
        self._run = self._group = 0
        self._clock = 0.0
        self._held: list[tuple[float, float, str]] = []  # until, serial, station
        self._last: Any = ""
        self._is_timing = False  # the last row is a visit whose time is running

    def enter(self, run: int, group: int, source: str, time: float) -> None:
        """Begin with a new entity."""
        self._run, self._group, self._clock = run, group, time
        self._held, self._last, self._is_timing = [], "", False
        self._add((ENTRY, source), WHOLE)

    def follow(self, visits: list[list[Any]], cut_at: float | None) -> None:
        """Write the steps of these visits. ``cut_at`` is for one who is unfinished."""
        before = None
        for together in self._requests(visits):
            _, name, requested, started, _, outcome, *more = together[0]
            priority, patience, asked, _ = more
            station = self.stations[name]
            place = station.place
            if together[-1][ASKED] != asked:
                self._check_order(before, place, requested)
                self._fork(together, cut_at)
                before = FORKED
                continue
            if len(together) > 1:
                place, started = self._jointly(together)
            self._check_order(before, place, requested)
            self._release(requested, math.inf if station.is_buffer else asked)
            self._advance(self._clock if asked == -math.inf else requested)
            if before == PREEMPTED:  # it goes on with the same service
                self.rows[-1][3] = CUT
            else:
                rank = priority if station.has_priorities else None
                activity = VISIT, place, self._holding(), rank, patience == patience
                self._add(activity, UNSTARTED, patience, self._positions[name])
            before, self._last, self._clock = outcome, place, started
            if started == started:
                if self.rows[-1][3] == UNSTARTED:
                    self.rows[-1][5] = started
                for row in together:
                    until = row[ENDED] if row[ENDED] == row[ENDED] else math.inf
                    self._held.append((until, row[CLOSED], row[STATION]))
                self._is_timing = True
            elif outcome == RENEGED:
                self._give_up(name, together[0][ENDED], patience)
        if self._clock != self._clock:  # it still waits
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
            self.rows[-1][6] += cut_at - self._clock

    def _fork(self, branches: list[list[Any]], cut_at: float | None) -> None:
        """Write visits that are made side by side, and then their join."""
        places = tuple(self.stations[row[STATION]].place for row in branches)
        self._release(branches[0][REQUESTED], branches[0][ASKED])
        self._advance(branches[0][REQUESTED])
        for position, row in enumerate(branches):
            if row[OUTCOME] > WAITING:
                raise ExtractionError(f"a branch can end unserved at {row[STATION]!r}")
            station, at = self.stations[row[STATION]], self._positions[row[STATION]]
            rank = row[PRIORITY] if station.has_priorities else None
            visit = VISIT, station.place, self._holding(), rank, False
            status = {SERVED: WHOLE, WAITING: UNSTARTED}.get(int(row[OUTCOME]), CUT)
            self._add((*visit, (places, position)), status, at=at)
            if status != UNSTARTED:
                end = row[ENDED] if status == WHOLE else cut_at
                self.rows[-1][5:7] = row[STARTED], end - row[STARTED]
        joined = float(np.max([row[ENDED] for row in branches]))
        self._clock = max(self._clock, joined)  # or as it was, if one has not ended
        join = DELAY, places, self._holding(), None, False, (places, len(places))
        self._add(join, WHOLE if joined == joined else UNSTARTED)
        self._clock, self._last = joined, places

    def _give_up(self, name: str, time: float, patience: float) -> None:
        if patience != patience:
            raise ExtractionError(
                f"entities give up at {name!r} for a reason other than a timeout"
            )
        self._clock, self._last = time, f"giving up at {name}"
        self.rows[-1][3] = GAVE_UP

    def _requests(self, visits: list[list[Any]]) -> list[list[list[Any]]]:
        """The visits in lists, each of those that were asked for at once."""
        lists: list[list[list[Any]]] = []
        for row in visits:
            is_buffer = self.stations[row[STATION]].is_buffer
            last = lists[-1][-1] if lists and not is_buffer else None
            if last and (row[ASKED] == last[ASKED] or self._is_beside(last, row)):
                lists[-1].append(row)
            else:
                lists.append([row])
        return lists

    def _is_beside(self, first: list[Any], second: list[Any]) -> bool:
        is_known = second[STATION] in self.stations[first[STATION]].beside
        return bool(is_known and first[REQUESTED] == second[REQUESTED])

    def _jointly(self, together: list[list[Any]]) -> tuple[tuple[Any, ...], float]:
        """The places of servers that are all needed, and when the last was granted."""
        names = [row[STATION] for row in together]
        started = float(np.max([row[STARTED] for row in together]))
        if any(row[OUTCOME] > WAITING or row[ENDED] < started for row in together):
            raise ExtractionError(
                f"entities ask for {' and '.join(map(repr, names))} at once, and do not "
                "keep each until they have all"
            )
        return tuple(self.stations[name].place for name in names), started

    def _check_order(self, before: float | None, name: Any, requested: float) -> None:
        last = self._last
        if before == FORKED and not requested >= self._clock:
            cause = f"entities ask for {name!r} before their branches have all ended"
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
        self.rows[-1][6] += time - self._clock
        self._clock = time

    def _holding(self) -> tuple[Any, ...]:
        if not self._held:
            return ()
        places = (self.stations[name].place for _, _, name in self._held)
        return tuple(sorted(places, key=str))

    def _add(
        self,
        activity: tuple[Any, ...],
        status: int,
        patience: float = math.nan,
        at: int = -1,
    ) -> None:
        number = self._numbers.get(activity)
        if number is None:
            number = self._numbers[activity] = len(self.activities)
            self.activities[StepActivity(*activity)] = number
        row = [self._run, self._group, number, status, at, self._clock, 0.0, patience]
        self.rows.append(row)
