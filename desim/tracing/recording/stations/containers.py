"""What is recorded at a Container."""

from __future__ import annotations

import collections
from typing import Any

from desim.tracing.recording.entities.assembly import Advance, send_amount
from desim.tracing.recording.entities.carrier import Carrier
from desim.tracing.recording.entities.loop_syntax import loops_in, only_loops
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.processes import code_of, position_of
from desim.tracing.recording.stations.resources import TracedStation
from desim.tracing.recording.tally import Level, Visit, as_number


class ContainerStation(TracedStation):
    """A Container: a visit is a get, which waits until there is enough."""

    kind = "container"

    def __init__(
        self, resource: Any, routes: RouteTracker, cutoff: float, keep_log: bool
    ) -> None:
        super().__init__(resource, routes, cutoff, keep_log)
        self.gets = self.puts = self.returns = 0
        self.amount_asked = 0.0
        self._amounts: set[float] = set()  # of gets and returns, until two differ
        self._first_amount: float | None = None
        self._amounts_differ = False
        self._is_fed = False  # by anything that was not drawn from here first
        # The rounds that each process began here, when it first did, and their amount.
        self._rounds: collections.Counter[Any] = collections.Counter()
        self._first_round: dict[Any, float] = {}
        self._drawn: dict[Any, float] = collections.defaultdict(float)
        # With the log, the entities of those rounds.
        self._begun: dict[Any, list[int]] = collections.defaultdict(list)

    @property
    def is_lent(self) -> bool:
        """Whether what is taken mostly comes back, as to a semaphore."""
        return self.returns > self.puts

    def servers_lent(self) -> float:
        """How many can borrow from it at once, if all take one amount and bring it back."""
        if len(self._amounts) != 1 or self.puts or not self.returns or not self.level:
            return 0
        return self.level.highest // min(self._amounts)

    def _note_amount(self, event: Any) -> None:
        if len(self._amounts) < 2:
            self._amounts.add(_amount(event))

    def put_asked(self, event: Any) -> None:
        self.reconcile()
        now, carrier = self.routes.now, self.routes.carrier(self.env._active_proc)
        loan = self._loan(carrier)
        if loan is not None:
            self.returns += 1
            self._note_amount(event)
            self.tally.close(self.tally.open.pop(loan), now)
            return
        self.puts += 1
        last, carrier.advance = carrier.visit, None
        if last is None or last.entity.function is not self:
            self._is_fed = True
        elif last.station is not self or carrier.inherited:
            self.unknown_hold = True  # a worker drew it for another, who gives it back
        if carrier.server and not carrier.joined and (last is None or _is_tool(last)):
            carrier.advance = Advance(self, _amount(event), last)
        send_amount(carrier, self, _amount(event), now)
        for station, visit in (carrier.taken or {}).items():
            station.passed_on(visit, now)

    def _loan(self, carrier: Carrier) -> Visit | None:
        visit = carrier.taken.get(self) if carrier.taken else None
        if visit is None or visit not in self.tally.open:
            return None
        del carrier.taken[self]  # type: ignore[union-attr]
        return visit

    def put_done(self, event: Any) -> None:
        self._note_level()
        carrier = self.routes.carriers.get(event.proc)
        if carrier is not None and carrier.advance is not None:
            carrier.advance.time = self.routes.now

    def get_asked(self, event: Any) -> None:
        self.reconcile()
        routes, process, amount = self.routes, self.env._active_proc, _amount(event)
        now, carrier = routes.now, routes.carrier(process)
        self.gets += 1
        self._note_amount(event)
        self.amount_asked += amount
        self._first_amount = self._first_amount or amount
        self._amounts_differ |= amount != self._first_amount
        self._match_advance(carrier, event)
        if not carrier.server and carrier.visit and carrier.visit.station is self:
            self._note_late_worker(carrier, carrier.visit)
        carrier.before_taking(self, now)
        last = carrier.visit
        if carrier.server and last is not None and last.station.kind != "resource":
            carrier.join(last)  # another ingredient of the same job
            last = carrier.visit = None
        if carrier.server and last is None:
            visit = carrier.visit = self._start_at(now)
            visit.entity.function = self
            carrier.first = carrier.first or self
            drawer = process if process in routes.initial else None
            self._rounds[drawer] += 1
            self._first_round.setdefault(drawer, now)
            self._drawn[drawer] += amount
            if self.tally.log is not None:
                self._begun[drawer].append(visit.entity.number)
        else:
            visit, self._is_fed = routes.move(carrier, self, now), True
            if visit.tail is None or visit.tail.kind != "container":
                self.units[visit.tail] += amount
        visit.item = amount
        self.tally.open[event] = visit

    def _note_late_worker(self, carrier: Carrier, last: Visit) -> None:
        """One that starts later, and does nothing but draw again and again, is a worker."""
        is_returned = not (carrier.inherited or last in self.tally.open)
        if is_returned or not only_loops(code_of(carrier.process)):
            return
        if carrier.inherited:
            carrier.next_round(self.routes.now)
        elif self.tally.log is not None:
            self._begun[None].append(last.entity.number)
        carrier.server, carrier.inherited = True, False

    def _match_advance(self, carrier: Carrier, get: Any) -> None:
        """A get of what the worker has just put elsewhere comes first on the route."""
        advance, carrier.advance = carrier.advance, None
        if advance is None or advance.container is self:
            return
        now = self.routes.now
        is_next = advance.place is carrier.visit and advance.time in (None, now)
        # A customer may also leave one thing and take another, but it does not loop.
        if is_next and (advance.amount == _amount(get) or _is_in_loop(carrier)):
            advance.withdraw()
            carrier.next_round(now)
            carrier.advance, advance.get = advance, get

    def get_done(self, event: Any, value: Any) -> None:
        self._note_level()
        visit = self.tally.open.pop(event, None)
        if visit is not None:
            now, carrier = self.routes.now, self.routes.carrier(event.proc)
            visit.start(now)
            self.tally.open[visit] = visit
            carrier.note_taken(visit, now)
            if (advance := carrier.advance) is not None and advance.get is event:
                carrier.advance = None
                send_amount(carrier, advance.container, advance.amount, now)
                carrier.next_round(now)

    def passed_on(self, visit: Visit, now: float) -> None:
        if self.tally.open.pop(visit, None):
            self.tally.close(visit, now)

    def is_stale(self) -> bool:
        return self.level is None or self.level.value != getattr(
            self.resource, "_level", 0
        )

    def reconcile(self) -> None:
        if self.is_stale():
            self._note_edit()
            self._note_level()

    def _note_level(self) -> None:
        level = as_number(getattr(self.resource, "_level", 0))
        if self.level is None:
            self.level = Level(level, self.tally.cutoff)
        self.level.set(level, self.routes.now)

    def uncounted_arrivals(self) -> list[tuple[TracedStation | None, float]]:
        start, drawers = self.routes.start, self._from_source()
        return [
            (None, self._first_round[p] if self._rounds[p] == 1 else start)
            for p in drawers
            for _ in range(self._rounds[p])
        ]

    def flow_units(self) -> dict[TracedStation | None, float]:
        if self.is_lent:
            return {}
        units = dict(self.units)
        if drawers := self._from_source():
            units[None] = units.get(None, 0) + sum(self._drawn[p] for p in drawers)
        return units

    def departures(self) -> tuple[float, int | None]:
        if self.is_lent or not self._amounts_differ:
            return 1 if self.is_lent else self._first_amount or 1, None
        places = {carrier.visit for carrier in self.routes.carriers.values()}
        here = [v.item for v in places if v and v.station is self and not v.followed]
        moves = self.gets - len(here)
        return (self.amount_asked - sum(here)) / max(moves, 1), moves

    def worker_rounds(self) -> set[int]:
        """The entities that began as a worker drew from here, if the log is kept."""
        workers = self._begun.keys() - set(self._customers())
        return {number for worker in workers for number in self._begun[worker]}

    def _from_source(self) -> list[Any]:
        """Those whose rounds count as inflow. A worker's do if nothing else feeds it."""
        customers = self._customers()
        return customers if customers or self._is_fed else list(self._rounds)

    def _customers(self) -> list[Any]:
        """The processes that were there from the start, and came only once."""
        once = [p for p, count in self._rounds.items() if count == 1 and p is not None]
        once = [p for p in once if p not in self.routes.producers]
        functions = {code_of(p) for p in once if p.triggered}
        functions |= {code for code, _ in self.routes.entries}
        return [p for p in once if code_of(p) in functions]


def _is_tool(visit: Visit) -> bool:
    """Whether a place is a loop's at a Resource, from which nothing has gone on."""
    is_loop = visit.entity.loop is not None
    return is_loop and visit.station.kind == "resource" and not visit.followed


def _is_in_loop(carrier: Carrier) -> bool:
    position = position_of([carrier.process]) if carrier.process else ()
    return any(line in each.lines for code, line in position for each in loops_in(code))


def _amount(event: Any) -> float:
    return as_number(getattr(event, "amount", 1))
