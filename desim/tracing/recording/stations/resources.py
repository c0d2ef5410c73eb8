"""What is recorded at any station, and at a Resource."""

from __future__ import annotations

import collections
import math
import numbers
from collections.abc import Collection
from types import CodeType
from typing import Any

import simpy
from simpy.resources.resource import Request

from desim.tracing.recording.entities.downtime import Closer
from desim.tracing.recording.entities.loop_syntax import follows_poll
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.stations.choices import AlternativeRequests
from desim.tracing.recording.stations.hidden_queues import HiddenQueue
from desim.tracing.recording.tally import Level, Tally, Visit

MOST_LOOKS = 64  # at the lines from which a station's first requests come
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
        units: The amounts that came to a container, by the station they came from.
        priorities: The most urgent request of each possible closer, and of the rest.
        choices: The requests that are one of several alternatives.
        unknown_hold: Whether a worker that took from it may have been idle since.
        read_at: A line that computed with its capacity before the first event.
        is_watched: Whether it is looked at after every event, for changes by hand.
        has_unseen_edits: Whether one was found although it was not, so at no known time.
        overtime: The servers that are still busy after their capacity has gone.
    """

    kind = "resource"

    def __init__(
        self, resource: Any, routes: RouteTracker, cutoff: float, keep_log: bool
    ) -> None:
        self.resource, self.routes, self.env = resource, routes, routes.env
        self.tally, self._made_at = Tally(cutoff, keep_log), routes.now
        self.capacity = Level(getattr(resource, "_capacity", math.nan), cutoff)
        self.capacity_varies = self.unknown_hold = False
        self.looks_for_polls, self._is_polled = MOST_LOOKS, False
        self.read_at = ""
        self.is_watched = self.has_unseen_edits = False
        self.capacity_steps: dict[float, float] | None = None  # kept with the details
        self.level: Level | None = None
        self.inflow: dict[TracedStation | None, int] = collections.defaultdict(int)
        self.units: dict[TracedStation | None, float] = collections.defaultdict(float)
        self.exits = self.splits = self.joins = 0
        self.priorities: dict[Closer | None, float] = {}
        self.choices: dict[Any, AlternativeRequests] = {}
        self.overtime = Level(0, cutoff)
        self.servers: set[simpy.Process] = set()
        self.discipline = next(
            (name for kind, name in _DISCIPLINES if isinstance(resource, kind)), "fifo"
        )

    @property
    def is_lent(self) -> bool:
        """Whether it is a store or a container whose contents are given back."""
        return False

    @property
    def has_servers(self) -> bool:
        """Whether a visit holds one of a number of servers."""
        return self.kind == "resource"

    @property
    def most_servers(self) -> float:
        """How many servers it has at most."""
        return self.capacity.highest

    @property
    def has_hidden_queue(self) -> bool:
        """Whether entities wait for it where the trace cannot see them."""
        return self._is_polled and not (self.tally.wait or self.tally.other_queue)

    def look_for_polls(self, position: Collection[tuple[CodeType, int]]) -> None:
        """Note whether the request at this position follows a loop that polls."""
        self.looks_for_polls -= 1
        self._is_polled |= any(follows_poll(code, line) for code, line in position)

    def resize(self, capacity: float) -> None:
        """Note a change of capacity."""
        steps = self.capacity_steps
        if steps is not None and (not steps or capacity != self.capacity.value):
            steps[self.routes.now] = capacity
        if capacity != self.capacity.value:
            self.capacity_varies |= self.routes.now > self.capacity.since
            self.capacity.set(capacity, self.routes.now)

    def keep_details(self) -> None:
        """Keep each visit and each change of capacity, and not only their sums."""
        self.tally.closed, self.capacity_steps = [], {}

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
            self.tally.abandon(event, self.routes.now)

    def note_newcomer(self, now: float, is_successor: bool) -> None:
        """An entity has begun here, perhaps started by one that is leaving."""

    def note_rivals(self, event: Any, rivals: list[Any]) -> None:
        """A get is one of several, of which the first that is granted will do."""

    def passed_on(self, visit: Visit, now: float) -> None:
        """The process that took something from here has finished with it."""

    def finish(self, visit: Visit, now: float) -> None:
        """The process that took a job from here has gone idle."""

    def reconcile(self) -> None:
        """Catch up with changes that the model made to SimPy's lists by hand."""

    def hand_on(self, visit: Visit, arguments: list[Any]) -> None:
        """The process that took something from here starts one with these arguments."""

    def is_stale(self) -> bool:
        """Whether SimPy's lists are longer or shorter than the record has them."""
        return False

    def notice_withdrawals(self) -> None:
        """Catch up with gets that the model took out of SimPy's queue by hand."""

    def uncounted_arrivals(self) -> list[tuple[TracedStation | None, float]]:
        """Where those who wait came from, and when, if ``inflow`` lacks them."""
        return []

    def unmatched_moves(self) -> int:
        """The moves to here that are known to have no visit, less the visits with no move."""
        return 0

    def material(self) -> set[int]:
        """The numbers in its log that stand for no entity."""
        return set()

    def flow_units(self) -> dict[TracedStation | None, float]:
        """The amounts that came, by their station."""
        return {}

    def departures(self) -> tuple[float, int | None]:
        """The mean amount that left, and in how many moves if their amounts differ."""
        return 1, None

    def final_tally(self, end: float) -> Tally:
        """The sums, with what is still open counted up to ``end``."""
        return self.tally.until(end)

    def _note_edit(self) -> None:
        """SimPy's state differs from the record. That is to be expected of a new station."""
        if not self.is_watched and self.routes.now > self._made_at:
            self.has_unseen_edits = True

    def _start_at(self, now: float) -> Visit:
        """A visit by an entity that came from nowhere that we saw."""
        return Visit.at(self, self.routes.new_entity(), now)


