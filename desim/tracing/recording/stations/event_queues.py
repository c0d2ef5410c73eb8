"""Queues that a model writes itself, as a list of plain events that processes wait for."""

from __future__ import annotations

import collections
import dataclasses
import inspect
import itertools
from collections.abc import Callable
from types import FrameType
from typing import Any

import simpy
from simpy.resources.base import BaseResource

from desim.tracing.naming import Path
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.processes import code_of
from desim.tracing.recording.reachable import reachable
from desim.tracing.recording.stations.choices import alternatives
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.tally import Visit

MAX_MISSES = 10  # events of one line of code that are in no list, before it is ignored
MAX_UNQUEUED = 10_000  # events kept in mind until their line of code shows its list
MAX_OBJECTS = 5_000  # looked at in one search


class EventQueue(TracedStation):
    """A list of events: a visit waits from an event's making until it is triggered."""

    kind = "events"
    has_passers = False

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self._unrouted, self._counted_elsewhere = 0, set[int]()

    def pass_earlier(self, process: Any, place: Visit | None, time: float) -> None:
        """Count one who passed at once before the list was found, from a ``place``."""
        routes, place = self.routes, place or self.routes.place_of(process)
        has_gone_on = any(
            code is code_of(process) and s is not self for code, s in routes.entries
        )
        if place is None and (process.is_alive or not has_gone_on):
            carrier = routes.carrier(process)
            self.pass_at_once(routes.move(carrier, self, time))
            if not process.is_alive:
                carrier.next_round(time)
            return
        entity = place.entity if place else routes.new_entity()
        self._unrouted += 1
        if place is None:
            self._counted_elsewhere.add(entity.number)
        self.pass_at_once(Visit.at(self, entity, time))

    def unmatched_moves(self) -> int:
        return -self._unrouted

    def material(self) -> set[int]:
        return self._counted_elsewhere

    def pass_at_once(self, visit: Visit) -> None:
        """Count a visit whose event was triggered as soon as it was made."""
        self.has_passers = True
        visit.start(visit.requested)
        self.tally.close(visit, visit.requested)


@dataclasses.dataclass
class _Site:
    """A line of code that makes events. An owner is the ``self`` that it runs for."""

    queues: dict[Any, EventQueue] = dataclasses.field(default_factory=dict)
    by_owner: dict[int, EventQueue] = dataclasses.field(default_factory=dict)
    unqueued: list[tuple[int, Any, Any, float]] = dataclasses.field(
        default_factory=list
    )
    misses: int = 0


class EventQueues:
    """Finds such queues in one Environment, and records them.

    ``add_station`` makes the station of a list that has been found at a path.

    Attributes:
        new: The events made since ``settle`` was last called.
        waiting: The station of each event that is being waited for.
    """

    def __init__(
        self, routes: RouteTracker, add_station: Callable[[Any, Path], EventQueue]
    ) -> None:
        self._routes, self._add_station = routes, add_station
        self._sites: dict[Any, _Site] = collections.defaultdict(_Site)
        self.new: list[tuple[Any, Any, _Site, FrameType]] = []
        self.waiting: dict[Any, EventQueue] = {}

    def made(self, event: simpy.Event, frame: FrameType) -> None:
        """The active process has made a plain event, in this frame."""
        site = self._sites[frame.f_code, frame.f_lineno]
        if site.misses < MAX_MISSES:
            self.new.append((event, event.env.active_process, site, frame))

    def settle(self) -> None:
        """Look at the new events, now that their processes have yielded."""
        for event, process, site, frame in self.new:
            owner, carrier = _owner(frame), self._routes.carriers.get(process)
            takes_jobs = carrier is not None and carrier.server and carrier.taken
            if isinstance(owner, BaseResource) or takes_jobs:
                site.misses += 1  # it is part of a station that is recorded already
            elif event.triggered:
                self._pass_at_once(site, id(owner), process)
            elif any(event is each for each in alternatives(process.target)):
                self._join(site, event, process, frame)
            else:
                site.misses += 1
        self.new.clear()

    def triggered(self, event: Any) -> None:
        """An event in ``waiting`` has been triggered."""
        tally, now = self.waiting.pop(event).tally, self._routes.now
        visit = tally.open.pop(event)
        visit.start(now)
        tally.close(visit, now)

    def condition_met(self, condition: Any) -> None:
        """A wait for any of several events has ended, so a process may have given up."""
        for event in alternatives(condition):
            if event in self.waiting:
                self.waiting.pop(event).tally.abandon(event, self._routes.now)

    def _pass_at_once(self, site: _Site, owner: int, process: Any) -> None:
        routes = self._routes
        if owner in site.by_owner:
            station = site.by_owner[owner]
            station.pass_at_once(
                routes.move(routes.carrier(process), station, routes.now)
            )
        elif len(site.unqueued) < MAX_UNQUEUED:
            site.unqueued.append((owner, process, routes.place_of(process), routes.now))
        elif not site.queues:
            site.misses += 1

    def _join(self, site: _Site, event: Any, process: Any, frame: FrameType) -> None:
        known = (each for each in site.queues.values() if _holds(each.resource, event))
        station = next(known, None) or self._search(site, event, frame)
        if station is None:
            site.misses += 1
            return
        routes, owner, site.misses = self._routes, id(_owner(frame)), 0
        if owner not in site.by_owner:
            site.by_owner[owner] = station
            self._count_unqueued(site, owner, station)
        station.tally.open[event] = routes.move(
            routes.carrier(process), station, routes.now
        )
        self.waiting[event] = station

    def _count_unqueued(self, site: _Site, owner: int, station: EventQueue) -> None:
        """Count those who passed without waiting before the list was found."""
        for theirs, process, place, time in site.unqueued:
            if theirs == owner:
                station.pass_earlier(process, place, time)
        site.unqueued = [each for each in site.unqueued if each[0] != owner]

    def _search(self, site: _Site, event: Any, frame: FrameType) -> EventQueue | None:
        for home, path, value in itertools.islice(reachable(frame, 200), MAX_OBJECTS):
            if type(value) in (list, collections.deque) and _holds(value, event):
                key = id(home), path[-1]  # a model may replace its list with a new one
                if key not in site.queues:
                    others = (
                        q for s in self._sites.values() for q in s.queues.values()
                    )
                    same = next((q for q in others if q.resource is value), None)
                    site.queues[key] = same or self._add_station(value, path)
                site.queues[key].resource = value
                return site.queues[key]
        return None


def _owner(frame: FrameType) -> Any:
    """The first argument of a plain function or method; None in a process's own code."""
    code = frame.f_code
    if code.co_flags & inspect.CO_GENERATOR or not code.co_argcount:
        return None
    return frame.f_locals.get(code.co_varnames[0])


def _holds(queue: Any, event: Any) -> bool:
    """Whether a list has the event, by itself or in an entry like ``(priority, event)``."""
    for entry in reversed(queue):
        fields = entry.values() if type(entry) is dict else ()
        parts = entry if isinstance(entry, tuple) else fields
        if entry is event or any(part is event for part in parts):
            return True
    return False
