"""A network on SimPy: each customer is a process, and each station a resource."""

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
from desim.models.queueing.plan import (
    ARRIVE,
    JOIN,
    MOST_HORIZONS,
    PUSH,
    WARM_UP,
    Plan,
    Target,
)
from desim.models.queueing.results import Tallies
from desim.models.queueing.simpy.stations import (
    ActiveCustomer,
    Process,
    StationResource,
    alarm,
)

Option = TypeVar("Option")


class SimPyRun:
    """One replication of a plan. It keeps a log of the visits if ``logging``."""

    def __init__(
        self, env: simpy.Environment, streams: Streams, plan: Plan, logging: bool
    ) -> None:
        self.env, self.streams, self.plan = env, streams, plan
        # First, since a trace names a resource after the first place that holds it.
        self.named = {
            n.name: StationResource(env, streams, plan, i)
            for i, n in enumerate(plan.nodes)
        }
        self.stations = list(self.named.values())
        self.present: dict[int, ActiveCustomer] = {}
        self.totals = [[0.0] * (results.AGE + 1) for _ in plan.classes]
        self.rows: list[tuple[float, ...]] | None = [] if logging else None
        self._numbers = itertools.count()

    def simulate(self) -> tuple[Tallies, Array]:
        """Run to the horizon and let everyone leave; return the tallies and the log."""
        env, plan = self.env, self.plan
        for where, kind, given in plan.initial:
            customer = self._new_customer(kind, -max(given.age, given.waited))
            customer.work = given.remaining
            self.totals[kind][results.AT_START] += 1
            env.process(self.journey(customer, self.stations[where], given.waited))
        for index in range(len(plan.sources)):
            env.process(self.source(index))
        if plan.warm_up:
            alarm(env, plan.warm_up, WARM_UP, 0).callbacks.append(self._start_measuring)
        env.run(until=plan.horizon)
        self._check_deadlock()
        tallies = self._tallies()
        self._follow_the_rest(tallies)
        return tallies, np.array(self.rows or []).reshape(-1, logs.COLUMNS)

    def source(self, index: int) -> Process:
        """Send customers in."""
        env, source = self.env, self.plan.sources[index]
        name = source.process.name
        for time in source.process.times(self.streams[name], 0.0, self.plan.horizon):
            yield alarm(env, delay_until(env.now, time), ARRIVE, index)
            kind = source.mix[0][0]
            if len(source.mix) > 1:
                kind = _pick(source.mix, self.streams["classes", name])
            customer = self._new_customer(kind, env.now)
            self.totals[kind][results.ARRIVED] += 1
            station = self._shortest(source.target, ("ties", name))
            if self._stays(customer, station):
                env.process(self.journey(customer, station))

    def journey(
        self, customer: ActiveCustomer, station: StationResource, waited: float = 0.0
    ) -> Process:
        """Take a customer from their first station until they leave."""
        station.admit(customer, waited)
        while (yield customer.signal):  # True once served, False on giving up
            onward = self._route(customer)
            if onward is None:
                return self._finish(customer)
            if not (yield from self.move(customer, onward)):
                return None
            onward.admit(customer)
        return self._lose(customer, results.RENEGED)

    def move(self, customer: ActiveCustomer, onward: StationResource) -> Process:
        """Leave one station for the next, and tell whether the customer gets in."""
        station = customer.station
        if not onward.node.blocks:
            self._vacate(customer, logs.MOVED)
            if self.env.peek() == self.env.now:  # this instant's departures go first
                yield alarm(self.env, 0, JOIN, customer.number)
            return self._stays(customer, onward)
        if onward is station:  # they keep their own place
            self._vacate(customer, logs.MOVED)
            return True
        station.tally()
        station.blocked += 1
        yield alarm(self.env, 0, PUSH, customer.number)
        balks = self._balks(customer, onward)
        if not balks and not onward.has_room:
            customer.signal = self.env.event()
            onward.outside.append(customer)
            yield customer.signal
        station.tally()
        station.blocked -= 1
        self._vacate(customer, logs.MOVED)
        if balks:
            self._turn_away(customer, onward, results.BALKED)
        return not balks

    def _new_customer(self, kind: int, entered: float) -> ActiveCustomer:
        if len(self.present) >= self.plan.max_customers:
            self._check_deadlock()
            waiting = [len(station.queue) for station in self.stations]
            raise failures.too_many_customers(self.plan, self.env.now, waiting)
        customer = ActiveCustomer(next(self._numbers), kind, entered + 0.0)
        self.present[customer.number] = customer
        return customer

    def _stays(self, customer: ActiveCustomer, station: StationResource) -> bool:
        if self._balks(customer, station):
            self._turn_away(customer, station, results.BALKED)
        elif not station.has_room:
            self._turn_away(customer, station, results.REJECTED)
        return customer.number in self.present

    def _balks(self, customer: ActiveCustomer, station: StationResource) -> bool:
        rule = station.node.steps[customer.kind].balking
        if rule is None or station.count < station.working:
            return False
        rng = station.stream("balking", customer.kind)
        if not callable(rule):
            return bool(rng.random() < rule[min(len(station.queue), len(rule) - 1)])
        chance: Any = rule(self._situation(customer, station, rng))
        is_number = isinstance(chance, numbers.Real | np.bool_)
        if not (is_number and 0 <= chance <= 1):
            raise ValueError(
                f"the balking rule of station {station.name!r} gave {chance!r:.60}; it "
                "must give True, False or a chance between 0 and 1"
            )
        return bool(rng.random() < chance)

    def _route(self, customer: ActiveCustomer) -> StationResource | None:
        station, kind = customer.station, customer.kind
        route = station.node.steps[kind].route
        if callable(route):
            name = route(
                self._situation(customer, station, station.stream("routing", kind))
            )
            if name is not None and name not in self.named:
                where = f"station from the routing rule of {station.name!r}:"
                raise unknown_name(where, name, self.named)
            return None if name is None else self.named[name]
        target = route[0][0]
        if len(route) > 1:
            target = _pick(route, station.stream("routing", kind))
        return self._shortest(target, ("ties", station.name)) if target else None

    def _shortest(self, target: Target, stream: Any) -> StationResource:
        if len(target) == 1:
            return self.stations[target[0]]
        stations = [self.stations[i] for i in target]
        crowds = [
            (not s.has_room, len(s.queue) + s.count - s.working) for s in stations
        ]
        least = min(crowds)
        best = [s for s, crowd in zip(stations, crowds, strict=True) if crowd == least]
        return best[int(self.streams[stream].random() * len(best))]

    def _situation(
        self, customer: ActiveCustomer, station: StationResource, rng: Any
    ) -> Situation:
        return Situation(
            time=self.env.now,
            entity=customer.number,
            station=station.node.name,
            kind=self.plan.classes[customer.kind],
            waiting={name: len(s.queue) for name, s in self.named.items()},
            busy={name: s.count for name, s in self.named.items()},
            servers={name: s.working for name, s in self.named.items()},
            rng=rng,
        )

    def _vacate(self, customer: ActiveCustomer, outcome: int) -> None:
        self._log(customer, self.env.now, outcome)
        customer.station.vacate(customer)

    def _finish(self, customer: ActiveCustomer) -> None:
        self._vacate(customer, logs.FINISHED)
        self.totals[customer.kind][results.FINISHED] += 1
        self._count_sojourn(customer, self.env.now)
        del self.present[customer.number]

    def _count_sojourn(self, customer: ActiveCustomer, end: float) -> None:
        if customer.entered >= self.plan.first_entry:
            self.totals[customer.kind][results.FOLLOWED] += 1
            self.totals[customer.kind][results.SOJOURN] += end - customer.entered

    def _turn_away(
        self, customer: ActiveCustomer, station: StationResource, reason: int
    ) -> None:
        customer.station, customer.requested = station, self.env.now
        customer.started = customer.ended = math.nan
        self._lose(customer, reason)

    def _lose(self, customer: ActiveCustomer, reason: int) -> None:
        self._log(customer, self.env.now, reason)
        customer.station.steps[customer.kind][reason] += 1
        del self.present[customer.number]

    def _log(self, c: ActiveCustomer, left: float, outcome: int) -> None:
        if self.rows is not None:
            if len(self.rows) >= logs.MAX_VISITS:
                raise logs.too_long()
            times = c.entered, c.requested, c.started, c.ended, left
            self.rows.append((c.number, c.kind, c.station.index, *times, outcome))

    def _start_measuring(self, _: simpy.Event) -> None:
        self.totals = [[0.0] * len(row) for row in self.totals]
        for customer in self.present.values():
            self.totals[customer.kind][results.AT_START] += 1
        for station in self.stations:
            station.reset()

    def _check_deadlock(self) -> None:
        blocked = [
            (c.station.index, s.index, c.ended)
            for s in self.stations
            for c in s.outside
        ]
        impatient = {
            s.index for s in self.stations if any(t.customer.timer for t in s.queue)
        }
        failures.check_deadlock(self.plan, blocked, impatient)

    def _tallies(self) -> Tallies:
        for customer in self.present.values():
            self.totals[customer.kind][results.AGE] += self.env.now - customer.entered
        for station in self.stations:
            station.tally()
        return Tallies(
            np.array([[[*s.areas, len(s.queue), s.count] for s in self.stations]]),
            np.array([[station.steps for station in self.stations]]),
            np.array([self.totals]),
        )

    def _follow_the_rest(self, tallies: Tallies) -> None:
        """Run on with no arrivals, and complete the waits and sojourns of those present.

        Whoever never leaves, for want of a server, counts up to the horizon.
        """
        env, horizon = self.env, self.plan.horizon
        while self.present and env.peek() < MOST_HORIZONS * horizon:
            env.step()
        for customer in self.present.values():
            end = max(horizon, customer.requested)
            if math.isnan(customer.started):
                customer.station.count_wait(customer, end)
            self._count_sojourn(customer, end)
            self._log(customer, math.nan, logs.PRESENT)
        steps = np.array([station.steps for station in self.stations])
        for column in (results.WAIT, results.STARTED):
            tallies.steps[0, ..., column] = steps[..., column]
        for column in (results.SOJOURN, results.FOLLOWED):
            tallies.classes[0, :, column] = np.array(self.totals)[:, column]


def _pick(options: Sequence[tuple[Option, float]], rng: np.random.Generator) -> Option:
    left = rng.random()
    for option, share in options:
        left -= share
        if left < 0:
            return option
    return options[-1][0]
