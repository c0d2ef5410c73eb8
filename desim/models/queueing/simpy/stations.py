"""A station as a SimPy resource: its queue, shifts, pre-emption and breakdowns."""

from __future__ import annotations

import bisect
import collections
import dataclasses
import itertools
import math
from collections.abc import Callable, Generator, Iterator
from typing import Any

import simpy
from simpy.resources.resource import Request

from desim.core.streams import Streams
from desim.inputs.adapters import durations
from desim.inputs.clock import Alarm, delay_until
from desim.inputs.schedules import Schedule, pieces
from desim.models.queueing import results, routes
from desim.models.queueing.plan import (
    FAIL,
    FINISH,
    RENEGE,
    REPAIR,
    SHIFT,
    UNBLOCK,
    Plan,
)

Process = Generator[simpy.Event, Any, Any]


def alarm(env: simpy.Environment, delay: float, phase: int, number: int) -> Alarm:
    """A timeout that follows SimPy's own events, in the order of the plan's phases."""
    return Alarm(env, delay, 2 + (phase << 40) + number)


@dataclasses.dataclass(slots=True, eq=False)
class ActiveCustomer:
    """A customer in the network, and the state of their present visit."""

    number: int
    kind: int
    entered: float
    station: Any = None
    requested: float = math.nan
    started: float = math.nan
    ended: float = math.nan
    due: float = math.nan
    work: float | None = None  # the service still needed, if it is known
    rank: tuple[int, int] = (0, 0)
    request: Any = None  # their request for a server
    timer: Any = None  # the end of their patience, or of their service
    signal: Any = None  # what their process waits for


class ServiceRequest(Request):
    """A customer's request for a server."""

    def __init__(self, station: StationResource, customer: ActiveCustomer) -> None:
        self.customer, customer.request = customer, self
        super().__init__(station)


class RequestQueue(collections.deque[ServiceRequest]):
    """Requests in the order that they will be served."""

    def append(self, request: ServiceRequest) -> None:
        if self and request.customer.rank < self[-1].customer.rank:
            bisect.insort(self, request, key=lambda other: other.customer.rank)
        else:
            super().append(request)


