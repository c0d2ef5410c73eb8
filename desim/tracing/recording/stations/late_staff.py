"""Staff who are put in a Store after the start, and so look like jobs at first."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from desim.tracing.recording.tally import Visit

if TYPE_CHECKING:
    from desim.tracing.recording.entities.carrier import Carrier
    from desim.tracing.recording.stations.stores import StoreStation


class LateStaff:
    """Turns a store's deliveries into staff, when a customer first gives one back.

    Attributes:
        out: Each delivered item that a customer has, with that customer, the time at
            which it asked, and its place before.
        put_back: How often any process has put back the very item that it took.
    """

    def __init__(self, store: StoreStation) -> None:
        self._store, self.put_back = store, 0
        self.out: dict[Visit, tuple[Carrier, float, Visit | None]] = {}

    def taken(self, item: Visit, customer: Carrier, asked: float) -> None:
        """A customer is about to get an item that came from outside the model."""
        if item not in self._store.stock and not customer.server:
            self.out[item] = customer, asked, customer.visit

    def check_return(self, carrier: Carrier, item: Any) -> None:
        """A process is about to put an item, which may be one that it took from here."""
        store = self._store
        held = carrier.taken.get(store) if carrier.taken else None
        if held is None or held.item is not item:
            return
        self.put_back += 1
        is_customers = held in self.out or (held in store.lent and not carrier.server)
        if not is_customers or store.deliveries > len(self.out) + store.inside.size:
            return
        idle = [v for v in store.inside.visits() if v.fresh and v not in store.stock]
        if store.deliveries == len(idle) + len(self.out):  # none has been used up
            store.deliveries = 0
            for visit in idle:
                store.inflow[None] -= 1
                store.stock[visit] = False
                self._hire(visit)
            while self.out:
                self._lend(*self.out.popitem())

    @property
    def is_unrecognized(self) -> bool:
        """Whether loops have only borrowed the items, which were recorded as jobs."""
        store = self._store
        items = store.deliveries - self.put_back
        return 0 < 2 * items <= self.put_back and items <= len(store.tally.open)

    def _hire(self, visit: Visit) -> None:
        """Count an item among the staff from the time at which it was put."""
        hired, now = self._store.hired, self._store.routes.now
        hired.set(hired.value + 1, now)
        hired.area += max(0, now - max(visit.requested, self._store.tally.cutoff))

    def _lend(self, item: Visit, taker: tuple[Carrier, float, Visit | None]) -> None:
        """Record as a loan what was recorded as a job's being taken."""
        store, (customer, asked, before) = self._store, taker
        self._hire(item)
        loan = Visit.at(store, (before or item).entity, asked)
        loan.start(item.started or 0.0)
        loan.item, customer.server = item.item, False
        store.loans.open[loan], store.lent[loan] = loan, item
        customer.taken = (customer.taken or {}) | {store: loan}
        if before is not None:
            store.inflow[None] -= 1
            store.inflow[before.station] += 1
            self._reroute(customer, before, loan)
        elif customer.visit is item:
            customer.visit = loan

    def _reroute(self, customer: Carrier, before: Visit, loan: Visit) -> None:
        """The customer went through the store, and the item did not join it."""
        place = customer.visit
        if place is before:
            before.followed = True
            before.holders -= 1
            customer.visit = loan
            (customer.joined or {}).pop(self._store, None)
        elif place is not None and place.tail is before.station:
            place.station.inflow[before.station] -= 1
            place.station.joins -= 1