class ResourceStation(TracedStation):
    """A Resource: a visit waits from its request, and holds until its release."""

    def __init__(
        self, resource: Any, routes: RouteTracker, cutoff: float, keep_log: bool
    ) -> None:
        super().__init__(resource, routes, cutoff, keep_log)
        self.hidden = HiddenQueue(routes)
        self._job_lists = self.hidden.job_lists
        self._released_at = math.nan
        self._has_priorities = self.discipline != "fifo"

    @property
    def has_hidden_queue(self) -> bool:
        return self.hidden.exists or super().has_hidden_queue

    def resize(self, capacity: float) -> None:
        super().resize(capacity)
        self._note_overtime()

    def put_asked(self, event: Any) -> None:
        routes, process = self.routes, self.env._active_proc
        carrier = routes.carriers.get(process) or routes.carrier(process)
        if self.hidden.is_tested and process is not None:
            self.hidden.requested(process, is_free=self._free_servers() > 0)
        if self._job_lists.noted and process is not None:
            self._job_lists.requested(process)
        last = carrier.visit
        if (
            last is None
            or last.followed
            or carrier.taken
            or carrier.joined
            or carrier.inherited
            or last.entity.closer
            or last.entity.loop
            or last.entity.turns
        ):
            visit = self.tally.open[event] = routes.move(carrier, self, routes.now)
        else:  # what move() does for an entity that simply goes on, at half the cost
            visit = self.tally.open[event] = carrier.visit = Visit()
            visit.station, visit.entity, visit.requested = self, last.entity, routes.now
            visit.started, visit.tail, visit.holders = None, last.station, 1
            visit.followed = visit.fresh = False
            last.holders -= 1
            last.followed = True
            self.inflow[last.station] += 1
        if self._has_priorities:
            self._note_priority(visit, getattr(event, "priority", 0))

    def put_done(self, event: Any) -> None:
        visits, resource = self.tally.open, self.resource
        visit = visits.get(event)
        if visit is not None:
            visit.start(now := self.routes.now)
            if now > visit.requested:
                self.hidden.delayed += 1
            if self.choices and event in self.choices:
                self.choices[event].granted(visit)
        # The event is in both of SimPy's lists just now. One short means pre-emption.
        if len(visits) + 1 != len(resource.users) + len(resource.put_queue):
            self.reconcile()

    def get_done(self, event: Any, value: Any) -> None:
        tally = self.tally
        request = getattr(event, "request", None)
        visit = tally.open.get(request)
        if visit is not None and visit.started is not None:
            now = self._released_at = self.routes.now
            if not (self.choices and self._withdraw(request)):
                del tally.open[request]
                tally.close(visit, now)
            if self.overtime.value:
                self._note_overtime()
            if self._job_lists.is_watching:
                self._look_for_job_lists()

    def cancelled(self, event: Any) -> None:
        if not self._withdraw(event):
            super().cancelled(event)

    def note_newcomer(self, now: float, is_successor: bool) -> None:
        if is_successor:
            takes_over = now == self._released_at and self._free_servers() == 1
            self.hidden.handovers += takes_over
        elif now > self.routes.start:
            self.hidden.has_newcomers = True

    def final_tally(self, end: float) -> Tally:
        spare = {
            event
            for event, choice in self.choices.items()
            if not event.triggered and self.tally.open[event] is not choice.lead
        }
        tally = self.tally.until(end, spare)
        queue = filter(None, map(self.tally.open.get, self.resource.put_queue))
        tally.order = [(visit.entity.number, visit.requested) for visit in queue]
        return tally

    def _withdraw(self, event: Any) -> bool:
        """Forget a request that has ended, if it was an alternative that went unused."""
        choice = self.choices.pop(event, None)
        if choice is None or not choice.withdraw(
            self.tally.open[event], self.routes.now
        ):
            return False
        del self.tally.open[event]
        return True

    def _look_for_job_lists(self) -> None:
        lists, process = self._job_lists, self.env._active_proc
        if self.hidden.delayed > lists.taken:  # its queue is SimPy's own
            lists.is_watching = False
        elif process is not None and not self.resource.put_queue:
            lists.released(process, was_full=self._free_servers() == 1)

    def _free_servers(self) -> float:
        return self.capacity.value - len(getattr(self.resource, "users", ()))

    def _note_overtime(self) -> None:
        self.overtime.set(max(0, -self._free_servers()), self.routes.now)

    def _note_priority(self, visit: Visit, priority: Any) -> None:
        closer = visit.entity.closer
        if isinstance(priority, numbers.Real):  # SimPy takes anything that sorts
            self.priorities[closer] = min(
                float(priority), self.priorities.get(closer, math.inf)
            )

    def is_stale(self) -> bool:
        resource = self.resource
        listed = len(getattr(resource, "users", ())) + len(resource.put_queue)
        return listed != len(self.tally.open)

    def reconcile(self) -> None:
        resource, visits = self.resource, self.tally.open
        listed = [*getattr(resource, "users", ()), *resource.put_queue]
        present = dict.fromkeys(event for event in listed if isinstance(event, Request))
        for event in [e for e in visits if e not in present]:
            # A subclass that keeps no list of users has pre-empted nobody.
            if isinstance(event, Request) and (
                not event.triggered or event.usage_since is not None
            ):
                self.cancelled(event)
                if not (event.triggered and self.discipline == "preemptive"):
                    self._note_edit()
        for event in present:
            if event not in visits:
                self._adopt(event)
        self._note_overtime()

    def _adopt(self, request: Any) -> None:
        """Take in a request that was made before the trace began."""
        start = self.routes.start
        carrier = self.routes.carrier(request.proc)
        visit = self.tally.open[request] = self.routes.move(carrier, self, start)
        if request.triggered:
            visit.start(max(start, request.usage_since or start))
