"""One run's entities, as they follow their donors; see ``matching``."""

from __future__ import annotations

import dataclasses
import heapq
import math
from collections.abc import Callable, Sequence
from typing import Any

from desim.substitution.recording.attributes import ABSENT, assign, members
from surrogate.standin.effects.applying import Setter
from surrogate.standin.effects.matching import (
    Action,
    Key,
    RecordedEffects,
    RecordedEntity,
)


@dataclasses.dataclass(slots=True)
class _Entity:
    arguments: dict[str, Any]
    entered: float
    key: Key
    place: tuple[float, ...]
    donor: RecordedEntity | None = None
    done: int = 0  # of the donor's moments
    # For each value set so far: its owner and key, whether it adds, the old and the new.
    changes: list[tuple[Any, Any, bool, Any, Any]] = dataclasses.field(
        default_factory=list
    )


class Followers:
    """Sets the attributes of the entities inside, each at its own time."""

    def __init__(
        self,
        donors: RecordedEffects,
        raw_time: float,
        setter: Setter,
        chance: Callable[[], float],
    ) -> None:
        self.donors, self.raw_time = donors, raw_time
        self.setter, self.chance = setter, chance
        self._entities: dict[int, _Entity] = {}
        self._agenda: list[tuple[float, int, float]] = []  # a time, a ticket, an age

    @property
    def due(self) -> float:
        """When something is next to be set."""
        while self._agenda and self._agenda[0][1] not in self._entities:
            heapq.heappop(self._agenda)
        return self._agenda[0][0] if self._agenda else math.inf

    def enter(
        self,
        now: float,
        ticket: int,
        arguments: Any,
        key: Key,
        place: tuple[float, ...],
    ) -> None:
        """An entity comes."""
        self._entities[ticket] = _Entity(arguments, now, key, place)
        if self.donors.act_midway:
            self._catch_up(ticket, 0.0)

    def advance(self, now: float) -> None:
        """Set all that is due."""
        while self.due <= now:
            self._catch_up(*heapq.heappop(self._agenda)[1:])

    def leave(self, now: float, ticket: int) -> tuple[Any, bool]:
        """An entity leaves. Returns its result, and whether it is lost."""
        entity = self._entities.pop(ticket)
        self._take_back(entity)
        stay = (now - entity.entered) / self.raw_time
        donor = self.donors.like(stay, entity.key, entity.place, self.chance)
        made = self.donors.values(donor.actions, entity.arguments, entity.entered, now)
        return self.setter.apply(made, entity.arguments), donor.outcome == "lost"

    def remove(self, ticket: int) -> None:
        """An entity is interrupted, and keeps what it has set."""
        self._entities.pop(ticket, None)

    def _catch_up(self, ticket: int, age: float) -> None:
        """Follow the donor to an age, or another that was still inside by then."""
        entity = self._entities[ticket]
        if entity.donor is None or entity.donor.stay <= age:
            donor = self.donors.still_inside(age, entity.key, entity.place, self.chance)
            if donor is None:
                return
            self._take_back(entity)
            entity.donor, entity.done = donor, 0
        coming = entity.donor.stay
        for moment, actions in entity.donor.moments[entity.done :]:
            if moment > age:
                coming = moment
                break
            self._set(entity, actions, entity.entered + moment * self.raw_time)
            entity.done += 1
        time = entity.entered + coming * self.raw_time
        heapq.heappush(self._agenda, (time, ticket, coming))

    def _set(self, entity: _Entity, actions: Sequence[Action], time: float) -> None:
        arguments = entity.arguments
        for rule, value in self.donors.values(actions, arguments, entity.entered, time):
            if (owner := arguments.get(rule.owner)) is not None:
                old = members(owner).get(rule.key, ABSENT)
                self.setter.apply([(rule, value)], arguments)
                if (new := members(owner).get(rule.key, ABSENT)) is not old:
                    entity.changes.append((owner, rule.key, rule.adds, old, new))

    def _take_back(self, entity: _Entity) -> None:
        while entity.changes:
            owner, key, adds, old, new = entity.changes.pop()
            now = members(owner).get(key, ABSENT)
            if now is new:
                assign(owner, key, old)
            elif adds and now is not ABSENT:  # others have added to it since
                assign(owner, key, now - new + (0 if old is ABSENT else old))
