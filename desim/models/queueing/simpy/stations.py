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
class Visitor:
    """A customer in the network, and the state of their present visit."""

    number: int
    kind: int
    entered: float
    desk: Any = None
    requested: float = math.nan
    started: float = math.nan
    ended: float = math.nan
    due: float = math.nan
    work: float | None = None  # the service still needed, if it is known
    rank: tuple[int, int] = (0, 0)
    turn: Any = None  # their request for a server
    timer: Any = None  # the end of their patience, or of their service
    signal: Any = None  # what their process waits for


class Turn(Request):
    """A visitor's request for a server."""

    def __init__(self, desk: Desk, visitor: Visitor) -> None:
        self.visitor, visitor.turn = visitor, self
        super().__init__(desk)


class Line(collections.deque[Turn]):
    """Requests in the order that they will be served."""

    def append(self, turn: Turn) -> None:
        if self and turn.visitor.rank < self[-1].visitor.rank:
            bisect.insort(self, turn, key=lambda other: other.visitor.rank)
        else:
            super().append(turn)


class Desk(simpy.Resource):
    """One station of a plan in one run."""

    PutQueue = Line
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
        self.outside: collections.deque[Visitor] = collections.deque()  # blocked by us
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

    def admit(self, visitor: Visitor, waited: float = 0.0) -> None:
        """Queue a visitor. Their signal tells if they were served, or gave up."""
        self.tally()
        ticket = next(self._tickets) * (-1 if self.node.lifo else 1)
        visitor.desk, visitor.rank = self, (self.plan.levels[visitor.kind], ticket)
        visitor.requested, visitor.signal = self.env.now - waited, self.env.event()
        visitor.started = visitor.ended = math.nan
        if self.count >= self.working and self.node.steps[visitor.kind].patience:
            patience = self._draw("patience", visitor.kind)
            self._set_timer(visitor, patience, RENEGE, self._give_up)
        Turn(self, visitor)

    def vacate(self, visitor: Visitor) -> None:
        """Free a visitor's server for the next in line."""
        self.tally()
        self.release(visitor.turn)
        self._trigger_put(None)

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
                turn = self.queue.popleft()
                self._do_put(turn)
                self._serve(turn.visitor)
            elif not (self.node.preemption and self._preempt()):
                break
        if self.outside and self.has_room and not self._calling:
            self._calling = True
            alarm(self.env, 0, UNBLOCK, self.index).callbacks.append(self._call_in)

    def _serve(self, visitor: Visitor) -> None:
        if math.isnan(visitor.started):
            visitor.started = self.env.now
            self.steps[visitor.kind][results.STARTED] += 1
            self.steps[visitor.kind][results.WAIT] += self.env.now - visitor.requested
        work = visitor.work
        if work is None:
            work = self._draw("service", visitor.kind)
        visitor.work, visitor.due = None, self.env.now + work
        self._set_timer(visitor, work, FINISH, self._finish)

    def _finish(self, visitor: Visitor) -> None:
        visitor.ended = self.env.now
        self.steps[visitor.kind][results.SERVED] += 1
        visitor.signal.succeed(True)

    def _give_up(self, visitor: Visitor) -> None:
        self.tally()
        visitor.turn.cancel()
        self._trigger_put(None)
        visitor.signal.succeed(False)

    def _preempt(self) -> bool:
        """Send the least urgent job back to the queue, if its head outranks it."""
        jobs = [turn.visitor for turn in self.users if turn.visitor.due > self.env.now]
        if not jobs or self.count > self.working:
            return False
        victim = max(jobs, key=lambda visitor: visitor.rank)
        if victim.rank[0] <= self.queue[0].visitor.rank[0]:
            return False
        if self.node.preemption == "resume":
            victim.work = victim.due - self.env.now
        victim.timer, process = None, victim.turn.proc
        self.release(victim.turn)
        Turn(self, victim).proc = process
        return True

    def _call_in(self, _: simpy.Event) -> None:
        self._calling = False
        if self.has_room:
            self.outside.popleft().signal.succeed()

    def _set_timer(
        self, visitor: Visitor, delay: float, phase: int, act: Callable[[Visitor], None]
    ) -> None:
        def ring(timer: simpy.Event) -> None:
            if visitor.timer is timer:  # SimPy cannot cancel one that was replaced
                visitor.timer = None
                act(visitor)

        visitor.timer = alarm(self.env, delay, phase, visitor.number)
        visitor.timer.callbacks.append(ring)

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
            for job in [turn.visitor for turn in self.users if turn.visitor.timer]:
                job.due += outage
                delay = delay_until(env.now, job.due)
                self._set_timer(job, delay, FINISH, self._finish)
            yield alarm(env, outage, REPAIR, self.index)
            self.tally()
            self.down = False
            self._trigger_put(None)
