"""A station with batches, set-ups, turnarounds, or servers that are held or fail."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import simpy

from desim.inputs.adapters import durations
from desim.inputs.clock import delay_until
from desim.models.queueing import results
from desim.models.queueing.plan import BREAK, LOAD, MEND, READY, SEIZE
from desim.models.queueing.simpy.customers import ActiveCustomer, alarm
from desim.models.queueing.simpy.stations import Draws, StationResource


@dataclasses.dataclass(slots=True, eq=False)
class Server:
    """One server, where it matters which of them does a job."""

    place: int  # among those of its station
    failures: list[float]  # when each cause next strikes
    setting: int | None = None
    busy: bool = False
    down: bool = False
    overdue: bool = False  # a failure waits for its job to end
    idle_since: float = 0.0
    timer: Any = None


class ExtendedStation(StationResource):
    """A station whose node is ``extended``."""

    def __init__(
        self, env: simpy.Environment, draws: Draws, index: int, numbers: Iterator[int]
    ) -> None:
        self.servers: list[Server] = []
        self.broken: list[Server] = []
        super().__init__(env, draws, index)
        self._numbers = numbers
        self._loading: Any = None
        self._spells: dict[Any, Iterator[float]] = {}
        for place in range(
            int(self.node.most_servers) if self.node.tracks_servers else 0
        ):
            first = [self._spell("first", i) for i in range(len(self.node.outages))]
            self.servers.append(Server(place, first))
            self._set_alarm(self.servers[-1], min(first, default=math.inf), BREAK)

    @property
    def working(self) -> float:
        """The servers on shift, less those that stand broken with no job."""
        idle = sum(not s.busy and s.place < self.on_shift for s in self.broken)
        return 0 if self.down else self.on_shift - idle

    @property
    def has_room(self) -> bool:
        """Whether a newcomer would find a server or a place. A batch forms in the room."""
        return (
            len(self.queue) < self.node.room if self.node.batches else super().has_room
        )

    def tally(self) -> None:
        """Add the time since the last change. Call it before each change."""
        if self.broken:
            span = self.env.now - self.since
            self.areas[results.STALLED] += span * sum(s.busy for s in self.broken)
            self.areas[results.DOWN] += span * len(self.broken) / len(self.servers)
        super().tally()

    def vacate(self, customer: ActiveCustomer) -> None:
        """Free a customer's server, after any turnaround, unless a batch still has it."""
        if customer.request is None:
            return
        if self.node.turnaround is None:
            self._free(customer)
            return
        job = dataclasses.replace(customer, number=next(self._numbers))
        job.request.customer = job
        self._time(job, self._spell("turnaround"), READY, self._free)

    def load_at(self, time: float) -> None:
        """Look for batches to start at the end of this instant, or of a later one."""
        self._loading = timer = alarm(
            self.env, delay_until(self.env.now, time), LOAD, self.index
        )
        timer.callbacks.append(self._load)

    def _free(self, job: ActiveCustomer) -> None:
        self.jobs.pop(job, None)
        self.tally()
        self.release(job.request)
        if server := job.server:
            server.busy, server.idle_since = False, self.env.now
            if server.overdue:
                self._review(server)
        self._trigger_put(None)

    def _start_jobs(self) -> None:
        while self.queue and self.count < self.working:
            if self.node.batches:
                self.load_at(self.env.now)
                return
            head = self.queue[self._next_place()].customer
            rivals = itertools.takewhile(
                lambda other, level=head.rank[0]: other.rank[0] == level,  # type: ignore[misc]
                (request.customer for request in self.queue),
            )
            self._start([*rivals] if self.node.saves_setups else [head], [])

    def _load(self, timer: Any) -> None:
        if timer is not self._loading:
            return
        self.tally()
        while self.count < self.working and (batch := self._next_batch()):
            self._start(batch[:1], batch[1:])
        due = min(map(self._deadline, self.queue), default=math.inf)
        if self.count < self.working and due < math.inf:
            self.load_at(due)
        self._call_in()

    def _deadline(self, request: Any) -> float:
        rule = self.plan.tasks[request.customer.task].batch
        return float(request.customer.requested + rule.wait) if rule else 0.0

    def _next_batch(self) -> list[ActiveCustomer]:
        """The first in line whose batch may start, and those who go with them."""
        tasks, now = self.plan.tasks, self.env.now
        families = collections.defaultdict(list)
        for request in self.queue:
            if (task := tasks[request.customer.task]).batch:
                families[task.family].append(request.customer)
        for request in self.queue:
            head = request.customer
            if (rule := tasks[head.task].batch) is None:
                return [head]
            family = families[tasks[head.task].family]
            hurried = now >= min(self._deadline(request), self.plan.horizon)
            if hurried or len(family) >= rule.least:
                return [head, *[c for c in family if c is not head][: rule.size - 1]]
        return []

    def _start(
        self, rivals: list[ActiveCustomer], others: list[ActiveCustomer]
    ) -> None:
        """Start one of the rivals, and with them the others of their batch."""
        head, server = self._match(rivals)
        batch = [head, *others]
        for customer in batch:
            self.queue.remove(customer.request)
        last = max(batch, key=lambda customer: customer.number)  # keeps the server
        self._do_put(last.request)
        for customer in batch:
            customer.request = customer.request if customer is last else None
        if head.is_copy:
            batch = [head := _original(head)]
        work = self._work(head) + self._take(server, head)
        for customer in batch:
            customer.server = server
            customer.work = customer.work if customer is head else None
            self._run(customer, work)

    def _serve(self, customer: ActiveCustomer) -> None:
        _, customer.server = self._match([customer])
        self._take(customer.server, customer)  # its set-up is over
        super()._serve(customer)

    def _work(self, customer: ActiveCustomer) -> float:
        task = self.plan.tasks[customer.task]
        return (
            0.0
            if task.action == SEIZE and not task.service
            else super()._work(customer)
        )

    def _match(self, rivals: list[ActiveCustomer]) -> tuple[ActiveCustomer, Any]:
        """A job and a server that need no set-up; or the first, and the longest idle."""
        free = [
            s
            for s in self.servers
            if not (s.busy or s.down) and s.place < self.on_shift
        ]
        for server, customer in itertools.product(free, rivals):
            task = self.plan.tasks[customer.task]
            if task.setup is None or task.setting == server.setting:
                return customer, server
        return rivals[0], min(free, key=lambda server: server.idle_since, default=None)

    def _take(self, server: Server | None, customer: ActiveCustomer) -> float:
        """Occupy a server, and return the time of the set-up that it needs."""
        task = self.plan.tasks[customer.task]
        if server is None:
            return 0.0
        server.busy = True
        if task.setup is None or task.setting == server.setting:
            return 0.0
        server.setting = task.setting
        return self.draws.duration("setup", customer.task)

    def _review(self, server: Server) -> None:
        """Begin a repair that is due and may begin, or else wait for the next failure."""
        now, server.overdue = self.env.now, False
        jobs = [job for job in self.jobs if job.server is server]
        for cause, outage in enumerate(self.node.outages):
            if server.failures[cause] > now:
                continue
            if server.busy and not (outage.interrupts and jobs):
                server.overdue = True
                continue
            repair = self._spell("repair", cause)
            server.failures[cause] = now + repair + self._spell("up", cause)
            server.down = True
            self.broken.append(server)
            self._postpone(jobs, repair)
            self._set_alarm(server, now + repair, MEND)
            return
        coming = [time for time in server.failures if time > now]
        self._set_alarm(server, min(coming, default=math.inf), BREAK)

    def _set_alarm(self, server: Server, time: float, phase: int) -> None:
        def ring(timer: simpy.Event) -> None:
            if server.timer is timer:
                self.tally()
                if server.down:
                    server.down = False
                    self.broken.remove(server)
                self._review(server)
                self._trigger_put(None)

        server.timer, number = None, (self.index << 20) + server.place
        if time < math.inf:
            server.timer = alarm(
                self.env, delay_until(self.env.now, time), phase, number
            )
            server.timer.callbacks.append(ring)

    def _spell(self, name: str, cause: int | None = None) -> float:
        """Draw the turnaround, or one of the times of a cause of failures."""
        if (name, cause) not in self._spells:
            owner = self.node if cause is None else self.node.outages[cause]
            rng, at = (
                self.draws.streams[name, self.name, cause],
                f"station {self.name!r}",
            )
            self._spells[name, cause] = durations(
                getattr(owner, name), rng, f"{at}: {name}"
            )
        return next(self._spells[name, cause])


def _original(copy: ActiveCustomer) -> ActiveCustomer:
    """Put the customer of an AnyOf in the place of their copy that has got a server."""
    customer: Any = copy.parent
    customer.copies = tuple(other for other in customer.copies if other is not copy)
    customer.leave_queues()
    customer.station, customer.task, customer.request = (
        copy.station,
        copy.task,
        copy.request,
    )
    customer.request.customer = customer
    return customer  # type: ignore[no-any-return]
