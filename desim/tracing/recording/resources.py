"""What is recorded at a Resource and at a Container."""

from __future__ import annotations

import collections
from typing import Any

import simpy
from simpy.resources.resource import Request

from desim.tracing.recording.routes import Carrier, RouteTracker
from desim.tracing.recording.tally import Level, Tally, Visit

_DISCIPLINES = (
    (simpy.PreemptiveResource, "preemptive"),
    (simpy.PriorityResource | simpy.PriorityStore, "priority"),
    (simpy.FilterStore, "filter"),
)


class TracedStation:
    """The record of one SimPy resource of any kind.

    Attributes:
        inflow: Entities by the station that they came from; None is the source.
        exits: Entities that left the model from here.
        splits: Moves from here beyond one a visit, as when an entity forks.
        joins: Moves to here beyond one a visit, as when parts are assembled.
        drawn: Rounds that servers began here with no entity. They come from the
            source if nothing else feeds this station.
    """

    kind = "resource"

    def __init__(
        self, resource: Any, routes: RouteTracker, cutoff: float, keep_log: bool
    ) -> None:
        self.resource, self.routes, self.env = resource, routes, routes.env
        self.tally = Tally(cutoff, keep_log)
        self.capacity = Level(resource._capacity, cutoff)
        self.capacity_varies = False
        self.level: Level | None = None
        self.inflow: dict[TracedStation | None, int] = collections.defaultdict(int)
        self.exits = self.splits = self.joins = self.drawn = 0
        self.servers: set[simpy.Process] = set()
        self.discipline = next(
            (name for kind, name in _DISCIPLINES if isinstance(resource, kind)), "fifo"
        )

    def resize(self, capacity: float) -> None:
        """Note a change of capacity."""
        if capacity != self.capacity.value:
            self.capacity_varies |= self.env.now > self.capacity.since
            self.capacity.set(capacity, self.env.now)

    def put_asked(self, event: Any) -> None:
        """A request or a put was made."""

    def put_done(self, event: Any) -> None:
        """It was granted."""

    def get_asked(self, event: Any) -> None:
        """A get was made."""

    def get_done(self, event: Any, value: Any) -> None:
        """It was granted, or a request was released."""

    def cancelled(self, event: Any) -> None:
        """A put or a get was withdrawn before it was granted."""
        if event in self.tally.open:
            self.tally.abandon(event, self.env.now)

    def passed_on(self, visit: Visit, now: float) -> None:
        """The process that took something from here has finished with it."""

    def reconcile(self) -> None:
        """Catch up with changes that the model made to SimPy's lists by hand."""

    def notice_withdrawals(self) -> None:
        """Catch up with gets that the model took out of SimPy's queue by hand."""

    def uncounted_arrivals(self) -> list[tuple[TracedStation | None, float]]:
        """Where those who wait came from, and when, if ``inflow`` lacks them."""
        return []

    def final_tally(self, end: float) -> Tally:
        """The sums, with what is still open counted up to ``end``."""
        return self.tally.until(end)

    def _start_at(self, now: float) -> Visit:
        """A visit by an entity that came from nowhere that we saw."""
        return Visit.at(self, self.routes.new_entity(), now)


class ResourceStation(TracedStation):
    """A Resource: a visit waits from its request, and holds until its release."""

    def put_asked(self, event: Any) -> None:
        env, routes = self.env, self.routes
        process = env._active_proc
        carrier = routes.carriers.get(process) or routes.carrier(process)
        last = carrier.visit
        if last is None or last.followed or carrier.taken or carrier.joined:
            self.tally.open[event] = routes.move(carrier, self, env._now)
            return
        # What move() does for an entity that simply goes on, at half the cost.
        visit = self.tally.open[event] = carrier.visit = Visit()
        visit.station, visit.entity, visit.requested = self, last.entity, env._now
        visit.started, visit.holders = None, 1
        visit.followed = visit.fresh = False
        last.holders -= 1
        last.followed = True
        self.inflow[last.station] += 1

    def put_done(self, event: Any) -> None:
        visits, resource = self.tally.open, self.resource
        visit = visits.get(event)
        if visit is not None:
            visit.start(self.env._now)
        # The event is in both of SimPy's lists just now. One short means pre-emption.
        if len(visits) + 1 != len(resource.users) + len(resource.put_queue):
            self.reconcile()

    def get_done(self, event: Any, value: Any) -> None:
        tally = self.tally
        request = getattr(event, "request", None)
        visit = tally.open.get(request)
        if visit is not None and visit.started is not None:
            del tally.open[request]
            tally.close(visit, self.env._now)

    def reconcile(self) -> None:
        resource, visits, now = self.resource, self.tally.open, self.env.now
        listed = [*getattr(resource, "users", ()), *resource.put_queue]
        present = dict.fromkeys(event for event in listed if isinstance(event, Request))
        for event in [e for e in visits if e not in present]:
            # A subclass that keeps no list of users has pre-empted nobody.
            if isinstance(event, Request) and (
                not event.triggered or event.usage_since is not None
            ):
                self.tally.abandon(event, now)
        for event in present:
            if event not in visits:
                self._adopt(event)

    def _adopt(self, request: Any) -> None:
        """Take in a request that was made before the trace began."""
        start = self.routes.start
        carrier = self.routes.carrier(request.proc)
        visit = self.tally.open[request] = self.routes.move(carrier, self, start)
        if request.triggered:
            visit.start(max(start, request.usage_since or start))


class ContainerStation(TracedStation):
    """A Container: a visit is a get, which waits until there is enough."""

    kind = "container"

    def put_asked(self, event: Any) -> None:
        now, routes = self.env.now, self.routes
        carrier = routes.carrier(self.env.active_process)
        loan = self._loan(carrier)
        if loan is not None:  # it gives back what it took, as to a semaphore
            self.tally.close(self.tally.open.pop(loan), now)
            return
        routes.send(carrier, self, now)
        for station, visit in (carrier.taken or {}).items():
            station.passed_on(visit, now)

    def _loan(self, carrier: Carrier) -> Visit | None:
        visit = carrier.taken.get(self) if carrier.taken else None
        if visit is None or visit not in self.tally.open:
            return None
        del carrier.taken[self]  # type: ignore[union-attr]
        return visit

    def put_done(self, event: Any) -> None:
        self.reconcile()

    def get_asked(self, event: Any) -> None:
        now, routes = self.env.now, self.routes
        carrier = routes.carrier(self.env.active_process)
        routes.before_taking(carrier, self, now)
        last = carrier.visit
        if carrier.server and last is not None and last.station.kind != "resource":
            routes.join(carrier, last)  # another ingredient of the same job
            last = carrier.visit = None
        if carrier.server and last is None:
            visit = carrier.visit = self._start_at(now)
            carrier.first = carrier.first or self
            self.drawn += 1
        else:
            visit = routes.move(carrier, self, now)
        self.tally.open[event] = visit

    def get_done(self, event: Any, value: Any) -> None:
        self.reconcile()
        visit = self.tally.open.pop(event, None)
        if visit is not None:
            visit.start(self.env.now)
            self.tally.open[visit] = visit
            carrier = self.routes.carrier(event.proc)
            self.routes.note_taken(carrier, visit, self.env.now)

    def passed_on(self, visit: Visit, now: float) -> None:
        if self.tally.open.pop(visit, None):
            self.tally.close(visit, now)

    def reconcile(self) -> None:
        level = getattr(self.resource, "_level", 0)
        if self.level is None:
            self.level = Level(level, self.tally.cutoff)
        self.level.set(level, self.env.now)
