"""Following entities from station to station, through processes and stores.

SimPy has no entities, only processes. Here a process *carries* a place on a route:
its last visit. A new process starts from its parent's place and hands its own back to
a process that waits for it. An item takes a place into a store, and whoever gets the
item takes the place over. A place that all have let go of, and none has moved on from,
is an exit.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from simpy.events import Condition, Process

from desim.tracing.recording.tally import Entity, Visit

if TYPE_CHECKING:
    import simpy

    from desim.tracing.recording.resources import TracedStation


class Carrier:
    """What one process carries.

    Attributes:
        visit: Its place.
        waiters: The process's callbacks, which SimPy detaches when it ends.
        server: Whether it may work on one entity after another, or is itself one.
        first: The station at which a server's round begins.
        joined: Other places, by station, that merge into its next move.
        taken: The last thing that it took from each store in this round.
        took_at: When it last took something.
        item: The id of that thing.
        asked: The last store that it asked for an item while others were on loan.
    """

    __slots__ = (
        *("asked", "first", "item", "joined", "server"),
        *("taken", "took_at", "visit", "waiters"),
    )

    def __init__(self, waiters: list[Any], server: bool) -> None:
        self.waiters, self.server = waiters, server
        self.took_at, self.item = 0.0, 0
        self.visit: Visit | None = None
        self.first: TracedStation | None = None
        self.asked: TracedStation | None = None
        self.joined: dict[TracedStation, int] | None = None
        self.taken: dict[TracedStation, Visit] | None = None


class RouteTracker:
    """The routes of the entities of one Environment."""

    def __init__(self, env: simpy.Environment) -> None:
        self.env = env
        self.start = self.last_arrival = env.now
        self.carriers: dict[Process | None, Carrier] = {}
        # Those that are there from the start, as servers are.
        self.initial: set[Process] = set(scheduled_processes(env))
        self.numbered = 0
        self.fetchers: set[TracedStation] = set()  # resources taken before their job is
        self._on_end = self._ended

    def carrier(self, process: Process | None) -> Carrier:
        """A process's carrier. Code outside any process gets a new one each time."""
        carrier = self.carriers.get(process)
        if carrier is None:
            if process is None or process.callbacks is None:
                return Carrier([], False)
            carrier = Carrier(process.callbacks, process in self.initial)
            self.carriers[process] = carrier
            process.callbacks.insert(0, self._on_end)
        return carrier

    def spawned(self, child: Process, parent: Carrier) -> None:
        """Start a new process from its parent's place."""
        if parent.visit is not None:
            self.initial.discard(child)
            self.carrier(child).visit = parent.visit
            parent.visit.holders += 1

    def move(self, carrier: Carrier, station: TracedStation, now: float) -> Visit:
        """Take a process to a station."""
        last = carrier.visit
        if carrier.server:
            if last and station is carrier.first and (last.followed or carrier.taken):
                self.next_round(carrier, now)
                last = None
            if last is None:
                carrier.first = station
        visit = carrier.visit = self.send(carrier, station, now)
        if last is not None:
            last.holders -= 1
        return visit

    def send(self, carrier: Carrier, station: TracedStation, now: float) -> Visit:
        """Make the next visit of what a process carries, and count the edge to it."""
        last = carrier.visit
        visit = Visit()
        visit.station, visit.requested, visit.started = station, now, None
        visit.holders, visit.followed, visit.fresh = 1, False, last is None
        if last is None:
            visit.entity = self.new_entity()
            station.inflow[None] += 1
            if now > self.last_arrival:  # a pool tells of an arrival after its wait
                self.last_arrival = now
        else:
            visit.entity = last.entity
            station.inflow[last.station] += 1
            if last.followed:
                last.station.splits += 1
            last.followed = True
        if carrier.joined:
            for tail, count in carrier.joined.items():
                station.inflow[tail] += count
                station.joins += count
            carrier.joined = None
        return visit

    def new_entity(self) -> Entity:
        """The next entity."""
        entity = Entity()
        entity.number, entity.waited = self.numbered, 0.0
        entity.waited_until = self.start
        self.numbered += 1
        return entity

    def before_taking(
        self, carrier: Carrier, station: TracedStation, now: float
    ) -> None:
        """A server that comes back for more has finished with what it had."""
        last = carrier.visit
        if last is None or not carrier.server:
            return
        again = carrier.taken is not None and station in carrier.taken
        # With no work in between, it is collecting a batch.
        worked = again and (now > carrier.took_at or last.station is not station)
        if last.followed or worked or (again and last.holders > 1):
            self.next_round(carrier, now)

    def take(self, carrier: Carrier, item: Visit, now: float) -> None:
        """Give a process the place of an item that it got."""
        last = carrier.visit
        if last is None:
            carrier.server, carrier.first, carrier.visit = True, item.station, item
        elif not carrier.server:  # a customer uses the item up
            self.join(carrier, item)
        elif self.seized_early(carrier):
            self.fetchers.add(last.station)
            last.station.inflow[None] -= 1
            last.station.inflow[item.station] += 1
            last.entity, last.fresh, item.followed = item.entity, False, True
            last.waited_before = item.entity.waited - (now - (last.started or 0.0))
        else:
            self.join(carrier, last)
            carrier.visit = item
        self.note_taken(carrier, item, now)

    @staticmethod
    def seized_early(carrier: Carrier) -> bool:
        """Whether a server took its machine first, and only then fetched the job."""
        last = carrier.visit
        return bool(last and last.fresh and last.station.kind == "resource")

    def idle_visits(self) -> list[Visit]:
        """Requests by servers that have yet to fetch a job, so are no entity's."""
        early = filter(self.seized_early, self.carriers.values())
        visits = {c.visit for c in early if c.server and c.visit}
        return [v for v in visits if v.station in self.fetchers and not v.followed]

    def note_taken(self, carrier: Carrier, item: Visit, now: float) -> None:
        """Remember that a process is working on something from a store."""
        if carrier.taken is None:
            carrier.taken = {}
        elif item.station in carrier.taken:
            item.station.passed_on(carrier.taken[item.station], now)
        carrier.taken[item.station], carrier.took_at = item, now

    def join(self, carrier: Carrier, visit: Visit) -> None:
        """Merge a place into a process's next move."""
        visit.holders -= 1
        if not visit.followed and not visit.holders:
            visit.followed = True
            joined = carrier.joined = carrier.joined or {}
            joined[visit.station] = joined.get(visit.station, 0) + 1

    def next_round(self, carrier: Carrier, now: float) -> None:
        """Let go of all that a process carries."""
        last = carrier.visit
        if last is not None:
            carrier.visit = None
            last.holders -= 1
            if not last.holders and not last.followed:
                last.station.exits += 1
        if carrier.joined:
            for station, count in carrier.joined.items():
                station.exits += count
            carrier.joined = None
        if carrier.taken:
            for station, visit in carrier.taken.items():
                station.passed_on(visit, now)
            carrier.taken = None

    def _ended(self, process: Process) -> None:
        if asked := self.carriers[process].asked:
            asked.notice_withdrawals()
        carrier = self.carriers.pop(process)
        last = carrier.visit
        if last is not None:
            if last.started is None:  # it may have taken itself out of the queue
                last.station.reconcile()
            if len(carrier.waiters) > 1:
                for parent in self._waiting_for(carrier.waiters):
                    self._hand_back(carrier, last, self.carrier(parent))
        self.next_round(carrier, self.env._now)

    def _hand_back(self, child: Carrier, place: Visit, parent: Carrier) -> None:
        before = parent.visit
        if before is place:
            return
        if before is not None and place.followed:
            return  # a branch that went nowhere, or passed its entity on
        place.holders += 1
        parent.visit = place
        if before is None:
            parent.first = place.station
        else:
            self.join(parent, before)
        if child.joined and not parent.joined:
            parent.joined, child.joined = child.joined, None

    def _waiting_for(self, callbacks: list[Any] | None) -> Iterator[Process]:
        for callback in callbacks or ():
            waiter = getattr(callback, "__self__", None)
            if isinstance(waiter, Process):
                yield waiter
            elif isinstance(waiter, Condition) and callback.__name__ == "_check":
                for parent in self._waiting_for(waiter.callbacks):
                    if parent in self.carriers or not _is_group(waiter):
                        yield parent

    def detach(self) -> None:
        """Take our callbacks off the processes that are still alive."""
        for carrier in self.carriers.values():
            if self._on_end in carrier.waiters:
                carrier.waiters.remove(self._on_end)

    def settle(self) -> None:
        """End the processes that finished in the very instant that the run stopped."""
        for process in [p for p in self.carriers if p is not None and p.triggered]:
            waiters = self.carriers[process].waiters
            self._ended(process)
            waiters.remove(self._on_end)


def scheduled_processes(env: simpy.Environment) -> Iterator[Process]:
    """The processes that wait for a scheduled event."""
    for *_, event in env._queue:
        for callback in event.callbacks or ():
            if isinstance(owner := getattr(callback, "__self__", None), Process):
                yield owner


def _is_group(condition: Condition) -> bool:
    """Whether this waits for many entities alike, not for the branches of one."""
    children = [e._generator for e in condition._events[:8] if isinstance(e, Process)]
    return len({getattr(each, "gi_code", None) for each in children}) < len(children)
