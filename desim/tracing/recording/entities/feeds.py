"""Noticing that the process which makes some entities is fed by the work of others.

A stream of arrivals keeps its own time. The start of a second stage waits for a signal
from the first, or looks at a list or a counter that the first adds to.
"""

from __future__ import annotations

import collections
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.processes import code_of, waiting_for
from desim.tracing.recording.reachable import shared_amounts

if TYPE_CHECKING:
    from simpy import Event, Process

    from desim.tracing.recording.entities.routes import RouteTracker

ENOUGH = 3  # times that a sign is seen
MOST_SOURCES, MOST_STEPS, MOST_SIGNALS = 10, 300, 500  # that are looked at


class Starter:
    """A process that makes entities, and how the amounts near it change around its steps.

    Attributes:
        made: The processes and entities that it has made in this step.
    """

    def __init__(self, process: Process) -> None:
        self._frame = getattr(process._generator, "gi_frame", None)
        self.made = self._steps = self._fruitful = 0
        self._before: dict[Any, float] = {}
        self._after: dict[Any, float] = {}
        self._raised: set[Any] = set()  # by other processes
        self._taken = collections.Counter[Any]()
        self._matching: set[Any] | None = None  # each rise has been what it then made
        self._batches: set[int] = set()

    @property
    def is_open(self) -> bool:
        """Whether its next step is to be looked at."""
        return self._steps < MOST_STEPS and self._fruitful < 4 * ENOUGH

    @property
    def is_fed(self) -> bool:
        """Whether it takes from an amount that others add to, or makes what they add."""
        follows = bool(self._matching) and len(self._batches) > 1
        is_taking = max(self._taken.values(), default=0) >= ENOUGH
        return is_taking or (follows and self._fruitful >= ENOUGH)

    def resumed(self) -> None:
        """It is about to take a step."""
        self.made, self._before = 0, self._amounts()

    def suspended(self) -> None:
        """It has taken the step."""
        before, last, self._after = self._before, self._after, self._amounts()
        if not (before and last):
            return
        rises = {key: before[key] - last[key] for key in before.keys() & last.keys()}
        self._raised.update(key for key, rise in rises.items() if rise > 0)
        for key in self._raised & before.keys():
            self._taken[key] += self._after.get(key, before[key]) < before[key]
        matching = {key for key, rise in rises.items() if rise == self.made}
        self._matching = matching & (
            matching if self._matching is None else self._matching
        )
        self._batches.add(self.made)
        self._steps, self._fruitful = self._steps + 1, self._fruitful + bool(self.made)

    def _amounts(self) -> dict[Any, float]:
        return shared_amounts(self._frame) if self._frame else {}


class Feeds:
    """The sources of one Environment that began only after some entity had left."""

    def __init__(self, routes: RouteTracker) -> None:
        self._routes = routes
        self._sources: dict[Process, Starter | None] = {}
        self._signalled: dict[Process, Any] = {}  # with the function of the sender
        self._signals = self._watched = 0
        self._answers = collections.Counter[Any]()
        self._second: set[Any] = set()

    def signal(self, event: Event, sender: Process | None) -> None:
        """A process has triggered a plain event."""
        place = self._routes.place_of(sender)
        if place is None or self._signals >= MOST_SIGNALS:
            return
        if place.entity.loop is None or place.entity.loop.identity:  # it is no vehicle
            self._signals += 1
            for process in waiting_for(event.callbacks, ()):
                if self._routes.place_of(process) is None:
                    self._signalled[process] = code_of(sender)

    def made(self, source: Process, process: Process) -> None:
        """A process that is on no route has started a process, or has begun an entity."""
        if self._signalled.pop(source, None) not in (None, code_of(process)):
            self._answers[code_of(process)] += 1
        if source not in self._sources and (
            watch := self._routes.workers.watched.get(source)
        ):
            if self._watched < MOST_SOURCES and self._routes.stages.has_ends:
                watch.source, self._watched = Starter(source), self._watched + 1
            self._sources[source] = watch.source
        if known := self._sources.get(source):
            known.made += 1
            self._second.add((source, code_of(process)))

    def found(self) -> bool:
        """Whether any function that makes requests is started by a source that is fed."""
        fed = {code for code, count in self._answers.items() if count >= ENOUGH}
        for process, code in self._second:
            if (source := self._sources[process]) and source.is_fed:
                fed.add(code)
        return not fed.isdisjoint(self._routes.stages.functions)
