"""One entity's passage while it is being recorded."""

from __future__ import annotations

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from simpy.events import Condition, Process, Timeout

from desim.substitution.recording.attributes import (
    ABSENT,
    MAX_MEMBERS,
    members,
    owners_of,
    traits_of,
)
from desim.substitution.recording.itinerary import (
    DELAY,
    LIMIT,
    SEIZE,
    Passage,
    Write,
    is_plain,
)
from desim.substitution.recording.metering import Branch

REVISITS = 5  # an object that is in more passages than this is not one entity


class OpenPassage:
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
        self.branch = Branch()

    def add(self, kind: int, station: Any, amount: float, time: Any = None) -> None:
        self.steps.append((kind, station))
        self.amounts.append(amount)
        self.times.append(self.env.now if time is None else time)

    def catch_up(self) -> None:
        """Count the time since the last step as a delay, unless it was a wait."""
        if self.env.now > self.times[-1] and not self.waiting:
            self.add(DELAY, None, self.env.now - self.times[-1])

    def seize(self, event: Any, time: float, freed: float | None) -> None:
        """End a wait. At a shared station, the part last ``freed`` a server then."""
        station, priority = self.waiting.pop(event)
        if freed is None:
            self.add(SEIZE, station, priority, time)
            return
        # The wait for the other users counts as the start of the service.
        since = min(max(self.times[-1], freed), time)
        self.add(SEIZE, station, priority, since)
        self.add(DELAY, None, time - since, time)

    def note_target(self, target: Any) -> None:
        """Learn how long a delay or a patience is, in case it is never seen to end."""
        if isinstance(target, Timeout):
            self.until = self.env.now + target._delay
        elif isinstance(target, Condition) and len(self.waiting) == 1:
            timers = [e for e in target._events if isinstance(e, Timeout)]
            either = target._evaluate is Condition.any_events
            queues = any(event in self.waiting for event in target._events)
            if either and timers and queues and self.times[-1] == self.env.now:
                self.add(LIMIT, None, min(map(_time_left, timers)))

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


def _time_left(timer: Timeout) -> float:
    """One timer may be the deadline of several waits."""
    now, queue = timer.env.now, reversed(timer.env._queue)
    due = next((entry[0] for entry in queue if entry[-1] is timer), now)
    return timer._delay if due == now + timer._delay else due - now


def as_passages(
    visits: Sequence[OpenPassage], name: Callable[[Any], str]
) -> Iterator[tuple[Any, Passage]]:
    """The finished records, each with its Environment. ``name`` names a station."""
    counts = collections.Counter(id(o) for v in visits for o in v.owners.values())
    shapes: dict[Any, Any] = {}
    for visit in visits:
        if visit.outcome == "inside":
            visit.cut_short()
        steps = tuple(visit.steps)
        if steps not in shapes:
            shapes[steps] = tuple((kind, name(station)) for kind, station in steps)
        shared = {n for n, o in visit.owners.items() if counts[id(o)] > REVISITS}
        writes = [
            Write(at, (who, key, who in shared), new, None if old is ABSENT else old)
            for at, who, key, new, old in visit.writes
        ]
        passage = Passage(
            shapes[steps],
            np.array(visit.amounts, dtype=float),
            np.array(visit.times, dtype=float),
            visit.left,
            visit.outcome,
            visit.traits,
            {name(station): count for station, count in visit.crowd.items()},
            tuple(writes),
        )
        yield visit.env, passage


def waiting_for(event: Any) -> Iterator[Process]:
    """The processes that wait for an event, alone or among others."""
    for callback in event.callbacks or ():
        waiter = getattr(callback, "__self__", None)
        if isinstance(waiter, Process):
            yield waiter
        elif isinstance(waiter, Condition) and waiter is not event:
            yield from waiting_for(waiter)


def awaits_all(target: Any) -> bool:
    """Whether an event is not a choice between others."""
    if not isinstance(target, Condition):
        return True
    together = target._evaluate is Condition.all_events
    return together and all(map(awaits_all, target._events))
