"""Following entities from station to station, through processes and stores.

SimPy has no entities, only processes. Here a process *carries* a place on a route:
its last visit. A new process starts from its parent's place and hands its own back to
a process that waits for it. An item takes a place into a store, and whoever gets the
item takes the place over. A place that all have let go of, and none has moved on from,
is an exit.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.tracing.recording.entities.arrivals import EntityOrigins
from desim.tracing.recording.entities.assembly import hand_out
from desim.tracing.recording.entities.carrier import Carrier
from desim.tracing.recording.entities.downtime import Downtime
from desim.tracing.recording.entities.early_forks import EarlyForks
from desim.tracing.recording.entities.feeds import Feeds
from desim.tracing.recording.entities.handovers import Handovers
from desim.tracing.recording.entities.loops import Loop, Loops
from desim.tracing.recording.entities.rework import Rework
from desim.tracing.recording.entities.stages import TIMED, Stages
from desim.tracing.recording.entities.turns import TurnWatch
from desim.tracing.recording.processes import (
    arguments_of,
    code_of,
    position_of,
    scheduled_processes,
    waiting_for,
)
from desim.tracing.recording.tally import Entity, Visit
from desim.tracing.recording.workers.shares import Workers

if TYPE_CHECKING:
    import simpy
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation

MAX_NESTING = 50  # of processes that wait for one another
WATCHED = 16  # entities of each function, for handovers and for loops of customers


class RouteTracker:
    """The routes of the entities of one Environment.

    Attributes:
        initial: The processes that are there from the start, as servers are.
        spawners, producers: Those of them that have started a process, or put anything.
        helpers: The functions that those producers have started.
        begun: How many entities the processes of each function have begun.
        entries: Each function and station with which an entity has begun.
        round_starts: Each function and store with which a round of work has begun.
        fetchers: The resources that a server takes before it fetches its job.
        batched: The entities after which a worker at once asked for more; with the log.
        arrivals: Where the entities came from; kept only with the log.
    """

    def __init__(
        self,
        env: simpy.Environment,
        warm_up: float,
        keep_log: bool,
        closers: Collection[str] | None,
        *,
        splits_turns: bool,
    ) -> None:
        self.env = env
        self.start = self.last_arrival = self.now
        self.carriers: dict[Process | None, Carrier] = {}
        self.initial: set[Process] = set(scheduled_processes(env))
        self.spawners: set[Process | None] = set()
        self.producers: set[Process | None] = set()
        self.begun: dict[Any, int] = {}
        self.helpers: set[Any] = set()
        self.entries: set[tuple[Any, TracedStation]] = set()
        self.round_starts: set[tuple[Any, TracedStation]] = set()
        self.fetchers: set[TracedStation] = set()
        self.arrivals = EntityOrigins(self.start) if keep_log else None
        self.downtime = Downtime(closers)
        self.workers = Workers(self, self.start + warm_up)
        self.numbered, self._rework, self.turns = 0, Rework(), TurnWatch()
        self.handovers, self.loops = Handovers(), Loops(splits_turns=splits_turns)
        self.forks, self.stages = EarlyForks(self.loops), Stages()
        self.feeds = Feeds(self)
        self.batched: set[int] = set()
        for process in self.initial:
            self.loops.spawned(process, None)
            self.workers.watch(process)
        self._on_end = self._ended

    @property
    def now(self) -> float:
        """The time. SimPy's is an array once a delay has been an array of one value."""
        now: Any = self.env._now
        return now.item() if type(now) is np.ndarray else now

    def carrier(self, process: Process | None) -> Carrier:
        """A process's carrier. Code outside any process gets a new one each time."""
        carrier = self.carriers.get(process)
        if carrier is None:
            if process is None or process.callbacks is None:
                return Carrier(None, False)
            carrier = Carrier(process, process in self.initial)
            self.carriers[process] = carrier
            process.callbacks.insert(0, self._on_end)
        return carrier

    def place_of(self, process: Process | None) -> Visit | None:
        """The place that a process carries, if any."""
        carrier = self.carriers.get(process)
        return None if carrier is None else carrier.visit

    def callers(self, process: Process, most: int = MAX_NESTING) -> list[Process]:
        """A process, the one that waits for it to end, the one that waits for that..."""
        chain, carriers = [process], self.carriers
        while len(process.callbacks or ()) > (process in carriers):
            caller = next(waiting_for(process.callbacks, carriers), None)
            if caller is None or len(chain) >= most:
                break
            chain.append(process := caller)
        return chain

    def spawned(self, child: Process, parent: Process | None) -> None:
        """Note a new process, which starts from its parent's place."""
        now, carrier = self.now, self.carriers.get(parent)
        if self.arrivals is not None:
            self.arrivals.spawned(child, parent, now)
        if parent in self.initial:
            self.spawners.add(parent)
            if parent in self.producers:
                self.helpers.add(code_of(child))
        if carrier is not None and carrier.visit is not None:
            own = self.carrier(child)
            for station, taken in carrier.taken.items() if carrier.taken else ():
                station.hand_on(taken, arguments_of(child))
            if not (carrier.parts and hand_out(carrier, own, arguments_of(child))):
                own.visit = carrier.visit
                carrier.visit.holders += 1
            own.inherited = True
            if self.arrivals is not None and parent is not None:
                self.arrivals.mark_entity(parent)
            if parent is not None and code_of(child) is code_of(parent):
                self._rework.started(child, parent)
            return
        if now == self.start:
            self.initial.add(child)
            self.workers.watch(child)
        else:
            self.stages.spawned(child, now)
        if parent is not None:
            self.forks.spawned(child, parent)
            self.feeds.made(parent, child)
            if code_of(child) not in self._rework.sampled:
                self._rework.arrived(child, now)

    def move(self, carrier: Carrier, station: TracedStation, now: float) -> Visit:
        """Take a process to a station."""
        if carrier.sent is not None:
            carrier.follow_sent()
        is_successor = carrier.inherited and self._leave_predecessor(carrier, station)
        if carrier.visit is not None and (loop := carrier.visit.entity.loop):
            self._end_turn(carrier, loop, station)
        last, carrier.inherited = carrier.visit, False
        if carrier.server:
            if last and station is carrier.first and (last.followed or carrier.taken):
                carrier.next_round(now)
                last = None
            if last is None:
                carrier.first = station
        visit = carrier.visit = self._next_visit(carrier, station, now)
        if last is not None:
            last.holders -= 1
            if (turns := last.entity.turns) and carrier.process and not carrier.taken:
                turns.note(station, self.callers(carrier.process))
        elif carrier.process is not None:
            self._begin(visit, carrier.process, now)
            station.note_newcomer(now, is_successor)
        entity = visit.entity
        if (
            (entity.turns or entity.loop)
            and station.looks_for_polls
            and carrier.process
        ):
            station.look_for_polls(position_of(self.callers(carrier.process)))
        if entity.closer is not None:
            entity.closer.inflow[station, visit.tail] += 1
        return visit

    def send(self, carrier: Carrier, station: TracedStation, now: float) -> Visit:
        """Put what a process carries into a store or a container."""
        process, visit = carrier.process, self._next_visit(carrier, station, now)
        if process in self.initial:
            self.producers.add(process)
        if visit.entity.closer is not None:
            visit.entity.closer.possible = False
        if visit.fresh and process and station.kind == "store":
            root = self.callers(process)[-1]
            if self.arrivals:
                self.arrivals.produced(visit.entity.number, root, now)
            visit.entity.ends = self._began(root, station, now)
            if root is process and not self.loops.has_loop(process):
                carrier.sent = visit
        return visit

    def new_entity(self) -> Entity:
        """The next entity."""
        entity = Entity()
        entity.number, entity.waited = self.numbered, 0.0
        entity.waited_until = self.start
        entity.function = entity.closer = entity.loop = entity.turns = None
        entity.ends = None
        self.numbered += 1
        return entity

    def _next_visit(
        self, carrier: Carrier, station: TracedStation, now: float
    ) -> Visit:
        """Make the next visit of what a process carries, and count the edge to it."""
        last = carrier.visit
        visit = Visit()
        visit.station, visit.requested, visit.started = station, now, None
        visit.holders, visit.followed, visit.fresh = 1, False, last is None
        if last is None:
            visit.entity, visit.tail = self.new_entity(), None
            if now > self.last_arrival:  # a pool tells of an arrival after its wait
                self.last_arrival = now
        else:
            visit.entity, visit.tail = last.entity, last.station
            if last.followed:
                last.station.splits += 1
            last.followed = True
        station.inflow[visit.tail] += 1
        if carrier.joined:
            for tail, count in carrier.joined.items():
                station.inflow[tail] += count
                station.joins += count
        if carrier.parts and station.kind == "resource":
            carrier.batch = carrier.parts
        carrier.joined = carrier.parts = None
        return visit

    def _begin(self, visit: Visit, process: Process, now: float) -> None:
        """Note what kind of entity a process has become, at its first station."""
        entity, chain = visit.entity, self.callers(process)
        root = chain[-1]
        code = entity.function = code_of(process)
        kind = code if root is process else code_of(root)
        count = self.begun[kind] = self.begun.get(kind, 0) + 1
        is_initial = root in self.initial
        entity.closer = self.downtime.closer_of(kind, root, is_initial)
        if is_initial or root is not process or code not in self.loops.passing:
            entity.loop = self.loops.loop_of(root, is_initial=is_initial)
        if entity.loop is not None:
            if entity.closer is not None and entity.loop.syntax.is_endless:
                entity.closer.is_endless = True
            entity.loop.begin(entity, visit.station, chain)
        self.entries.add((code, visit.station))
        if count <= TIMED and (entity.loop is None or entity.loop.identity):
            entity.ends = self._began(root, visit.station, now)
        if count <= WATCHED:
            self.handovers.began(root, count)
            if entity.closer is None or not entity.closer.loops:
                self.forks.began(chain, visit.station)
            self.turns.began(entity, visit.station, chain, is_initial=is_initial)
        if self.arrivals is not None:
            self.arrivals.visited(entity.number, root, now)
            if entity.loop is not None:
                entity.loop.numbers.append(entity.number)

    def _began(
        self, process: Process, station: TracedStation, now: float
    ) -> list[float] | None:
        """Note what may be a later stage of an entity. Gives the list for its end."""
        self.feeds.made(process, process)
        return self.stages.began(process, station, now)

    def _end_turn(self, carrier: Carrier, loop: Loop, station: TracedStation) -> None:
        """Drop a loop's place if this request begins a turn that is a new entity."""
        chain = self.callers(carrier.process) if carrier.process else []
        if loop.process not in chain:  # the entity has gone on without it
            return
        carriers = [self.carrier(process) for process in chain]
        has_taken = any(each.taken or each.joined for each in carriers)
        if loop.is_new_turn(station, chain, has_taken=has_taken):
            self.let_go(chain)
        elif station is loop.first and station.kind == "resource" and not loop.identity:
            self._began(loop.process, station, self.now)  # it may serve a list

    def _leave_predecessor(self, carrier: Carrier, station: TracedStation) -> bool:
        """Drop an inherited place if the process begins as that entity began.

        It is then the entity's successor, unless the entity waits for it to end, or
        has started it on itself again.
        """
        last, process = carrier.visit, carrier.process
        if (
            last is None
            or process is None
            or last.entity.function is not code_of(process)
        ):
            return False
        if process in self._rework.restarts:
            self._rework.restarts.remove(process)
            return False
        if (last.entity.function, station) not in self.entries:
            return False
        chain = self.callers(process)
        if not all(self.carrier(each).inherited for each in chain):
            return False
        self.let_go(chain)
        return True

    def begins_round(self, carrier: Carrier, store: TracedStation, now: float) -> bool:
        """Drop an inherited place if a worker has started this process for its next job."""
        last, process = carrier.visit, carrier.process
        if not (last and process and (code_of(process), store) in self.round_starts):
            return False
        chain = self.callers(process)
        is_used = (
            last.followed or last.station is not store or now > (last.started or 0)
        )
        if not (is_used and len(chain) > 1 and chain[-1] in self.workers.watched):
            return False
        self.let_go(chain)
        return True

    def let_go(self, chain: list[Process]) -> None:
        """End the entity that a process, and those that wait for it, carry."""
        for carrier in map(self.carrier, chain):
            carrier.inherited = False
            carrier.next_round(self.now)

    def take(self, carrier: Carrier, item: Visit, now: float) -> None:
        """Give a process the place of an item that it got."""
        last, carrier.inherited = carrier.visit, False
        if last is not None and (loop := last.entity.loop):
            loop.has_taken = True
            # A process that a worker starts for one turn is a worker too.
            carrier.server |= not loop.identity and carrier.seized_early()
        if last is None:
            carrier.server, carrier.first, carrier.visit = True, item.station, item
        elif not carrier.server:  # a customer uses the item up
            carrier.join(item)
        elif carrier.seized_early():
            self.fetchers.add(last.station)
            last.station.inflow[None] -= 1
            last.station.inflow[item.station] += 1
            if last.entity.closer is not None:
                last.entity.closer.possible = False
            item.entity.loop = last.entity.loop
            last.entity, last.fresh, item.followed = item.entity, False, True
            last.waited_before = item.entity.waited - (now - (last.started or 0.0))
        else:
            carrier.join(last)
            carrier.visit = item
            if self.arrivals is not None and last.station is item.station:
                self.batched.add(last.entity.number)
        carrier.note_taken(item, now)

    def is_customer(self, carrier: Carrier) -> bool:
        """Whether a process that takes an item passes through, and is no worker."""
        root = self.callers(carrier.process)[-1] if carrier.process else None
        if root is None or root in self.initial:
            return False
        is_worker = self.loops.has_loop(root) or code_of(root) in self.helpers
        return (carrier.visit is not None and not carrier.server) or not is_worker

    def idle_visits(self) -> list[Visit]:
        """Requests by servers that have yet to fetch a job, so are no entity's."""
        early = filter(Carrier.seized_early, self.carriers.values())
        visits = {c.visit for c in early if c.server and c.visit}
        return [v for v in visits if v.station in self.fetchers and not v.followed]

    def _ended(self, process: Process) -> None:
        if asked := self.carriers[process].asked:
            asked.notice_withdrawals()
        if process in self.handovers.watched:
            self.handovers.ended(process)
        carrier = self.carriers.pop(process)
        last = carrier.visit
        if last is not None:
            if last.started is None:  # it may have taken itself out of the queue
                last.station.reconcile()
            if len(carrier.waiters) > 1:
                for parent in waiting_for(carrier.waiters, self.carriers):
                    self.carrier(parent).take_back(carrier, last, self.now)
        carrier.next_round(self.now)

    def detach(self) -> None:
        """Take our callbacks off the processes that are still alive."""
        self.workers.detach()
        for carrier in self.carriers.values():
            if self._on_end in carrier.waiters:
                carrier.waiters.remove(self._on_end)

    def settle(self) -> None:
        """End the processes that finished just as the run stopped, and finished turns."""
        self.workers.settle()
        for process in [p for p in self.carriers if p is not None and p.triggered]:
            waiters = self.carriers[process].waiters
            self._ended(process)
            waiters.remove(self._on_end)
        for taker, carrier in self.carriers.items():
            store = carrier.visit.station if carrier.visit else None
            is_idle = store and store.kind == "store" and not store.tally.hold
            only_takes = carrier.joined and taker not in self.producers | self.spawners
            if is_idle and only_takes and carrier.server and taker in self.initial:
                carrier.next_round(self.now)  # it is a sink, and collects no batch
        for process in self.loops.between_turns():
            carrier = self.carrier(process)
            if not carrier.taken:
                carrier.next_round(self.now)
