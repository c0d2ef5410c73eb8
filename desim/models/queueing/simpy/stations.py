"""A station as a SimPy resource: its queue, shifts, pre-emption and breakdowns."""

from __future__ import annotations

import bisect
import collections
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import simpy
from simpy.resources.resource import Request

from desim.core.streams import Streams
from desim.inputs.adapters import durations
from desim.inputs.clock import delay_until
from desim.inputs.schedules import Schedule, pieces
from desim.models.queueing import results, soundness
from desim.models.queueing.plan import (
    FAIL,
    FINISH,
    NOWHERE,
    RENEGE,
    REPAIR,
    SHIFT,
    UNBLOCK,
    Plan,
    Task,
)
from desim.models.queueing.results import OCCUPIED, QUEUE
from desim.models.queueing.simpy.customers import ActiveCustomer, Process, alarm


class Draws:
    """A run's random numbers: a stream for each purpose of each task."""

    def __init__(self, streams: Streams, plan: Plan) -> None:
        self.streams, self.plan = streams, plan
        self._durations: dict[tuple[str, int], Iterator[float]] = {}

    def stream(self, purpose: str, task: Task) -> Any:
        """The generator that a task uses for one purpose."""
        return self.streams[purpose, task.stream, self.plan.classes[task.kind]]

    def duration(self, purpose: str, index: int) -> float:
        """The next service, patience or set-up time of the task with this index."""
        if (values := self._durations.get((purpose, index))) is None:
            task = self.plan.tasks[index]
            if (distribution := getattr(task, purpose)) is None:
                raise soundness.no_service(self.plan, task)
            name = f"{self.plan.describe(task)}: {purpose}"
            rng = self.stream(purpose, task)
            values = self._durations[purpose, index] = durations(
                distribution, rng, name
            )
        return next(values)


