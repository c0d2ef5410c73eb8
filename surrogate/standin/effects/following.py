"""Making one run's entities write what their matches did; see ``matching``."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections.abc import Callable, Iterator
from typing import Any

from desim.tracing.subsystem import StationVisit
from surrogate.standin.effects.applying import Setter
from surrogate.standin.effects.journal import Journal
from surrogate.standin.effects.matching import Key, RecordedEffects, RecordedEntity


@dataclasses.dataclass(slots=True)
class _Entity:
    arguments: dict[str, Any]
    entered: float
    key: Key
    situation: tuple[float, ...]
    match: RecordedEntity | None = None
    done: int = 0  # of the match's moments
    journal: Journal = dataclasses.field(default_factory=Journal)


class EntityEffects:
    """Writes for the entities inside, each at its own time, and knows where they are."""

    def __init__(
        self,
        recorded: RecordedEffects,
        raw_time: float,
        setter: Setter,
        chance: Callable[[], float],
    ) -> None:
        self.recorded, self.raw_time = recorded, raw_time
        self.setter, self.chance = setter, chance
        self._entities: dict[int, _Entity] = {}
        self._agenda: list[tuple[float, int, float]] = []  # a time, a ticket, an age
        # If stations are followed: each ticket, its entry, its match and its time scale.
        self.ended: list[tuple[int, float, RecordedEntity, float]] | None = None

    @property
    def due(self) -> float:
        """When something is next to be written."""
        while self._agenda and self._agenda[0][1] not in self._entities:
            heapq.heappop(self._agenda)
        return self._agenda[0][0] if self._agenda else math.inf

    def enter(
        self,
        now: float,
        ticket: int,
        arguments: Any,
        key: Key,
        situation: tuple[float, ...],
    ) -> None:
        """An entity comes."""
        self._entities[ticket] = _Entity(arguments, now, key, situation)
        if self.recorded.act_midway:
            self._catch_up(ticket, 0.0)

    def advance(self, now: float) -> None:
        """Write all that is due."""
        while self.due <= now:
            self._catch_up(*heapq.heappop(self._agenda)[1:])

    def leave(self, now: float, ticket: int) -> tuple[Any, bool]:
        """An entity leaves. Returns its result, and whether it is lost."""
        entity, recorded = self._entities.pop(ticket), self.recorded
        stay = (now - entity.entered) / self.raw_time
        match = recorded.like(stay, entity.key, entity.situation, self.chance)
        if self.ended is not None:
            scale = (now - entity.entered) / match.stay if match.stay else 0.0
            self.ended.append((ticket, entity.entered, match, scale))
        entity.journal.take_back()
        made = recorded.values(match.actions, entity.arguments, entity.entered, now)
        journal = entity.journal if recorded.act_midway else None
        result = self.setter.apply(made, entity.arguments, journal)
        entity.journal.settle()
        return result, match.outcome == "lost"

    def remove(self, ticket: int) -> None:
        """An entity is interrupted, and keeps what it has written."""
        self._entities.pop(ticket, None)

    def present(self, station: str, now: float) -> int:
        """How many are at a station, as their matches were at the same age."""
        places = self.recorded.places
        return sum(
            places.count(match.visits, station, (now - entity.entered) / self.raw_time)
            for _, entity, match in self._inside(now)
        )

    def station_visits(self, now: float) -> Iterator[StationVisit]:
        """Those of the matches, stretched to fit."""
        inside = [
            (n, e.entered, match, self.raw_time) for n, e, match in self._inside(now)
        ]
        for ticket, entered, match, scale in [*(self.ended or ()), *inside]:
            for station, *ages in self.recorded.places.rows(match.visits):
                times = [entered + age * scale for age in ages]
                if (
                    ticket not in self._entities
                ):  # rounding must not put it past the end
                    times = [min(time, now) if time == time else time for time in times]
                if times[0] <= now:
                    yield StationVisit(ticket, station, *times)

    def _inside(self, now: float) -> Iterator[tuple[int, _Entity, RecordedEntity]]:
        for ticket, entity in self._entities.items():
            age = (now - entity.entered) / self.raw_time
            is_outlived = entity.match is None or entity.match.stay <= age
            if is_outlived and not self.recorded.act_midway:
                entity.match = self._still_inside(entity, age) or entity.match
            if entity.match:
                yield ticket, entity, entity.match

    def _still_inside(self, entity: _Entity, age: float) -> RecordedEntity | None:
        return self.recorded.still_inside(
            age, entity.key, entity.situation, self.chance
        )

    def _catch_up(self, ticket: int, age: float) -> None:
        """Follow the match to an age, or another that was still inside by then."""
        entity = self._entities[ticket]
        if entity.match is None or entity.match.stay <= age:
            if (match := self._still_inside(entity, age)) is None:
                return
            entity.journal.take_back()
            entity.match, entity.done = match, 0
        coming = entity.match.stay
        for moment, actions in entity.match.moments[entity.done :]:
            if moment > age:
                coming = moment
                break
            time = entity.entered + moment * self.raw_time
            made = self.recorded.values(actions, entity.arguments, entity.entered, time)
            self.setter.apply(made, entity.arguments, entity.journal)
            entity.done += 1
        entity.journal.settle()
        time = entity.entered + coming * self.raw_time
        heapq.heappush(self._agenda, (time, ticket, coming))
