"""What a customer does on SimPy: visits, holds, delays and parallel branches."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import simpy

from desim.models.queueing import logs, plan, results
from desim.models.queueing.plan import GO_ON, JOIN, NOWHERE, PUSH, RENEGE, Placed
from desim.models.queueing.simpy.choices import Choices
from desim.models.queueing.simpy.customers import ActiveCustomer, Process, alarm
from desim.models.queueing.simpy.stand_ins import attached


class _NotServed(Exception):
    """A customer has been turned away or has given up. The argument is the reason."""


class Journeys:
    """Takes customers through their tasks, and logs their visits if ``logging``.

    Attributes:
        holding: The customers and branches that have seized a server.
        on_stall: Called with a station whenever a deadlock may have closed on it.
    """

    def __init__(
        self,
        env: simpy.Environment,
        choices: Choices,
        numbers: Iterator[int],
        logging: bool,
    ) -> None:
        self.env, self.choices, self.numbers = env, choices, numbers
        self.plan, self.tasks = choices.plan, choices.plan.tasks
        self.stand_ins = attached(env, choices.draws.streams, self.plan)
        self.branches: dict[int, ActiveCustomer] = {}
        self.rows: list[tuple[float, ...]] | None = [] if logging else None
        self.holding: dict[ActiveCustomer, None] = {}
        self.on_stall: Callable[[Any], None] = lambda station: None
        self._blocking = {
            index
            for index, task in enumerate(self.tasks)
            if task.action <= plan.SEIZE and self.plan.nodes[task.station].blocks
        }

    def follow(
        self, who: ActiveCustomer, index: int | None, inside: bool = False
    ) -> Process:
        """Do tasks until the way out, or the end of a branch. Return the outcome.

        ``inside`` says that the first one's station has let the customer in already.
        """
        env, tasks, choices = self.env, self.tasks, self.choices
        while index is not None:
            if tasks[index].action > plan.ANY:
                yield from self._between_stations(who, index)
                index = choices.after(who)
                continue
            try:
                if not inside:
                    who.station = None
                    if env.peek() == env._now:  # departures go first
                        yield alarm(env, 0, JOIN, who.number)
                    self._join(who, index)
                if who.held or who.parent:
                    self.on_stall(who.station)
                if not (yield who.signal):
                    raise _NotServed(results.RENEGED)
                index = choices.after(who)
                if inside := self._end_visit(who, index):
                    yield from self._push(who, index)
            except _NotServed as reason:
                index, inside = self._divert(who, *reason.args), False
                if index is None:
                    return reason.args[0]
                yield alarm(env, 0, GO_ON, who.number)
        return logs.FINISHED

    def release_all(self, who: ActiveCustomer) -> None:
        """Free all that a customer still holds."""
        for holder in reversed(who.held):
            self._let_go(holder)
        del self.holding[who]

    def resume(self, who: ActiveCustomer, placed: Placed) -> Process:
        """Put a customer where they are at time 0, and return the steps that follow."""
        index, action = placed.task, self.tasks[placed.task].action
        if action > plan.ANY:
            return self._go(who, index)
        if placed.serving:
            self.choices.station_of(index).serve_now(who, index, placed.waited)
        else:
            self._queue(who, index, placed.waited)
        return self.follow(who, index, inside=True)

    def branch(self, parent: ActiveCustomer) -> ActiveCustomer:
        """A new branch of a customer."""
        number, entered = next(self.numbers), parent.entered
        branch = ActiveCustomer(number, parent.entity, parent.kind, entered, entered)
        branch.parent, self.branches[number] = parent, branch
        return branch

    def as_branch(self, branch: Any, steps: Process) -> Process:
        """Take the steps, and hand what the branch still holds to its parent."""
        yield from steps
        branch.parent.held += self.branches.pop(branch.number).held
        if branch in self.holding:
            self.holding[branch.parent] = self.holding.pop(branch)

    def rejoin(self, who: ActiveCustomer, branches: list[Process]) -> Process:
        """Wait for branches that began before the run, and go on."""
        yield from self._await(who, branches)
        return (yield from self.follow(who, self.choices.after(who)))

    def log(self, c: ActiveCustomer, left: float, outcome: int) -> None:
        """Write the row of a visit, or with no station that of a whole stay."""
        if self.rows is not None:
            if len(self.rows) >= logs.MAX_VISITS:
                raise logs.too_long()
            times = c.entered, c.requested, c.started, c.ended, left
            where = c.station.index if c.station else NOWHERE
            self.rows.append((c.entity, c.kind, where, *times, outcome, c.task))

    def _await(self, who: ActiveCustomer, branches: list[Process]) -> Process:
        if branches:
            yield self.env.all_of([self.env.process(steps) for steps in branches])
            yield alarm(self.env, 0, GO_ON, who.number)

    def _go(self, who: ActiveCustomer, index: int) -> Process:
        yield alarm(self.env, 0, GO_ON, who.number)
        return (yield from self.follow(who, index))

    def _join(self, who: ActiveCustomer, index: int) -> None:
        """Come to a station, unless it is full or the customer balks."""
        task, station = self.tasks[index], self.choices.station_of(index)
        if task.action == plan.ANY:
            self._queue(who, index, 0.0)
        elif task.balking and self.choices.balks(who, index):
            self._turn_away(who, index, results.BALKED)
        elif station.node.room < math.inf and not station.has_room:
            self._turn_away(who, index, results.REJECTED)
        else:
            station.admit(who, index)

    def _queue(self, who: ActiveCustomer, index: int, waited: float) -> None:
        task, station_of = self.tasks[index], self.choices.station_of
        idle = self.choices.idle(task) if task.action == plan.ANY else index
        if idle is not None:
            station_of(idle).admit(who, idle, waited)
            return
        who.ask(station_of(index), index, self.env.now - waited)
        for member in task.members:
            copy = dataclasses.replace(who, parent=who, is_copy=True)
            station_of(member).admit(copy, member, waited)
            who.copies += (copy,)
        if task.patience:
            patience = self.choices.draws.duration("patience", index)
            who.set_timer(self.env, patience, RENEGE, _give_up)

    def _between_stations(self, who: ActiveCustomer, index: int) -> Process:
        """Release a server, follow branches, or be delayed."""
        task, who.task, who.station = self.tasks[index], index, None
        if task.action == plan.RELEASE:
            self._release(who, task.members)
        elif task.action == plan.FORK:
            starts = [self.choices.among(each, task) for each in task.branches]
            branches = [(self.branch(who), i) for i in starts if i is not None]
            steps = [self.as_branch(b, self._go(b, i)) for b, i in branches]
            yield from self._await(who, steps)
        elif index in self.stand_ins:
            who.work = None  # the stand-in decides what remains
            yield from self.stand_ins[index]()
        elif task.service:
            work, who.work = who.work, None
            if work is None:
                work = self.choices.draws.duration("service", index)
            yield alarm(self.env, work, GO_ON, who.number)

    def _end_visit(self, who: ActiveCustomer, onward: int | None) -> bool:
        """Free or keep the server. Return whether the next station must take them first."""
        if self.tasks[who.task].action == plan.SEIZE:
            who.request.customer = holder = dataclasses.replace(who, ended=math.nan)
            who.held, self.holding[who] = (*who.held, holder), None
            if who.parent:
                self.on_stall(who.station)
        elif onward in self._blocking:
            return True
        else:
            is_last = onward is None and self.plan.plain
            self._vacate(who, logs.FINISHED if is_last else logs.MOVED)
        return False

    def _divert(self, who: ActiveCustomer, reason: int) -> int | None:
        """Count a visit that ended unserved. Return its ``otherwise``, if it has one."""
        task, counts = self.tasks[who.task], who.station.steps[who.kind]
        self.log(who, self.env.now, reason)
        index, who.work, who.request = (
            self.choices.among(task.otherwise, task),
            None,
            None,
        )
        counts[reason] += 1
        counts[results.DIVERTED] += index is not None
        return index

    def _push(self, who: ActiveCustomer, index: Any) -> Process:
        """Keep a server until the next station takes the customer."""
        station, onward, balks = who.station, self.choices.station_of(index), False
        if onward is not station:  # else they keep their own place
            station.tally()
            station.blocked += 1
            yield alarm(self.env, 0, PUSH, who.number)
            balks = self.choices.balks(who, index)
            if not balks and not onward.has_room:
                who.signal = self.env.event()
                onward.outside.append((who, index))
                self.on_stall(onward)
                yield who.signal
            station.tally()
            station.blocked -= 1
        self._vacate(who, logs.MOVED)
        if balks:
            self._turn_away(who, index, results.BALKED)
        onward.admit(who, index)

    def _turn_away(self, who: ActiveCustomer, index: int, reason: int) -> None:
        who.ask(self.choices.station_of(index), index, self.env.now)
        raise _NotServed(reason)

    def _release(self, who: Any, stations: tuple[int, ...]) -> None:
        """Free the server that was seized last, by this branch or by those above it."""
        while who:
            for holder in reversed(who.held):
                if holder.station.index in stations:
                    who.held = tuple(other for other in who.held if other is not holder)
                    self._let_go(holder)
                    return
            who = who.parent

    def _let_go(self, holder: ActiveCustomer) -> None:
        holder.ended = self.env.now
        self._vacate(holder, logs.MOVED)

    def _vacate(self, who: ActiveCustomer, outcome: int) -> None:
        if self.rows is not None:
            self.log(who, self.env.now, outcome)
        who.station.vacate(who)


def _give_up(who: ActiveCustomer) -> None:
    who.leave_queues()
    who.signal.succeed(False)