class StationResource(simpy.Resource):
    """One station of a plan in one run."""

    PutQueue = RequestQueue
    users: list[Any]
    queue: Any

    def __init__(
        self, env: simpy.Environment, streams: Streams, plan: Plan, index: int
    ) -> None:
        self.env, self.streams, self.plan, self.index = env, streams, plan, index
        self.node = node = plan.nodes[index]
        self.name = str(node.name)
        super().__init__(env, node.most_servers)  # type: ignore[arg-type]
        self.on_shift, self.down, self.blocked = node.most_servers, False, 0
        self.outside: collections.deque[ActiveCustomer] = (
            collections.deque()
        )  # blocked by us
        self._calling, self._tickets = False, itertools.count()
        self._draws: dict[tuple[str, int], Iterator[float]] = {}
        self.reset()
        if isinstance(node.servers, Schedule):
            self.on_shift = node.servers.values[0]
            env.process(self._follow_shifts(node.servers))
        if node.breakdowns:
            env.process(self._break_down(*node.breakdowns))

    @property
    def working(self) -> float:
        """The servers who are on shift and not broken."""
        return 0 if self.down else self.on_shift

    @property
    def has_room(self) -> bool:
        """Whether a newcomer would find a server or a place to wait."""
        return self.count < self.working or len(self.queue) < self.node.room

    def admit(self, customer: ActiveCustomer, waited: float = 0.0) -> None:
        """Queue a customer. Their signal tells if they were served, or gave up."""
        self.tally()
        ticket = next(self._tickets) * (-1 if self.node.lifo else 1)
        customer.station, customer.rank = (
            self,
            (self.plan.levels[customer.kind], ticket),
        )
        customer.requested, customer.signal = self.env.now - waited, self.env.event()
        customer.started = customer.ended = math.nan
        if self.count >= self.working and self.node.steps[customer.kind].patience:
            patience = self._draw("patience", customer.kind)
            self._set_timer(customer, patience, RENEGE, self._give_up)
        ServiceRequest(self, customer)

    def vacate(self, customer: ActiveCustomer) -> None:
        """Free a customer's server for the next in line."""
        self.tally()
        self.release(customer.request)
        self._trigger_put(None)

    def count_wait(self, customer: ActiveCustomer, end: float) -> None:
        """Tally a wait that ends at ``end``, unless the customer came in the warm-up."""
        if customer.entered >= self.plan.first_entry:
            self.steps[customer.kind][results.STARTED] += 1
            self.steps[customer.kind][results.WAIT] += end - customer.requested

    def reset(self) -> None:
        """Forget what has been tallied."""
        self.since, self.areas = self.env.now, [0.0] * (results.DOWN + 1)
        self.steps = [[0.0] * (results.RENEGED + 1) for _ in self.plan.classes]

    def tally(self) -> None:
        """Add the time since the last change. Call it before each change."""
        span, self.since = self.env.now - self.since, self.env.now
        if span:
            self.areas[results.QUEUE] += span * len(self.queue)
            self.areas[results.OCCUPIED] += span * self.count
            self.areas[results.BLOCKED] += span * self.blocked
            self.areas[results.OVERTIME] += span * max(self.count - self.on_shift, 0)
            if self.down:
                self.areas[results.STALLED] += span * (self.count - self.blocked)
                self.areas[results.DOWN] += span

    def stream(self, purpose: str, kind: int) -> Any:
        """The generator that one class uses for one purpose here."""
        return self.streams[purpose, self.name, self.plan.classes[kind]]

    def _draw(self, purpose: str, kind: int) -> float:
        if (purpose, kind) not in self._draws:
            distribution = getattr(self.node.steps[kind], purpose)
            if distribution is None:
                raise routes.no_service(self.plan, self.index, kind)
            self._draws[purpose, kind] = durations(
                distribution,
                self.stream(purpose, kind),
                f"station {self.name!r}: {purpose}",
            )
        return next(self._draws[purpose, kind])

    def _trigger_put(self, _: Any) -> None:
        """Start all who can start. SimPy calls this after a request or a release."""
        while self.queue:
            if self.count < self.working:
                request = self.queue.popleft()
                self._do_put(request)
                self._serve(request.customer)
            elif not (self.node.preemption and self._preempt()):
                break
        if self.outside and self.has_room and not self._calling:
            self._calling = True
            alarm(self.env, 0, UNBLOCK, self.index).callbacks.append(self._unblock)

    def _serve(self, customer: ActiveCustomer) -> None:
        if math.isnan(customer.started):
            customer.started = self.env.now
            self.count_wait(customer, self.env.now)
        work = customer.work
        if work is None:
            work = self._draw("service", customer.kind)
        customer.work, customer.due = None, self.env.now + work
        self._set_timer(customer, work, FINISH, self._finish)

    def _finish(self, customer: ActiveCustomer) -> None:
        customer.ended = self.env.now
        self.steps[customer.kind][results.SERVED] += 1
        customer.signal.succeed(True)

    def _give_up(self, customer: ActiveCustomer) -> None:
        self.tally()
        customer.request.cancel()
        self._trigger_put(None)
        customer.signal.succeed(False)

    def _preempt(self) -> bool:
        """Send the least urgent job back to the queue, if its head outranks it."""
        jobs = [
            request.customer
            for request in self.users
            if request.customer.due > self.env.now
        ]
        if not jobs or self.count > self.working:
            return False
        victim = max(jobs, key=lambda customer: customer.rank)
        if victim.rank[0] <= self.queue[0].customer.rank[0]:
            return False
        if self.node.preemption == "resume":
            victim.work = victim.due - self.env.now
        victim.timer, process = None, victim.request.proc
        self.release(victim.request)
        ServiceRequest(self, victim).proc = process
        return True

    def _unblock(self, _: simpy.Event) -> None:
        self._calling = False
        if self.has_room:
            self.outside.popleft().signal.succeed()

    def _set_timer(
        self,
        customer: ActiveCustomer,
        delay: float,
        phase: int,
        act: Callable[[ActiveCustomer], None],
    ) -> None:
        def ring(timer: simpy.Event) -> None:
            if customer.timer is timer:  # SimPy cannot cancel one that was replaced
                customer.timer = None
                act(customer)

        customer.timer = alarm(self.env, delay, phase, customer.number)
        customer.timer.callbacks.append(ring)

    def _follow_shifts(self, shifts: Schedule) -> Process:
        for start, _, servers in itertools.islice(pieces(shifts), 1, None):
            yield alarm(self.env, delay_until(self.env.now, start), SHIFT, self.index)
            self.tally()
            self.on_shift = servers
            self._trigger_put(None)

    def _break_down(self, up: Any, repair: Any) -> Process:
        env, at = self.env, f"station {self.name!r}: breakdowns"
        ups = durations(up, self.streams["up", self.name], at)
        for outage in durations(repair, self.streams["repair", self.name], at):
            yield alarm(env, next(ups), FAIL, self.index)
            self.tally()
            self.down = True
            for job in [
                request.customer for request in self.users if request.customer.timer
            ]:
                job.due += outage
                delay = delay_until(env.now, job.due)
                self._set_timer(job, delay, FINISH, self._finish)
            yield alarm(env, outage, REPAIR, self.index)
            self.tally()
            self.down = False
            self._trigger_put(None)
