"""Setting the attributes of one run's entities as their matches did; see ``matching``."""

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
    situation: tuple[float, ...]
    match: RecordedEntity | None = None
    done: int = 0  # of the match's moments
    # For each value set so far: its owner and key, whether it adds, the old and the new.
    changes: list[tuple[Any, Any, bool, Any, Any]] = dataclasses.field(
        default_factory=list
    )


class EntityEffects:
    """Sets the attributes of the entities inside, each at its own time."""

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
        situation: tuple[float, ...],
    ) -> None:
        """An entity comes."""
        self._entities[ticket] = _Entity(arguments, now, key, situation)
        if self.recorded.act_midway:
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
        match = self.recorded.like(stay, entity.key, entity.situation, self.chance)
        made = self.recorded.values(
            match.actions, entity.arguments, entity.entered, now
        )
        return self.setter.apply(made, entity.arguments), match.outcome == "lost"

    def remove(self, ticket: int) -> None:
        """An entity is interrupted, and keeps what it has set."""
        self._entities.pop(ticket, None)

    def _catch_up(self, ticket: int, age: float) -> None:
        """Follow the match to an age, or another that was still inside by then."""
        entity = self._entities[ticket]
        if entity.match is None or entity.match.stay <= age:
            match = self.recorded.still_inside(
                age, entity.key, entity.situation, self.chance
            )
            if match is None:
                return
            self._take_back(entity)
            entity.match, entity.done = match, 0
        coming = entity.match.stay
        for moment, actions in entity.match.moments[entity.done :]:
            if moment > age:
                coming = moment
                break
            self._set(entity, actions, entity.entered + moment * self.raw_time)
            entity.done += 1
        time = entity.entered + coming * self.raw_time
        heapq.heappush(self._agenda, (time, ticket, coming))

    def _set(self, entity: _Entity, actions: Sequence[Action], time: float) -> None:
        arguments = entity.arguments
        for rule, value in self.recorded.values(
            actions, arguments, entity.entered, time
        ):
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
