"""One entity's passage while it is being recorded."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from simpy.events import Condition, Timeout

from desim.tracing.itinerary import DELAY, LIMIT, SEIZE, Passage, Write, is_plain
from desim.tracing.traits import ABSENT, MAX_MEMBERS, members, owners_of, traits_of

REVISITS = 5  # an object that is in more passages than this is not one entity


class Visit:
    """A passage while it is being recorded. A station is still the object itself."""

    def __init__(self, env: Any, arguments: dict[str, Any]) -> None:
        self.env, self.owners = env, owners_of(arguments)
        self.traits = traits_of(arguments)
        self.steps: list[tuple[int, Any]] = []
        self.amounts: list[float] = []
        self.times: list[float] = [env.now]
        self.writes: list[tuple[int, str, Any, Any, Any]] = []
        self.crowd: dict[Any, int] = {}
        self.waiting: dict[Any, tuple[Any, float]] = {}  # event: station, priority
        self.granted: dict[Any, float] = {}  # but behind an earlier one that is not
        self.until = self.left = math.nan
        self.outcome = "inside"
        self.before: dict[str, dict[Any, Any]] = {}

    def add(self, kind: int, station: Any, amount: float, time: Any = None) -> None:
        self.steps.append((kind, station))
        self.amounts.append(amount)
        self.times.append(self.env.now if time is None else time)

    def catch_up(self) -> None:
        """Count the time since the last step as a delay, unless it was a wait."""
        if self.env.now > self.times[-1] and not self.waiting:
            self.add(DELAY, None, self.env.now - self.times[-1])

    def cut_short(self) -> None:
        """End with the step that is under way, as far as it is known."""
        if self.waiting:
            if not (self.steps and self.steps[-1][0] == LIMIT):
                self.add(SEIZE, *next(iter(self.waiting.values())), math.nan)
        elif self.until > self.times[-1]:
            self.add(DELAY, None, self.until - self.times[-1], self.until)

    def look(self) -> None:
        """Remember the attributes, before the part's code runs."""
        found = ((name, members(owner)) for name, owner in self.owners.items())
        self.before = {n: dict(m) for n, m in found if len(m) <= MAX_MEMBERS}

    def changes(self) -> list[tuple[int, str, Any, Any, Any]]:
        """What has been set since ``look``: position, owner, key, value, old value."""
        found = [
            (len(self.steps), name, key, value, before.get(key, ABSENT))
            for name, before in self.before.items()
            for key, value in members(self.owners[name]).items()
            if value is not before.get(key, ABSENT) and is_plain(value)
        ]
        self.before = {}
        return found


def note_target(visit: Visit, target: Any) -> None:
    """Learn how long a delay or a patience is, in case it is never seen to end."""
    if isinstance(target, Timeout):
        visit.until = visit.env.now + target._delay
    elif isinstance(target, Condition) and len(visit.waiting) == 1:
        timers = [e._delay for e in target._events if isinstance(e, Timeout)]
        either = target._evaluate is Condition.any_events
        queues = any(event in visit.waiting for event in target._events)
        if either and timers and queues and visit.times[-1] == visit.env.now:
            visit.add(LIMIT, None, min(timers))


def as_passage(
    visit: Visit, shape: Any, name: Callable[[Any], str], owners: Any
) -> Passage:
    """The finished record. ``owners`` counts the passages of each object, by its id."""
    shared = {n for n, owner in visit.owners.items() if owners[id(owner)] > REVISITS}
    return Passage(
        shape,
        np.array(visit.amounts, dtype=float),
        np.array(visit.times, dtype=float),
        visit.left,
        visit.outcome,
        visit.traits,
        {name(station): count for station, count in visit.crowd.items()},
        tuple(
            Write(
                at, (owner, key, owner in shared), new, None if old is ABSENT else old
            )
            for at, owner, key, new, old in visit.writes
        ),
    )
