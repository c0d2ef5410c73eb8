"""What is recorded at a Store, which is a queue of items or a pool of servers."""

from __future__ import annotations

import collections
import contextlib
from typing import Any, NamedTuple

from desim.tracing.recording.entities.assembly import INTERCHANGEABLE, send_item
from desim.tracing.recording.entities.carrier import Carrier
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.processes import code_of
from desim.tracing.recording.stations.late_staff import LateStaff
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.stations.stored_items import StoredItems
from desim.tracing.recording.tally import RENEGED, WAITING, Level, Tally, Visit


class _Direct(NamedTuple):
    """Stands in for the event of a get that made none."""

    proc: Any


class StoreStation(TracedStation):
    """A Store. Which of two things it is shows only in use, so both are recorded.

    As a *queue*, a visit is an item's: it waits from its put to its get, and is held
    until the taker passes it on. As a *pool*, whose items
    are given back, a visit is the taker's: it waits for an item and holds it.
    """

    kind = "store"

    def __init__(
        self, resource: Any, routes: RouteTracker, cutoff: float, keep_log: bool
    ) -> None:
        super().__init__(resource, routes, cutoff, keep_log)
        self.loans = Tally(cutoff, keep_log)
        self.inside = StoredItems()
        self.stock: dict[Visit, bool] = {}  # true if a process has just made the item
        self.lent: dict[Visit, Visit] = {}  # a borrower's visit, and its item's
        self.putting: dict[Any, Visit] = {}
        self.getting: dict[Any, float] = {}
        self.returns = self.deliveries = self.calls = 0
        self.hired = Level(0, cutoff)  # what a pool has gained since the start
        self.late_staff = LateStaff(self)
        self.rivals: dict[Any, list[Any]] = {}  # for a get, its alternatives
        self.batched = 0  # items made at the start that went into a batch
        self.has_customers = False  # one that is no server has given an item back
        self.makers: dict[Visit, Any] = {}  # of the items that were made at the start
        self.first_jobs: dict[int, Any] = {}  # the same, by their entities
        self.lost: list[Visit] = []  # items that went to a process that had ended
        self._put_down: dict[Visit, float] = {}  # when jobs from the start were done
        self.handed: set[Visit] = set()  # loans that went to a helper as its argument
        self.ever_asked = False
        self.has_goods = (
            False  # a passing customer has taken an item that was delivered
        )
        self.keeps_own_lists = False  # its put and get bypass SimPy's events

    @property
    def is_pool(self) -> bool:
        """Whether items mostly come back, and are not delivered."""
        return self.returns > self.deliveries

    @property
    def is_lent(self) -> bool:
        return self.is_pool

    @property
    def has_servers(self) -> bool:
        return self.is_pool

    @property
    def has_hidden_queue(self) -> bool:
        if self.is_pool:
            return self._is_polled and not (self.loans.wait or self.loans.other_queue)
        return self.late_staff.is_unrecognized

    @property
    def most_servers(self) -> float:
        return self.inside.size + len(self.lent)

    def keep_details(self) -> None:
        super().keep_details()
        self.loans.closed = []

    def put_asked(self, event: Any) -> None:
        if self.lent:
            self.notice_withdrawals()
        if self.inside.size != len(getattr(self.resource, "items", ())):
            self.reconcile()
        self.offer(event, getattr(event, "item", None))

    def offer(self, key: Any, item: Any) -> None:
        """The active process starts to put an item."""
        self.calls += 1
        now, routes, process = self.routes.now, self.routes, self.env._active_proc
        carrier = routes.carriers.get(process) or routes.carrier(process)
        if self.deliveries and carrier.taken and self in carrier.taken:
            self.late_staff.check_return(carrier, item)
        returned = self.lent and self._take_back(carrier, item, now)
        if returned or (carrier.visit is None and now == routes.start):
            visit = self._start_at(now)
            self.stock[visit] = not returned and process is not None
            if process and not returned and self.tally.log is not None:
                self.makers[visit] = routes.callers(process)[-1]
        elif self.has_customers and self.is_pool and carrier.visit is None:
            visit = self._start_at(now)
            self.stock[visit] = False
            self.hired.set(self.hired.value + 1, now)
        else:
            self.deliveries += 1
            visit = send_item(carrier, self, item, now)
            if visit.fresh and routes.handovers.items_to_watch:
                routes.handovers.made(item, process)
                routes.forks.put(item, process, self, now)
            if carrier.taken:
                for station, taken in carrier.taken.items():
                    station.passed_on(taken, now)
                carrier.taken = None
        visit.item = item
        self.putting[key] = visit

    def put_directly(self, item: Any) -> None:
        """A subclass took an item in at once, with no event."""
        self.keeps_own_lists = True
        self.offer(None, item)
        self.put_done(None)

    def got_directly(self, item: Any) -> None:
        """A subclass gave an item out at once, with no event."""
        self.keeps_own_lists = True
        event = _Direct(self.env.active_process)
        self.get_asked(event)
        self.get_done(event, item)
        carrier = self.routes.carriers.get(event.proc)
        if carrier and carrier.taken and self in carrier.taken:
            # Its waits make no event either, so the hold would take in idle time.
            self.passed_on(carrier.taken[self], self.routes.now)

    def _take_back(self, carrier: Carrier, item: Any, now: float) -> bool:
        loan = None
        produces = carrier.server and carrier.visit is None
        if not (produces or isinstance(item, INTERCHANGEABLE)):
            loan = next((k for k, v in self.lent.items() if v.item is item), None)
        if loan is None and carrier.visit is not None:
            entity = carrier.visit.entity
            loan = next((k for k in self.lent if k.entity is entity), None)
        if loan is None:
            return False
        self.returns += 1
        self.has_customers |= not carrier.server
        self._end_loan(loan, now)
        if carrier.taken:
            carrier.taken.pop(self, None)
        return True

    def _end_loan(self, loan: Visit, now: float) -> None:
        visit = self.lent.pop(loan)
        self.loans.close(self.loans.open.pop(loan), now)
        if self.tally.open.pop(visit, None):
            self.tally.close(visit, now)

    def put_done(self, event: Any) -> None:
        visit = self.putting.pop(event, None)
        if visit is not None:
            now = self.routes.now
            if now != visit.requested:  # it was blocked
                visit.entity.note_wait(visit.requested, now)
                visit.requested = now
            self.tally.open[visit] = visit
            self.inside.add(visit)

    def get_asked(self, event: Any) -> None:
        if self.inside.size != len(getattr(self.resource, "items", ())):
            self.reconcile()
        self.calls += 1
        self.ever_asked = True
        if self.lent:
            self.notice_withdrawals()
            self.routes.carrier(self.env._active_proc).asked = self
        now = self.getting[event] = self.routes.now
        carrier = self.routes.carriers.get(self.env._active_proc)
        if carrier is None or (last := carrier.visit) is None:
            return
        if carrier.inherited and self.routes.begins_round(carrier, self, now):
            return
        if last.followed and carrier.server and not (carrier.taken or carrier.joined):
            carrier.visit = None  # all that before_taking() would do
        else:
            carrier.before_taking(self, now)

    def get_done(self, event: Any, item: Any) -> None:
        now, routes, process = self.routes.now, self.routes, event.proc
        asked = self.getting.pop(event, routes.start)
        if self.rivals:
            self.rivals.pop(event, None)
        carrier = routes.carriers.get(process) or routes.carrier(process)
        visit = self.inside.take(item) or self._unknown(item)
        visit.start(now)
        if carrier.process is None and process is not None:
            self.lost.append(visit)
        if carrier.visit is None and carrier.first is not self:
            routes.round_starts.add((code_of(process), self))
        if visit.fresh and process not in routes.initial:
            self.late_staff.taken(visit, carrier, asked)
            self.has_goods = self.has_goods or routes.is_customer(carrier)
        if carrier.visit is None and not (self.stock and visit in self.stock):
            # What take() does for a server that begins a round, at half the cost.
            carrier.server, carrier.first, carrier.visit = True, self, visit
            carrier.taken, carrier.took_at = {self: visit}, now
        else:
            self._hand_over(carrier, visit, asked)
        if process in routes.initial:
            self.servers.add(process)
        elif (
            carrier.server and carrier.process and process not in routes.workers.watched
        ):
            routes.workers.took(process, self)

    def _hand_over(self, carrier: Carrier, visit: Visit, asked: float) -> None:
        now, routes = self.routes.now, self.routes
        just_made = self.stock.pop(visit, None)
        if just_made and carrier.server and carrier.seized_early():
            self.inflow[None] += 1
            just_made = None
        if just_made is None:
            if carrier.visit is not None:
                carrier.visit.entity.note_wait(asked, now)
            routes.take(carrier, visit, now)
        else:
            self._lend(carrier, visit, asked, just_made)

    def _lend(
        self, carrier: Carrier, visit: Visit, asked: float, just_made: bool
    ) -> None:
        now, routes = self.routes.now, self.routes
        last = carrier.visit
        if last is not None and carrier.taken and carrier.taken.get(self) is last:
            # One more of the same, which is not a move.
            loan = Visit.at(self, last.entity, asked)
            self.batched += just_made
            if (
                just_made
                and carrier.server
                and not isinstance(visit.item, INTERCHANGEABLE)
            ):
                carrier.join(last)  # but it is a job of its own
                loan.entity, loan.fresh, carrier.visit = routes.new_entity(), True, loan
        elif just_made and last is not None and carrier.server:
            carrier.join(last)  # the first of the parts that it assembles
            joined, parts = carrier.joined, carrier.parts
            carrier.visit = carrier.joined = None
            loan = routes.move(carrier, self, asked)
            carrier.joined, carrier.parts = joined, parts
        else:
            loan = routes.move(carrier, self, asked)
        loan.start(now)
        loan.item = visit.item
        if loan.fresh and visit in self.makers:
            self.first_jobs[loan.entity.number] = self.makers.pop(visit)
        visit.entity, visit.waited_before = loan.entity, loan.waited_before
        self.loans.open[loan], self.lent[loan] = loan, visit
        carrier.note_taken(loan, now)

    def _unknown(self, item: Any) -> Visit:
        """The visit of an item that comes out, but that we never saw go in as it is."""
        visit = self.inside.take_nearest(item)
        if visit is None:
            visit = self._add_stock(item)
            self.inside.remove(visit)
        visit.item = item
        return visit

    def _add_stock(self, item: Any) -> Visit:
        visit = self._start_at(self.routes.now if self.calls else self.routes.start)
        visit.item, self.stock[visit], self.tally.open[visit] = item, False, visit
        self.inside.add(visit)
        return visit

    def cancelled(self, event: Any) -> None:
        now = self.routes.now
        if event in self.getting:
            if not any(rival.triggered for rival in self.rivals.pop(event, ())):
                self.loans.close(self._withdrawn(event), now, RENEGED)
            del self.getting[event]
        elif event in self.putting:
            visit = self.putting.pop(event)
            self.exits += self.stock.pop(visit, None) is None
            visit.entity.note_wait(visit.requested, now)
            visit.requested = now  # it was blocked outside, and never in the queue
            self.tally.close(visit, now, RENEGED)

    def note_rivals(self, event: Any, rivals: list[Any]) -> None:
        if event in self.getting:
            self.rivals[event] = rivals

    def notice_withdrawals(self) -> None:
        queue = self.resource.get_queue if self.getting else ()
        if len(self.getting) > len(queue) and not self.keeps_own_lists:
            present = set(queue)
            if self.is_pool:
                self._note_edit()
            for event in [e for e in self.getting if e not in present]:
                self.cancelled(event)

    def _withdrawn(self, event: Any) -> Visit:
        """The visit of one who gives up. At a pool it is a step of its route."""
        carrier, asked = self.routes.carriers.get(event.proc), self.getting[event]
        if carrier is None or (carrier.visit and carrier.visit.requested > asked):
            return self._taker(event)  # it has moved on already
        borrows = self.lent and not (self.deliveries or carrier.server)
        if not (self.is_pool or borrows):
            return self._taker(event)
        visit = self.routes.move(carrier, self, asked)
        visit.entity.note_wait(asked, self.routes.now)
        return visit

    def uncounted_arrivals(self) -> list[tuple[TracedStation | None, float]]:
        if not self.is_pool:
            # What was there at the start is a backlog of jobs if workers take it.
            is_backlog = 0 < len(self.servers) < self.tally.total and not self.returns
            made = self.batched + sum(new or is_backlog for new in self.stock.values())
            return [(None, self.routes.start)] * made
        found = []
        for event, asked in self.getting.items():
            carrier = self.routes.carriers.get(event.proc)
            last = carrier.visit if carrier else None
            found.append((last.station if last else None, asked))
        return found

    def unmatched_moves(self) -> int:
        if self.is_pool:
            return 0
        blocked = sum(self.stock.get(visit, True) for visit in self.putting.values())
        return blocked - len(self.material())

    def material(self) -> set[int]:
        if self.ever_asked:
            return set()
        return {
            v.entity.number for v in self.inside.visits() if self.stock.get(v) is False
        }

    def _taker(self, event: Any) -> Visit:
        """The visit of a process that has not got its item."""
        carrier = self.routes.carriers.get(event.proc)
        known = carrier.visit if carrier else None
        entity = known.entity if known else self.routes.new_entity()
        return Visit.at(self, entity, self.getting[event])

    def passed_on(self, visit: Visit, now: float) -> None:
        if self.lent and visit in self.lent:
            # A borrower may take several, or leave the giving back to another process.
            carrier = self.routes.carriers.get(self.env.active_process)
            is_done = (
                carrier is not None and carrier.server and visit not in self.handed
            )
            if is_done and not self.returns:
                self._end_loan(visit, now)
            elif not self.returns:
                self._put_down.setdefault(self.lent[visit], now)
        elif self.tally.open.pop(visit, None):
            self.late_staff.out.pop(visit, None)
            self.tally.close(visit, now)

    def finish(self, visit: Visit, now: float) -> None:
        if visit not in self.lent:
            self.passed_on(visit, now)
        elif not self.returns:
            self._end_loan(visit, now)

    def hand_on(self, visit: Visit, arguments: list[Any]) -> None:
        is_own = visit in self.lent and not isinstance(visit.item, INTERCHANGEABLE)
        if is_own and not self.returns and any(a is visit.item for a in arguments):
            self.handed.add(visit)

    def is_stale(self) -> bool:
        resource = self.resource
        has_withdrawals = len(self.getting) > len(resource.get_queue)
        return has_withdrawals or self.inside.size != len(
            getattr(resource, "items", ())
        )

    def reconcile(self) -> None:
        self.notice_withdrawals()
        items = getattr(self.resource, "items", None)
        if self.keeps_own_lists or items is None or len(items) == self.inside.size:
            return
        self._note_edit()
        if self.is_pool:
            gained = len(items) - self.inside.size
            self.hired.set(self.hired.value + gained, self.routes.now)
        unmatched = collections.Counter(map(id, items))
        for visit in reversed(self.inside.visits()):
            unmatched[id(visit.item)] -= 1
            if unmatched[id(visit.item)] < 0:
                self.inside.remove(visit)
                self.exits += self.stock.pop(visit, None) is None
                self.tally.abandon(visit, self.routes.now)
        for item in items:
            if unmatched[id(item)] > 0:
                unmatched[id(item)] -= 1
                self._add_stock(item)

    def final_tally(self, end: float) -> Tally:
        if not self.is_pool:
            tally = self.tally.until(end, self._put_down)
            for job, done in self._put_down.items():
                if job in self.tally.open:
                    tally.close(job, done)
            if self.discipline == "priority":
                with contextlib.suppress(TypeError):  # ties that SimPy never compared
                    queue = sorted(self.inside.visits(), key=lambda visit: visit.item)
                    tally.order = [(v.entity.number, v.requested) for v in queue]
            return tally
        cutoff = self.tally.cutoff
        self.capacity = Level(self.inside.size + len(self.lent), cutoff)
        absent = Level(self.hired.value, cutoff).until(end) - self.hired.until(end)
        self.capacity.area, self.capacity_varies = -absent, bool(absent)
        tally = self.loans.until(end)
        for event in self.getting:
            tally.close(self._taker(event), end, WAITING)
        return tally
