"""One entity's passage while it is being recorded."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
from simpy.events import Condition, Process, Timeout

from desim.substitution.effects.paths import SCOPE
from desim.substitution.effects.tracker import Note, Tracker
from desim.substitution.recording.attributes import (
    traits_of,
)
from desim.substitution.recording.itinerary import (
    DELAY,
    LIMIT,
    SEIZE,
    Exchange,
    Passage,
    Write,
)
from desim.substitution.recording.metering import Branch


class OpenPassage:
    """A passage while it is being recorded. A station is still the object itself."""

    def __init__(self, env: Any, arguments: dict[str, Any], scope: Any) -> None:
        self.env, self.traits = env, traits_of(arguments)
        self.tracker = Tracker(arguments | {SCOPE: scope})
        self.steps: list[tuple[int, Any]] = []
        self.amounts: list[float] = []
        self.times: list[float] = [env.now]
        self.notes: list[Note] = []
        self.children: list[Any] = []  # the processes that it has started
        self.readings: dict[int, dict[Any, tuple[int, float]]] = {}
        self.crowd: dict[Any, int] = {}
        self.waiting: dict[Any, tuple[Any, float]] = {}  # event: station, priority
        self.granted: dict[Any, float] = {}  # but behind an earlier one that is not
        self.taken_from: Any = None  # the store of its latest item
        self.taken_traits: dict[Any, dict[str, Any]] = {}  # by store
        self.until = self.left = math.nan
        self.outcome = "inside"
        self.branch = Branch()

    def add(self, kind: int, station: Any, amount: float, time: Any = None) -> None:
        self.steps.append((kind, station))
        self.amounts.append(amount)
        self.times.append(self.env.now if time is None else time)

    def catch_up(self) -> None:
        """Count the time since the last step as a delay, unless it was a wait."""
        if self.env.now > self.times[-1] and not self.waiting:
            self.add(DELAY, None, self.env.now - self.times[-1])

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


def _time_left(timer: Timeout) -> float:
    """One timer may be the deadline of several waits."""
    now, queue = timer.env.now, reversed(timer.env._queue)
    due = next((entry[0] for entry in queue if entry[-1] is timer), now)
    return timer._delay if due == now + timer._delay else due - now


def as_passages(
    visits: Sequence[OpenPassage],
    writes: Sequence[tuple[Write, ...]],
    used: Collection[Any],
    name: Callable[[Any], str],
) -> Iterator[tuple[Any, Passage]]:
    """The finished records, each with its Environment. ``name`` names a station."""
    shapes: dict[Any, Any] = {}
    for visit, own in zip(visits, writes, strict=True):
        if visit.outcome == "inside":
            visit.cut_short()
        steps = tuple(visit.steps)
        if steps not in shapes:
            shapes[steps] = tuple((kind, name(station)) for kind, station in steps)
        readings = {
            position: {
                name(station): seen
                for station, seen in found.items()
                if station in used
            }
            for position, found in visit.readings.items()
        }
        plain, exchanges = [], dict[str, Exchange]()
        for note, write in zip(visit.notes, own, strict=True):
            if note.station in used:
                exchange = Exchange([], visit.taken_traits.get(note.station, {}))
                exchanges.setdefault(name(note.station), exchange).writes.append(write)
            else:
                plain.append(write)
        passage = Passage(
            shapes[steps],
            np.array(visit.amounts, dtype=float),
            np.array(visit.times, dtype=float),
            visit.left,
            visit.outcome,
            visit.traits,
            {name(station): count for station, count in visit.crowd.items()},
            tuple(plain),
            readings or None,
            exchanges,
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
