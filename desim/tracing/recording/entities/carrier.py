"""What a process carries along a route."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.assembly import Advance, Round
    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Visit

MAX_PARTS = 10_000  # of one round, which never ends for a process that only takes


class Carrier:
    """What one process carries.

    Attributes:
        visit: Its place.
        sent: The item with which a customer began, as when it placed an order.
        inherited: Whether that is still the place of the process that started it.
        waiters: The process's callbacks, which SimPy detaches when it ends.
        server: Whether it may work on one entity after another, or is itself one.
        first: The station at which a server's round begins.
        joined: Other places, by station, that merge into its next move.
        parts: Those places themselves.
        batch: The parts that it took along to a resource, and may put on one by one.
        round: What it has put so far in a round with several things.
        taken: The last thing that it took from each store in this round.
        took_at: When it last took something.
        advance: Its last put, if it had drawn nothing for it.
        asked: The last store that it asked for an item while others were on loan.
    """

    __slots__ = (
        *("advance", "asked", "batch", "first", "inherited", "joined", "parts"),
        *("process", "round", "sent", "server", "taken", "took_at", "visit", "waiters"),
    )

    def __init__(self, process: Process | None, server: bool) -> None:
        self.process, self.server, self.inherited = process, server, False
        self.waiters: list[Any] = [] if process is None else process.callbacks
        self.took_at = 0.0
        self.visit: Visit | None = None
        self.sent: Visit | None = None
        self.first: TracedStation | None = None
        self.asked: TracedStation | None = None
        self.joined: dict[TracedStation, int] | None = None
        self.parts: list[Visit] | None = None
        self.batch: list[Visit] | None = None
        self.advance: Advance | None = None
        self.round: Round | None = None
        self.taken: dict[TracedStation, Visit] | None = None

    def follow_sent(self) -> None:
        """A customer goes on from where it put its item, unless it has another place."""
        item, self.sent = self.sent, None
        if item is not None and self.visit is None:
            item.station.exits -= not (item.holders or item.followed)
            item.holders += 1
            self.visit = item

    def before_taking(self, station: TracedStation, now: float) -> None:
        """A server that comes back for more has finished with what it had."""
        last = self.visit
        if last is None or not self.server:
            return
        again = self.taken is not None and station in self.taken
        # With no work in between, it is collecting a batch.
        worked = again and (now > self.took_at or last.station is not station)
        if last.followed or worked or (again and last.holders > 1):
            self.next_round(now)
        elif self.taken and again:  # the wait for the next item is no work on this one
            station.finish(self.taken[station], now)

    def seized_early(self) -> bool:
        """Whether a server took its machine first, and only then fetched the job."""
        last = self.visit
        return bool(last and last.fresh and last.station.kind == "resource")

    def note_taken(self, item: Visit, now: float) -> None:
        """Remember that a process is working on something from a store."""
        if self.taken is None:
            self.taken = {}
        elif item.station in self.taken:
            item.station.passed_on(self.taken[item.station], now)
        self.taken[item.station], self.took_at = item, now

    def open_jobs(self) -> list[TracedStation]:
        """The stations from which it has taken something that it has not passed on."""
        taken = self.taken or {}
        return [s for s, visit in taken.items() if visit in s.tally.open]

    def join(self, visit: Visit) -> None:
        """Merge a place into a process's next move."""
        visit.holders -= 1
        if not visit.followed and not visit.holders:
            visit.followed = True
            joined = self.joined = self.joined or {}
            joined[visit.station] = joined.get(visit.station, 0) + 1
            if self.server and len(self.parts or ()) < MAX_PARTS:
                self.parts = self.parts or []
                self.parts.append(visit)

    def next_round(self, now: float) -> None:
        """Let go of all that a process carries."""
        last, self.batch = self.visit, None
        if last is not None:
            self.visit = None
            last.holders -= 1
            if not last.holders and not last.followed:
                last.station.exits += 1
                if last.entity.ends is not None:
                    last.entity.ends.append(now)
        if self.joined:
            for station, count in self.joined.items():
                station.exits += count
            self.joined = self.parts = None
        if self.taken:
            for station, visit in self.taken.items():
                station.passed_on(visit, now)
            self.taken = None

    def take_back(self, child: Carrier, place: Visit, now: float) -> None:
        """Take over the place of a process that this one waited for."""
        if child.taken and child.took_at == now and not place.followed:
            for item in child.taken.values():  # it only fetched them
                self.note_taken(item, now)
            child.taken = None
        before = self.visit
        if before is place:
            return
        if before is not None and place.followed:
            return  # a branch that went nowhere, or passed its entity on
        place.holders += 1
        self.visit, self.inherited = place, False
        if before is None:
            self.first = place.station
        else:
            self.join(before)
        if child.joined and not self.joined:
            self.joined, child.joined = child.joined, None
