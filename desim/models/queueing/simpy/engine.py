"""A network on SimPy: each customer is a process, and each station a resource."""

from __future__ import annotations

import collections
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

from desim.core.streams import Streams
from desim.core.types import Array
from desim.inputs.adapters import durations
from desim.inputs.clock import delay_until
from desim.models.queueing import failures, logs, results
from desim.models.queueing.plan import ARRIVE, LOAD, WARM_UP, Plan, Target
from desim.models.queueing.results import Tallies
from desim.models.queueing.simpy.choices import Choices, pick
from desim.models.queueing.simpy.customers import ActiveCustomer, Process, alarm
from desim.models.queueing.simpy.journeys import Journeys
from desim.models.queueing.simpy.servers import ExtendedStation
from desim.models.queueing.simpy.stations import Draws, StationResource, count_wait
from desim.models.queueing.sources import Population

ENDLESS_ROUNDS = 100  # calls of routing rules for each customer, with nobody leaving


class SimPyRun:
    """One replication of a plan. It keeps a log of the visits if ``logging``."""

    def __init__(
        self, env: simpy.Environment, streams: Streams, plan: Plan, logging: bool
    ) -> None:
        self.env, self.streams, self.plan = env, streams, plan
        draws, numbers = Draws(streams, plan), itertools.count()
        # First, since a trace names a resource after the first place that holds it.
        self.named = {
            node.name: ExtendedStation(env, draws, i, numbers)
            if node.extended
            else StationResource(env, draws, i)
            for i, node in enumerate(plan.nodes)
        }
        self.stations = list(self.named.values())
        for station in self.stations:
            station.others = self.stations
        self.choices = Choices(draws, self.stations)
        self.journeys = Journeys(env, self.choices, numbers, logging)
        self.present: dict[int, ActiveCustomer] = {}
        self.totals = [[0.0] * (results.QUEUING + 1) for _ in plan.classes]
        self._entities = itertools.count()
        self._away: dict[int, Iterator[float]] = {}
        self._is_looking = False
        if plan.horizon == math.inf:  # it has no end, at which to look once
            self.journeys.on_stall = self._look_for_deadlock

    def simulate(self) -> tuple[Tallies, Array]:
        """Run to the horizon and let everyone leave; return the tallies and the log."""
        env, plan = self.env, self.plan
        self.place_customers()
        for index in range(len(plan.sources)):
            env.process(self.source(index))
        if plan.warm_up:
            alarm(env, plan.warm_up, WARM_UP, 0).callbacks.append(self._start_measuring)
        env.run(until=plan.horizon)
        if plan.plain:
            self._check_deadlock()
        tallies = self._tallies()
        self._follow_the_rest(tallies)
        return tallies, np.array(self.journeys.rows or []).reshape(-1, logs.COLUMNS)

    def source(self, index: int) -> Process:
        """Send customers in."""
        env, process = self.env, self.plan.sources[index].process
        rng = self.streams[process.name]
        if isinstance(process.timing, Population):
            self._away[index] = durations(process.timing.away, rng, process.name)
            for _ in range(process.timing.size):
                self._send_away(index)
            return
        for time in process.times(rng, 0.0, self.plan.horizon):
            yield alarm(env, delay_until(env._now, time), ARRIVE, index)
            self._arrive(index)

    def journey(self, customer: ActiveCustomer, steps: Process) -> Process:
        """Take a customer through the network, and count them when they leave."""
        outcome = yield from steps
        if customer in self.journeys.holding:
            self.journeys.release_all(customer)
        totals, now = self.totals[customer.kind], self.env._now
        if outcome == logs.FINISHED:
            totals[results.FINISHED] += 1
            self._count_sojourn(customer, now)
        if not self.plan.plain:
            totals[results.INSIDE] += now - max(customer.entered, self.plan.warm_up)
            self._log_stay(customer, now, outcome)
        del self.present[customer.number]
        self.choices.rule_calls = 0
        if customer.source is not None:
            self._send_away(customer.source)
        return outcome

    def admit(
        self, kind: int, target: Target, name: str
    ) -> tuple[ActiveCustomer, simpy.Process]:
        """Start a new customer's journey. ``name`` is that of their source."""
        customer = self._new_customer(kind, self.env._now)
        self.totals[kind][results.ARRIVED] += 1
        first = target[0]
        if len(target) > 1:
            first = self.choices.shortest(target, ("ties", name))
        steps = self.journeys.follow(customer, first)
        return customer, self.env.process(self.journey(customer, steps))

    def _arrive(self, index: int) -> None:
        source, choice = self.plan.sources[index], 0
        name = source.process.name
        if len(source.mix) > 1:
            shares = [(i, share) for i, (_, share) in enumerate(source.mix)]
            choice = pick(shares, self.streams["classes", name])
        customer, _ = self.admit(source.mix[choice][0], source.targets[choice], name)
        if index in self._away:
            customer.source = index

    def _send_away(self, index: int) -> None:
        def come_back(_: simpy.Event) -> None:
            if self.env.now < self.plan.horizon:
                self._arrive(index)

        alarm(self.env, next(self._away[index]), ARRIVE, index).callbacks.append(
            come_back
        )

    def place_customers(self) -> None:
        """Start those who are there at time 0, in order, and their branches."""
        initial, journeys = self.plan.initial, self.journeys
        made: list[ActiveCustomer] = []
        branches: dict[int, list[Process]] = collections.defaultdict(list)
        forks = {placed.parent for placed in initial}
        for row, placed in enumerate(initial):
            if placed.parent < 0:
                who = self._new_customer(self.plan.tasks[placed.task].kind, -placed.age)
                self.totals[who.kind][results.AT_START] += 1
            else:
                who = journeys.branch(made[placed.parent])
            who.task, who.work = (
                placed.task,
                None if math.isnan(placed.work) else placed.work,
            )
            made.append(who)
            if row in forks:
                steps = journeys.rejoin(who, branches[row])
            else:
                steps = journeys.resume(who, placed)
            if placed.parent < 0:
                self.env.process(self.journey(who, steps))
            else:
                branches[placed.parent].append(journeys.as_branch(who, steps))

    def _new_customer(self, kind: int, entered: float) -> ActiveCustomer:
        if len(self.present) >= self.plan.max_customers:
            self._check_deadlock()
            waiting = [len(station.queue) for station in self.stations]
            raise failures.too_many_customers(self.plan, self.env.now, waiting)
        number, entity = next(self.journeys.numbers), next(self._entities)
        customer = ActiveCustomer(number, entity, kind, entered + 0.0, entered)
        self.present[number] = customer
        return customer

    def _count_sojourn(self, customer: ActiveCustomer, end: float) -> None:
        if customer.entered >= self.plan.first_entry:
            totals = self.totals[customer.kind]
            totals[results.FOLLOWED] += 1
            totals[results.SOJOURN] += end - customer.entered

    def _log_stay(self, customer: ActiveCustomer, left: float, outcome: int) -> None:
        customer.station, customer.ended = None, left
        customer.requested = customer.started = customer.entered
        self.journeys.log(customer, left, outcome)

    def _start_measuring(self, _: simpy.Event) -> None:
        self.totals = [[0.0] * len(row) for row in self.totals]
        for customer in self.present.values():
            self.totals[customer.kind][results.AT_START] += 1
        for station in self.stations:
            station.reset()

    def _everyone(self) -> list[Any]:
        return [*self.journeys.branches.values(), *self.present.values()]

    def _queuing(self) -> list[Any]:
        """Those who wait for a server, and not their copies."""
        queued = (request.customer for s in self.stations for request in s.queue)
        return list({c.parent if c.is_copy else c: None for c in queued})

    def _look_for_deadlock(self, station: StationResource) -> None:
        def look(_: simpy.Event) -> None:
            self._is_looking = False
            self._check_deadlock()

        if not (station.jobs or self._is_looking):  # a job in hand may free its server
            self._is_looking = True
            alarm(self.env, 0, LOAD, len(self.stations)).callbacks.append(look)

    def _check_deadlock(self) -> None:
        holding, branches = self.journeys.holding, self.journeys.branches.values()
        holds = [(c, one.station.index) for c in holding for one in c.held]
        waits = [
            (c, c.task, c.requested)
            for c in {*holding, *branches}
            if c.is_queuing and not c.timer
        ]
        for station in (station for station in self.stations if station.outside):
            holds += [(c, c.station.index) for c, _ in station.outside]
            if not any(request.customer.timer for request in station.queue):
                waits += [(c, index, c.ended) for c, index in station.outside]
        parents = {branch: branch.parent for branch in branches}
        time = min(self.env.now, self.plan.horizon)
        failures.check_deadlock(self.plan, holds, waits, parents, time)

    def _tallies(self) -> Tallies:
        now, queuing = self.env.now, {c.entity for c in self._queuing()}
        for customer in self.present.values():
            totals = self.totals[customer.kind]
            totals[results.AGE] += now - customer.entered
            totals[results.INSIDE] += now - max(customer.entered, self.plan.warm_up)
            totals[results.QUEUING] += customer.entity in queuing
        for station in self.stations:
            station.tally()
        return Tallies(
            np.array([[[*s.areas, len(s.queue), s.count] for s in self.stations]]),
            np.array([[station.steps for station in self.stations]]),
            np.array([self.totals]),
        )

    def _empty(self) -> None:
        """Run on until all have left who can."""
        env, last_time = self.env, self.plan.last_time
        for extensions in itertools.count():
            while self.present and env.peek() < last_time:
                env.step()
            if not self.present:
                return
            self._check_deadlock()
            if self.choices.rule_calls >= ENDLESS_ROUNDS * len(self.present):
                self._cut_recent_waits()
                return
            present = [len(station.queue) + station.count for station in self.stations]
            if not failures.runs_on(self.plan, present, env.peek(), extensions):
                return
            last_time = 2 * env.peek()

    def _cut_recent_waits(self) -> None:
        """Count the waits so far of those whom a rule sends round, and who still move."""
        now = self.env.now
        for who in self._queuing():
            if math.isnan(who.started) and who.requested > now / 2:
                who.started = now
                count_wait(who, now)

    def _follow_the_rest(self, tallies: Tallies) -> None:
        """Run on with no arrivals, and complete the waits and sojourns of those present.

        Those that never end are infinite.
        """
        env, plan = self.env, self.plan
        for station in self.stations:
            if isinstance(station, ExtendedStation) and station.node.batches:
                station.load_at(env.now)
        self._empty()
        for who in self._everyone():
            for visit in [*who.held, who] if who.station else who.held:
                if math.isnan(visit.started):
                    count_wait(visit, math.inf)
                self.journeys.log(visit, math.nan, logs.PRESENT)
            if who.parent is None:
                self._count_sojourn(who, math.inf)
                if not plan.plain:
                    self._log_stay(who, math.nan, logs.PRESENT)
        steps = np.array([station.steps for station in self.stations])
        for column in (results.WAIT, results.STARTED):
            tallies.steps[0, ..., column] = steps[..., column]
        for column in (results.SOJOURN, results.FOLLOWED):
            tallies.classes[0, :, column] = np.array(self.totals)[:, column]
