"""Turning an entity's requests and releases into the steps of its itinerary."""

from __future__ import annotations

from typing import Any

import simpy
from simpy.resources.base import Get, Put
from simpy.resources.resource import Release, Request

from desim.substitution.recording.itinerary import LIMIT, QUIT, RELEASE, SEIZE, rank_of
from desim.substitution.recording.visits import OpenPassage
from desim.substitution.recording.watcher import Watcher


class QueueWatcher(Watcher):
    """Hooks on the events of SimPy's resources."""

    def install(self) -> None:
        super().install()
        self._follow(Put, "__init__", self._put)
        self._follow(Get, "__init__", self._get)
        self._follow(Put, "cancel", self._withdrawn)
        self._follow(Get, "cancel", self._withdrawn)

    def user(self, event: Any) -> OpenPassage | None:
        """The entity for which an event was made; its station is marked as used."""
        visit, station = self.inside.get(event.proc), event.resource
        if visit and visit.outcome == "inside":
            self.used.add(station)
            if isinstance(station, simpy.Container) and not event.triggered:
                self.exchanges.waited_at.add(station)
            return visit
        start = self.starts.get(event.env, 0)
        if visit:
            self.obstruct("goes on using {} after an entity has left", station)
        elif isinstance(event, Request) or event.env.now > start:
            self.used_outside.add(station)  # but stocking a store is no use of it
            self.outside.touches(event.proc, station)
        return None

    def _put(self, event: Any) -> None:
        visit, station = self.user(event), event.resource
        if visit and isinstance(event, Request):
            if self.servers.setdefault(station, station.capacity) != station.capacity:
                self.beyond_replay(
                    "uses {}, whose capacity changes during a run", station
                )
            self.queue(visit, event, station, getattr(event, "priority", 0))
        elif isinstance(event, Request):
            self.meter.outside_use(event)
        elif visit and isinstance(station, simpy.Store):
            holder = visit, station
            self.free(next((k for k, h in self.holders.items() if h == holder), None))

    def _get(self, event: Any) -> None:
        station = event.resource
        if isinstance(event, Release):
            self._released(event)
        elif (visit := self.user(event)) and isinstance(station, simpy.Store):
            # A store of staff or tools, which are taken and put back.
            held = sum(at is station for _, at in self.holders.values())
            stock = len(station.items) + event.triggered + held
            self.servers[station] = max(self.servers.get(station, 1), stock)
            self.queue(visit, event, station, 0)

    def _released(self, event: Any) -> None:
        request, visit = event.request, self.inside.get(event.proc)
        if request in self.holders:
            self.free(request)
        elif visit and request in visit.waiting:
            self._withdrawn(request, force=True)
        elif visit and not hasattr(request, "by_part"):
            self.obstruct("releases {}, which was taken outside it", event.resource)
        elif not hasattr(request, "by_part") and request.usage_since is not None:
            self.meter.outage(event.resource, event.env.now - request.usage_since)

    def queue(
        self, visit: OpenPassage, event: Any, station: Any, priority: Any
    ) -> None:
        """An entity starts to wait for a server, until the event is processed."""
        visit.catch_up()
        event.by_part = True
        if any(getattr(e, "proc", event.proc) is not event.proc for e in visit.waiting):
            self.beyond_replay("queues in parallel branches, as for {}", station)
        visit.waiting[event] = station, self.rank(priority, station)
        self.crowd[visit.env, station] += 1
        event.callbacks.insert(0, lambda event: self.granted(visit, event))

    def rank(self, priority: Any, station: Any) -> float:
        """An entity's place in a station's order, as a number."""
        rank = rank_of(priority)
        if rank is None:
            self.beyond_replay("orders {} by a priority that is not a number", station)
        return rank or 0

    def granted(self, visit: OpenPassage, event: Any) -> None:
        """The wait is over."""
        if event not in visit.waiting:
            return
        # Requests that are made together count as one after another, and always in the
        # order they were made: in the order they were granted, they could deadlock.
        visit.granted[event] = visit.env.now
        if branch := self.branch(event.proc):
            station = event.resource
            pool = isinstance(event, Get)
            branch.seize(station, self.servers[station] if pool else station.capacity)
        while visit.waiting and (first := next(iter(visit.waiting))) in visit.granted:
            self._seize(visit, first, max(visit.granted.pop(first), visit.times[-1]))

    def _seize(self, visit: OpenPassage, event: Any, time: float) -> None:
        station, priority = visit.waiting.pop(event)
        visit.add(SEIZE, station, priority, time)
        key = (station, id(event.value)) if isinstance(event, Get) else event
        while key in self.holders:  # the same object may be in a store many times
            key = (key, 0)
        self.holders[key] = visit, station

    def free(self, key: Any) -> None:
        """A server is given back."""
        if key in self.holders:
            visit, station = self.holders.pop(key)
            self.crowd[visit.env, station] -= 1
            (self.branch(visit.env.active_process) or visit.branch).release(station)
            if visit.outcome == "inside":
                visit.catch_up()
                visit.add(RELEASE, station, 0.0)

    def _withdrawn(self, event: Any, force: bool = False) -> None:
        visit = self.inside.get(event.proc)
        if visit and event in visit.waiting and (force or not event.triggered):
            if event in visit.granted:
                (self.branch(event.proc) or visit.branch).release(event.resource)
            station, priority = visit.waiting.pop(event)
            self.crowd[visit.env, station] -= 1
            if visit.steps and visit.steps[-1][0] == LIMIT:
                visit.add(QUIT, station, priority)
            visit.granted.pop(event, None)
            visit.catch_up()
