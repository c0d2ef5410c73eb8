"""A network on SimPy: each customer is a process that goes from desk to desk."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import simpy

from desim.core.errors import unknown_name
from desim.core.streams import Streams
from desim.core.types import Array
from desim.inputs.clock import delay_until
from desim.models.queueing import failures, logs, results
from desim.models.queueing.parts import Situation
from desim.models.queueing.plan import ARRIVE, JOIN, PUSH, WARM_UP, Plan, Target
from desim.models.queueing.results import Tallies
from desim.models.queueing.simpy.stations import Desk, Process, Visitor, alarm

Option = TypeVar("Option")


class SimPyRun:
    """One replication of a plan. It keeps a log of the visits if ``logging``."""

    def __init__(
        self, env: simpy.Environment, streams: Streams, plan: Plan, logging: bool
    ) -> None:
        self.env, self.streams, self.plan = env, streams, plan
        # First, since a trace names a resource after the first place that holds it.
        self.named = {
            n.name: Desk(env, streams, plan, i) for i, n in enumerate(plan.nodes)
        }
        self.desks = list(self.named.values())
        self.present: dict[int, Visitor] = {}
        self.totals = [[0.0] * (results.AGE + 1) for _ in plan.classes]
        self.rows: list[tuple[float, ...]] | None = [] if logging else None
        self._numbers = itertools.count()

    def simulate(self) -> tuple[Tallies, Array]:
        """Run to the horizon, and return the tallies and the log."""
        env, plan = self.env, self.plan
        for station, kind, customer in plan.initial:
            visitor = self._new_visitor(kind, -max(customer.age, customer.waited))
            visitor.work = customer.remaining
            self.totals[kind][results.AT_START] += 1
            env.process(self.journey(visitor, self.desks[station], customer.waited))
        for index in range(len(plan.sources)):
            env.process(self.source(index))
        if plan.warm_up:
            alarm(env, plan.warm_up, WARM_UP, 0).callbacks.append(self._forget)
        env.run(until=plan.horizon)
        self._check_deadlock()
        return self._tallies(), np.array(self.rows or []).reshape(-1, logs.COLUMNS)

    def source(self, index: int) -> Process:
        """Send customers in."""
        env, source = self.env, self.plan.sources[index]
        name = source.process.name
        for time in source.process.times(self.streams[name], 0.0, self.plan.horizon):
            yield alarm(env, delay_until(env.now, time), ARRIVE, index)
            kind = source.mix[0][0]
            if len(source.mix) > 1:
                kind = _pick(source.mix, self.streams["classes", name])
            visitor = self._new_visitor(kind, env.now)
            self.totals[kind][results.ARRIVED] += 1
            desk = self._shortest(source.target, ("ties", name))
            if self._stays(visitor, desk):
                env.process(self.journey(visitor, desk))

    def journey(self, visitor: Visitor, desk: Desk, waited: float = 0.0) -> Process:
        """Take a customer from their first desk until they leave."""
        desk.admit(visitor, waited)
        while (yield visitor.signal):  # True once served, False on giving up
            onward = self._route(visitor)
            if onward is None:
                return self._finish(visitor)
            if not (yield from self.move(visitor, onward)):
                return None
            onward.admit(visitor)
        return self._lose(visitor, results.RENEGED)

    def move(self, visitor: Visitor, onward: Desk) -> Process:
        """Leave one desk for the next, and tell whether the customer gets in."""
        desk = visitor.desk
        if not onward.node.blocks:
            self._vacate(visitor, logs.MOVED)
            if self.env.peek() == self.env.now:  # this instant's departures go first
                yield alarm(self.env, 0, JOIN, visitor.number)
            return self._stays(visitor, onward)
        if onward is desk:  # they keep their own place
            self._vacate(visitor, logs.MOVED)
            return True
        desk.tally()
        desk.blocked += 1
        yield alarm(self.env, 0, PUSH, visitor.number)
        balks = self._balks(visitor, onward)
        if not balks and not onward.has_room:
            visitor.signal = self.env.event()
            onward.outside.append(visitor)
            yield visitor.signal
        desk.tally()
        desk.blocked -= 1
        self._vacate(visitor, logs.MOVED)
        if balks:
            self._turn_away(visitor, onward, results.BALKED)
        return not balks

    def _new_visitor(self, kind: int, entered: float) -> Visitor:
        if len(self.present) >= self.plan.max_customers:
            self._check_deadlock()
            waiting = [len(desk.queue) for desk in self.desks]
            raise failures.too_many_customers(self.plan, self.env.now, waiting)
        visitor = Visitor(next(self._numbers), kind, entered + 0.0)
        self.present[visitor.number] = visitor
        return visitor

    def _stays(self, visitor: Visitor, desk: Desk) -> bool:
        if self._balks(visitor, desk):
            self._turn_away(visitor, desk, results.BALKED)
        elif not desk.has_room:
            self._turn_away(visitor, desk, results.REJECTED)
        return visitor.number in self.present

    def _balks(self, visitor: Visitor, desk: Desk) -> bool:
        rule = desk.node.steps[visitor.kind].balking
        if rule is None or desk.count < desk.working:
            return False
        rng = desk.stream("balking", visitor.kind)
        if not callable(rule):
            return bool(rng.random() < rule[min(len(desk.queue), len(rule) - 1)])
        chance: Any = rule(self._situation(visitor, desk, rng))
        is_number = isinstance(chance, numbers.Real | np.bool_)
        if not (is_number and 0 <= chance <= 1):
            raise ValueError(
                f"the balking rule of station {desk.name!r} gave {chance!r:.60}; it "
                "must give True, False or a chance between 0 and 1"
            )
        return bool(rng.random() < chance)

    def _route(self, visitor: Visitor) -> Desk | None:
        desk, kind = visitor.desk, visitor.kind
        route = desk.node.steps[kind].route
        if callable(route):
            name = route(self._situation(visitor, desk, desk.stream("routing", kind)))
            if name is not None and name not in self.named:
                where = f"station from the routing rule of {desk.name!r}:"
                raise unknown_name(where, name, self.named)
            return None if name is None else self.named[name]
        target = route[0][0]
        if len(route) > 1:
            target = _pick(route, desk.stream("routing", kind))
        return self._shortest(target, ("ties", desk.name)) if target else None

    def _shortest(self, target: Target, stream: Any) -> Desk:
        if len(target) == 1:
            return self.desks[target[0]]
        desks = [self.desks[i] for i in target]
        crowds = [(not d.has_room, len(d.queue) + d.count - d.working) for d in desks]
        least = min(crowds)
        best = [d for d, crowd in zip(desks, crowds, strict=True) if crowd == least]
        return best[int(self.streams[stream].random() * len(best))]

    def _situation(self, visitor: Visitor, desk: Desk, rng: Any) -> Situation:
        return Situation(
            time=self.env.now,
            entity=visitor.number,
            station=desk.node.name,
            kind=self.plan.classes[visitor.kind],
            waiting={name: len(d.queue) for name, d in self.named.items()},
            busy={name: d.count for name, d in self.named.items()},
            servers={name: d.working for name, d in self.named.items()},
            rng=rng,
        )

    def _vacate(self, visitor: Visitor, outcome: int) -> None:
        self._log(visitor, self.env.now, outcome)
        visitor.desk.vacate(visitor)

    def _finish(self, visitor: Visitor) -> None:
        self._vacate(visitor, logs.FINISHED)
        self.totals[visitor.kind][results.FINISHED] += 1
        self.totals[visitor.kind][results.SOJOURN] += self.env.now - visitor.entered
        del self.present[visitor.number]

    def _turn_away(self, visitor: Visitor, desk: Desk, reason: int) -> None:
        visitor.desk, visitor.requested = desk, self.env.now
        visitor.started = visitor.ended = math.nan
        self._lose(visitor, reason)

    def _lose(self, visitor: Visitor, reason: int) -> None:
        self._log(visitor, self.env.now, reason)
        visitor.desk.steps[visitor.kind][reason] += 1
        del self.present[visitor.number]

    def _log(self, v: Visitor, left: float, outcome: int) -> None:
        if self.rows is not None:
            if len(self.rows) >= logs.MAX_VISITS:
                raise logs.too_long()
            times = v.entered, v.requested, v.started, v.ended, left
            self.rows.append((v.number, v.kind, v.desk.index, *times, outcome))

    def _forget(self, _: simpy.Event) -> None:
        self.totals = [[0.0] * len(row) for row in self.totals]
        for visitor in self.present.values():
            self.totals[visitor.kind][results.AT_START] += 1
        for desk in self.desks:
            desk.reset()

    def _check_deadlock(self) -> None:
        blocked = [
            (v.desk.index, d.index, v.ended) for d in self.desks for v in d.outside
        ]
        impatient = {
            d.index for d in self.desks if any(t.visitor.timer for t in d.queue)
        }
        failures.check_deadlock(self.plan, blocked, impatient)

    def _tallies(self) -> Tallies:
        for visitor in self.present.values():
            self.totals[visitor.kind][results.AGE] += self.env.now - visitor.entered
            self._log(visitor, math.nan, logs.PRESENT)
        for desk in self.desks:
            desk.tally()
        return Tallies(
            np.array([[[*d.areas, len(d.queue), d.count] for d in self.desks]]),
            np.array([[desk.steps for desk in self.desks]]),
            np.array([self.totals]),
        )


def _pick(options: Sequence[tuple[Option, float]], rng: np.random.Generator) -> Option:
    left = rng.random()
    for option, share in options:
        left -= share
        if left < 0:
            return option
    return options[-1][0]
