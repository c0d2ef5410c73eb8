"""What is recorded at a Store, which is a queue of items or a pool of servers."""

from __future__ import annotations

import collections
from typing import Any

from desim.tracing.journeys import Carrier, Journeys
from desim.tracing.stations import Station
from desim.tracing.tally import RENEGED, WAITING, Level, Tally, Visit

_INTERCHANGEABLE = (int, float, str, bytes, type(None))


class StoreStation(Station):
    """A Store. Which of two things it is shows only in use, so both are recorded.

    As a *queue*, a visit is an item's: it waits from its put to its get, and is held
    until the taker passes it on. As a *pool*, whose items are there from the start and
    are given back, a visit is the taker's: it waits for an item and holds it.
    """

    kind = "store"

    def __init__(
        self, resource: Any, journeys: Journeys, cutoff: float, keep_log: bool
    ) -> None:
        super().__init__(resource, journeys, cutoff, keep_log)
        self.loans = Tally(cutoff, keep_log)
        self.inside: dict[Visit, Any] = {}  # oldest first
        self.by_item: dict[int, collections.deque[Visit]] = {}
        self.stock: dict[Visit, bool] = {}  # true if a process has just made the item
        self.lent: dict[Visit, tuple[Any, Visit]] = {}  # loan: item, its own visit
        self.putting: dict[Any, tuple[Visit, Any]] = {}
        self.getting: dict[Any, float] = {}
        self.returns = self.deliveries = self.calls = 0
        self.ever_asked = False
        self.keeps_own_lists = False  # its put and get bypass SimPy's events

    @property
    def is_pool(self) -> bool:
        """Whether items mostly come back, and are not delivered."""
        return self.returns > self.deliveries

    def put_asked(self, event: Any) -> None:
        self._check_count()
        self.offer(event, getattr(event, "item", None))

    def offer(self, key: Any, item: Any) -> None:
        """The active process starts to put an item."""
        self.calls += 1
        now, journeys, process = self.env.now, self.journeys, self.env.active_process
        carrier = journeys.carrier(process)
        returned = bool(self.lent) and self._take_back(carrier, item, now)
        if returned or (carrier.visit is None and now == journeys.start):
            visit = self._start_at(now)
            self.stock[visit] = not returned and process is not None
        else:
            self.deliveries += 1
            self._drop_rejects(carrier, item)
            visit = journeys.send(carrier, self, now)
            for station, taken in (carrier.taken or {}).items():
                station.passed_on(taken, now)
        self.putting[key] = visit, item

    def put_directly(self, item: Any) -> None:
        """A subclass took an item in at once, with no event."""
        self.keeps_own_lists = True
        self.offer(None, item)
        self.put_done(None)

    def got_directly(self, item: Any) -> None:
        """A subclass gave an item out at once, with no event."""
        self.keeps_own_lists = True
        self.get_asked(None)
        self.hand_over(None, self.env.active_process, item)

    def _take_back(self, carrier: Carrier, item: Any, now: float) -> bool:
        loan = None
        if not isinstance(item, _INTERCHANGEABLE):
            loan = next((k for k, v in self.lent.items() if v[0] is item), None)
        if loan is None and carrier.visit is not None:
            entity = carrier.visit.entity
            loan = next((k for k in self.lent if k.entity is entity), None)
        if loan is None:
            return False
        self.returns += 1
        self._end_loan(loan, now)
        if carrier.taken:
            carrier.taken.pop(self, None)
        return True

    def _end_loan(self, loan: Visit, now: float) -> None:
        _, visit = self.lent.pop(loan)
        self.loans.close(self.loans.open.pop(loan), now)
        if self.tally.open.pop(visit, None):
            self.tally.close(visit, now)

    @staticmethod
    def _drop_rejects(carrier: Carrier, item: Any) -> None:
        """Items skipped on the way to one that is passed on as it is were no batch."""
        if carrier.joined and carrier.visit and carrier.item == id(item):
            station = carrier.visit.station
            if not isinstance(item, _INTERCHANGEABLE):
                station.exits += carrier.joined.pop(station, 0)

    def put_done(self, event: Any) -> None:
        if event in self.putting:
            visit, item = self.putting.pop(event)
            visit.entity.waited += self.env.now - visit.requested  # it was blocked
            visit.requested = self.env.now
            self._place(visit, item)

    def _place(self, visit: Visit, item: Any) -> None:
        self.tally.open[visit] = visit
        self.inside[visit] = item
        self.by_item.setdefault(id(item), collections.deque()).append(visit)

    def _remove(self, visit: Visit) -> None:
        key = id(self.inside.pop(visit))
        self.by_item[key].remove(visit)
        if not self.by_item[key]:
            del self.by_item[key]

    def get_asked(self, event: Any) -> None:
        self._check_count()
        self.calls += 1
        self.ever_asked = True
        now = self.getting[event] = self.env.now
        carrier = self.journeys.carrier(self.env.active_process)
        self.journeys.before_taking(carrier, self, now)

    def get_done(self, event: Any, value: Any) -> None:
        self.hand_over(event, event.proc, value)

    def hand_over(self, key: Any, process: Any, item: Any) -> None:
        """A process gets an item."""
        now, journeys = self.env.now, self.journeys
        asked = self.getting.pop(key, journeys.start)
        carrier, visit = journeys.carrier(process), self._find(item)
        self._remove(visit)
        visit.start(now)
        just_made = self.stock.pop(visit, None)
        if just_made and carrier.server and journeys.seized_early(carrier):
            self.inflow[None] += 1
            just_made = None
        if just_made is None:
            if carrier.visit is not None:
                carrier.visit.entity.waited += now - asked
            journeys.take(carrier, visit, now)
        else:
            self._lend(carrier, visit, item, asked, just_made)
        carrier.item = id(item)
        if process in journeys.standing:
            self.servers.add(id(process))

    def _lend(
        self, carrier: Carrier, visit: Visit, item: Any, asked: float, just_made: bool
    ) -> None:
        now, journeys = self.env.now, self.journeys
        last = carrier.visit
        if last is not None and carrier.taken and carrier.taken.get(self) is last:
            loan = Visit(self, asked)  # one more of the same, which is not a move
            loan.entity = last.entity
        elif just_made and last is not None and carrier.server:
            journeys.join(carrier, last)  # the first of the parts that it assembles
            carrier.visit, joined, carrier.joined = None, carrier.joined, None
            loan = journeys.move(carrier, self, asked)
            carrier.joined = joined
        else:
            loan = journeys.move(carrier, self, asked)
        loan.start(now)
        visit.entity, visit.waited_before = loan.entity, loan.waited_before
        self.loans.open[loan], self.lent[loan] = loan, (item, visit)
        journeys.note_taken(carrier, loan, now)

    def _find(self, item: Any) -> Visit:
        if id(item) in self.by_item:
            return self.by_item[id(item)][0]
        for visit, parcel in self.inside.items():  # put as (tag, item), got unpacked
            if isinstance(parcel, tuple | list) and any(p is item for p in parcel):
                return visit
        if not self.inside:
            self._add_stock(item)
        return next(iter(self.inside))

    def _add_stock(self, item: Any) -> None:
        visit = self._start_at(self.env.now if self.calls else self.journeys.start)
        self.stock[visit] = False
        self._place(visit, item)

    def cancelled(self, event: Any) -> None:
        now = self.env.now
        if event in self.getting:
            self.loans.close(self._taker(event), now, RENEGED)
            del self.getting[event]
        elif event in self.putting:
            visit, _ = self.putting.pop(event)
            self.exits += self.stock.pop(visit, None) is None
            self.tally.close(visit, now, RENEGED)

    def _taker(self, event: Any) -> Visit:
        """The visit of a process that has not got its item."""
        visit = Visit(self, self.getting[event])
        carrier = self.journeys.carriers.get(event.proc)
        known = carrier.visit if carrier else None
        visit.entity = known.entity if known else self.journeys.new_entity()
        return visit

    def passed_on(self, visit: Visit, now: float) -> None:
        if visit in self.lent:
            # A borrower may take several, or leave the giving back to another process.
            carrier = self.journeys.carriers.get(self.env.active_process)
            if not self.returns and carrier is not None and carrier.server:
                self._end_loan(visit, now)
        elif self.tally.open.pop(visit, None):
            self.tally.close(visit, now)

    def _check_count(self) -> None:
        if len(self.inside) != len(getattr(self.resource, "items", self.inside)):
            self.reconcile()

    def reconcile(self) -> None:
        items = getattr(self.resource, "items", self.inside)
        if self.keeps_own_lists or len(items) == len(self.inside):
            return
        unmatched = collections.Counter(map(id, items))
        for visit, item in reversed(list(self.inside.items())):
            unmatched[id(item)] -= 1
            if unmatched[id(item)] < 0:
                self._remove(visit)
                self.exits += self.stock.pop(visit, None) is None
                self.tally.abandon(visit, self.env.now)
        for item in items:
            if unmatched[id(item)] > 0:
                unmatched[id(item)] -= 1
                self._add_stock(item)

    def final_tally(self, end: float) -> Tally:
        if not self.is_pool:
            return self.tally.until(end)
        self.capacity = Level(len(self.inside) + len(self.lent), self.tally.cutoff)
        tally = self.loans.until(end)
        for event in self.getting:
            tally.close(self._taker(event), end, WAITING)
        return tally