class ServiceRequest(Request):
    """A customer's request for a server."""

    def __init__(self, station: StationResource, customer: ActiveCustomer) -> None:
        self.customer, customer.request = customer, self
        super().__init__(station)

    @classmethod
    def granted(cls, station: StationResource, customer: ActiveCustomer) -> Any:
        """A request that has a server without having queued."""
        request = cls.__new__(cls)
        simpy.Event.__init__(request, station.env)
        request.resource, request.proc, request.customer = station, None, customer
        station.users.append(request)
        return request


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
    others: list[StationResource]  # all the stations of the run

    def __init__(self, env: simpy.Environment, draws: Draws, index: int) -> None:
        self.env, self.draws, self.plan, self.index = env, draws, draws.plan, index
        self.node = node = self.plan.nodes[index]
        self.name = str(node.name)
        super().__init__(env, node.most_servers)  # type: ignore[arg-type]
        self.on_shift, self.down, self.blocked = node.most_servers, False, 0
        self.outside = collections.deque[Any]()  # the blocked, with their next tasks
        self.jobs: dict[ActiveCustomer, None] = {}  # those whose time is running
        self.sent = 0  # by choices that use stations in turn
        self.reopens = 0.0  # until when work is paused
        self._calling, self._tickets = False, itertools.count()
        self.reset()
        if isinstance(node.servers, Schedule):
            self._change_shift(*next(pieces(node.servers))[1:])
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
        return len(self.users) < self.working or len(self.queue) < self.node.room

    def admit(self, customer: ActiveCustomer, index: int, waited: float = 0.0) -> None:
        """Queue a customer for a task. Their signal tells if they were served."""
        self._register(customer, index, waited)
        if self.plan.tasks[index].patience is not None and (
            len(self.users) >= self.working or self.node.batches
        ):
            patience = self.draws.duration("patience", index)
            customer.set_timer(self.env, patience, RENEGE, self._give_up)
        ServiceRequest(self, customer)

    def serve_now(self, customer: ActiveCustomer, index: int, waited: float) -> None:
        """Start a customer who had a server before the run began."""
        self._register(customer, index, waited)
        customer.request = ServiceRequest.granted(self, customer)
        self._serve(customer)

    def vacate(self, customer: ActiveCustomer) -> None:
        """Free a customer's server for the next in line."""
        self.tally()
        self.release(customer.request)
        if self.queue or self.outside:
            self._trigger_put(None)

    def reset(self) -> None:
        """Forget what has been tallied."""
        self.since, self.areas = self.env._now, [0.0] * (results.DOWN + 1)
        self.steps = [[0.0] * (results.DIVERTED + 1) for _ in self.plan.classes]

    def tally(self) -> None:
        """Add the time since the last change. Call it before each change."""
        now = self.env._now
        if now == self.since:
            return
        span, self.since, areas = now - self.since, now, self.areas
        areas[QUEUE] += span * len(self.queue)
        areas[OCCUPIED] += span * (count := len(self.users))
        if not (self.blocked or self.down or count > self.on_shift):
            return
        areas[results.BLOCKED] += span * self.blocked
        paused = self.node.pauses and not self.on_shift
        if count > self.on_shift and not paused:
            areas[results.OVERTIME] += span * (count - self.on_shift)
        if self.down or paused:
            areas[results.STALLED] += span * (count - self.blocked)
            areas[results.DOWN] += span * self.down

    def _register(self, customer: ActiveCustomer, index: int, waited: float) -> None:
        self.tally()
        ticket = next(self._tickets) * (-1 if self.node.lifo else 1)
        customer.rank = self.plan.tasks[index].level, ticket
        customer.ask(self, index, self.env._now - waited)

    def _trigger_put(self, _: Any) -> None:
        """Start all who can start. SimPy calls this after a request or a release."""
        if self.queue and (len(self.users) < self.on_shift or self.node.preemption):
            self._start_jobs()
        if self.outside:
            self._call_in()

    def _call_in(self) -> None:
        if self.outside and self.has_room and not self._calling:
            self._calling = True
            alarm(self.env, 0, UNBLOCK, self.index).callbacks.append(self._unblock)

    def _start_jobs(self) -> None:
        working = 0 if self.down else self.on_shift
        while self.queue:
            if len(self.users) < working:
                request = self.queue[place := self._next_place()]
                del self.queue[place]
                self._do_put(request)
                self._serve(request.customer)
            elif not (self.node.preemption and self._preempt()):
                break

    def _next_place(self) -> int:
        """The place in the queue of the one who is served next."""
        if not self.node.random_order:
            return 0
        level = self.queue[0].customer.rank[0]
        rivals = bisect.bisect(self.queue, level, key=lambda r: r.customer.rank[0])
        return int(self.draws.streams["order", self.name].random() * rivals)

    def _serve(self, customer: ActiveCustomer) -> None:
        self._run(customer, self._work(customer))

    def _work(self, customer: ActiveCustomer) -> float:
        work, customer.work = customer.work, None
        return self.draws.duration("service", customer.task) if work is None else work

    def _run(self, customer: ActiveCustomer, work: float) -> None:
        if math.isnan(customer.started):
            customer.started = self.env._now
            count_wait(customer, self.env._now)
        self._time(customer, work, FINISH, self._finish)

    def _time(
        self, job: Any, work: float, phase: int, act: Callable[..., None]
    ) -> None:
        if self.reopens > (now := self.env._now):
            work += self.reopens - now
        job.due, self.jobs[job] = now + work, None
        job.set_timer(self.env, work, phase, act)

    def _finish(self, customer: ActiveCustomer) -> None:
        del self.jobs[customer]
        customer.ended = self.env._now
        self.steps[customer.kind][results.SERVED] += 1
        customer.signal.succeed(True)

    def _postpone(self, jobs: Any, delay: float) -> None:
        for job in jobs:
            job.due += delay
            job.set_timer(self.env, delay_until(self.env._now, job.due), *job.purpose)

    def _give_up(self, customer: ActiveCustomer) -> None:
        self.tally()
        customer.request.cancel()
        self._trigger_put(None)
        customer.signal.succeed(False)

    def _preempt(self) -> bool:
        """Send the least urgent job back to the queue, if its head outranks it."""
        jobs = [job for job in self.jobs if job.due > self.env._now]
        if not jobs or self.count > self.working:
            return False
        victim = max(jobs, key=lambda customer: customer.rank)
        if victim.rank[0] <= self.queue[0].customer.rank[0]:
            return False
        if self.node.preemption == "resume":
            victim.work = victim.due - self.env._now
        del self.jobs[victim]
        victim.timer, process = None, victim.request.proc
        self.release(victim.request)
        ServiceRequest(self, victim).proc = process
        return True

    def _unblock(self, _: simpy.Event) -> None:
        self._calling = False
        if self.has_room:
            self.outside.popleft()[0].signal.succeed()

    def _follow_shifts(self, shifts: Schedule) -> Process:
        for start, end, servers in itertools.islice(pieces(shifts), 1, None):
            yield alarm(self.env, delay_until(self.env._now, start), SHIFT, self.index)
            self.tally()
            self._change_shift(end, servers)
            self._trigger_put(None)

    def _change_shift(self, end: float, servers: float) -> None:
        self.on_shift, now = servers, self.env._now
        if self.node.pauses and not servers:
            self.reopens = end
            self._postpone([job for job in self.jobs if job.due > now], end - now)

    def _break_down(self, up: Any, repair: Any) -> Process:
        env, at = self.env, f"station {self.name!r}: breakdowns"
        ups = durations(up, self.draws.streams["up", self.name], at)
        for outage in durations(repair, self.draws.streams["repair", self.name], at):
            yield alarm(env, next(ups), FAIL, self.index)
            self.tally()
            self.down = True
            self._postpone(self.jobs, outage)
            yield alarm(env, outage, REPAIR, self.index)
            self.tally()
            self.down = False
            self._trigger_put(None)


def count_wait(customer: ActiveCustomer, end: float) -> None:
    """Tally a wait that ends at ``end``, unless the customer came in the warm-up."""
    station, wait = customer.station, end - customer.requested
    if customer.entered >= station.plan.first_entry:
        counts = station.steps[customer.kind]
        counts[results.STARTED] += 1
        counts[results.WAIT] += wait
        if (staffs := station.plan.tasks[customer.task].staffs) != NOWHERE:
            station.others[staffs].steps[customer.kind][results.WAIT] += wait
