"""The staff pools during a run: which servers are free, and which case is next."""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import simpy
from numpy.random import Generator

from desim.inputs.schedules import pieces
from desim.twin.hours import opening_hours, servers_on_duty
from desim.twin.parts import Activity, Pool

Queue = collections.deque[tuple[float, simpy.Event]]


class Team:
    """One pool. It serves the queues of all its activities, longest wait first."""

    def __init__(self, name: str, pool: Pool, env: simpy.Environment, zero: float):
        self.name, self.pool, self.env, self.zero = name, pool, env, zero
        self.shifts = servers_on_duty(pool.hours, pool.size)
        self.queues: list[Queue] = []
        self.busy: set[int] = set()
        self.worked = 0.0
        self._returned: list[int] = []
        self._on_duty, self._changes, self._alarm = 0.0, -math.inf, False

    def free(self) -> float:
        """How many are on duty and idle. Overtime takes the next shift's places."""
        now = self.zero + self.env.now
        if now >= self._changes - 1e-9:
            # A timer may fire slightly early, by a rounding error.
            _, end, self._on_duty = next(pieces(self.shifts, now + 1e-9))
            self._changes = end if len(self.shifts.values) > 1 else math.inf
        return self._on_duty - len(self.busy)

    def take(self) -> tuple[Team, int]:
        """Occupy a server, and return this team and the server's number."""
        server = self._returned.pop() if self._returned else len(self.busy)
        self.busy.add(server)
        return self, server

    def utilization(self, until: float) -> float:
        """The hours worked over the hours on duty up to a time, and 1 at most."""
        first, last = self.shifts.total(np.array([0, until]) + self.zero)
        return min(self.worked / (last - first), 1.0) if last > first else 0.0

    def length(self, work: float) -> float:
        """The hours from now until ``work`` is done, with any pause for closing."""
        self.worked += work + self.pool.changeover
        now = self.zero + self.env.now
        if self.pool.overtime or (self._on_duty and now + work <= self._changes):
            return work
        clock = opening_hours(self.pool.hours)
        # Slightly less, so that work which ends at closing does not wait for opening.
        end = clock.time_of_total(clock.total(now) + work - 1e-9) + 1e-9
        return max(end - now, work)

    def release(self, server: int) -> None:
        """Free a server, after the changeover."""
        if self.pool.changeover:
            timer = self.env.timeout(self.pool.changeover)
            timer.callbacks.append(lambda _: self._give_back(server))
        else:
            self._give_back(server)

    def watch(self) -> None:
        """Look at the queues again when the shift changes."""
        if not self._alarm and self._changes < math.inf:
            self._alarm = True
            timer = self.env.timeout(max(self._changes - self.zero - self.env.now, 0))
            timer.callbacks.append(self._wake)

    def _wake(self, _: Any) -> None:
        self._alarm = False
        self._serve()

    def _give_back(self, server: int) -> None:
        self.busy.remove(server)
        self._returned.append(server)
        self._serve()

    def _serve(self) -> None:
        while waiting := [queue for queue in self.queues if queue]:
            if self.free() <= 0:
                self.watch()
                return
            _, turn = min(waiting, key=lambda queue: queue[0][0]).popleft()
            turn.succeed(self.take())


class Staff:
    """All the pools of a run. ``zero`` is the twin's time when ``env.now`` is 0."""

    def __init__(
        self,
        pools: Mapping[str, Pool],
        activities: Mapping[str, Activity],
        env: simpy.Environment,
        rng: Generator,
        zero: float,
    ) -> None:
        self.env, self.rng = env, rng
        self.teams = {name: Team(name, pool, env, zero) for name, pool in pools.items()}
        self.able = {n: [self.teams[p] for p in a.pools] for n, a in activities.items()}
        self.queues: dict[str, Queue] = {n: collections.deque() for n in activities}
        for name, teams in self.able.items():
            for team in teams:
                team.queues.append(self.queues[name])

    def take(self, activity: str) -> tuple[Team, int] | None:
        """Occupy any idle server that can do an activity, if no case is ahead."""
        idle = [team for team in self.able[activity] if team.free() > 0]
        if not idle or self.queues[activity]:
            return None
        if len(idle) > 1:
            return max(idle, key=self._tie_break).take()
        return idle[0].take()

    def queue(self, activity: str, ready: float) -> simpy.Event:
        """Wait in line. The event's value is what ``take`` would have given."""
        turn, queue = self.env.event(), self.queues[activity]
        at = len(queue)
        while at and queue[at - 1][0] > ready:  # only cases from a state come late
            at -= 1
        queue.insert(at, (ready, turn))
        for team in self.able[activity]:
            team.watch()
        return turn

    def _tie_break(self, team: Team) -> float:
        """A random key, whose maximum picks every idle server equally often."""
        return float(self.rng.random() ** (1 / min(team.free(), 1000)))
