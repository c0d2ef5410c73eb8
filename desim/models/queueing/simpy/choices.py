"""A customer's choices on SimPy: where to go next, which queue, and whether to balk."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from desim.core.errors import unknown_name
from desim.models.queueing.parts import QUEUE_COUNTS, SENT, Situation
from desim.models.queueing.plan import Shares, Shortest, Target, Task
from desim.models.queueing.simpy.customers import ActiveCustomer
from desim.models.queueing.simpy.stations import Draws, StationResource

Option = TypeVar("Option")

MOST_IDLE = 1000  # unlimited servers weigh as so many


class Choices:
    """Makes the choices of one run. Tasks are given and returned by their index."""

    def __init__(self, draws: Draws, stations: list[StationResource]) -> None:
        self.draws, self.plan, self.stations = draws, draws.plan, stations
        self.rule_calls = 0  # of routing rules, since a customer last left
        # The station of a task, as quickly as a list can give it.
        self.station_of = [stations[t.station] for t in self.plan.tasks].__getitem__
        self._certain = {
            index: next(iter(task.route[0][0]), None)
            for index, task in enumerate(self.plan.tasks)
            if not callable(task.route)
            and len(task.route) == 1 >= len(task.route[0][0])
        }

    def after(self, customer: ActiveCustomer) -> int | None:
        """The task after a customer's present one, or None for the end."""
        if customer.task in self._certain:
            return self._certain[customer.task]
        task = self.plan.tasks[customer.task]
        if not callable(task.route):
            return self.among(task.route, task)
        rng = self.draws.stream("routing", task)
        self.rule_calls += 1
        name = task.route(self._situation(customer, task.label, rng))
        if name is not None and (name, task.kind, None) not in self.plan.entries:
            places = dict.fromkeys(place for place, _, _ in self.plan.entries)
            where = f"station from the routing rule of {str(task.label)!r}:"
            raise unknown_name(where, name, places)
        return None if name is None else self.plan.entries[name, task.kind, None]

    def among(self, options: Shares, task: Task) -> int | None:
        """Draw one of the options that a task offers."""
        target = options[0][0]
        if len(options) > 1:
            target = pick(options, self.draws.stream("routing", task))
        if len(target) < 2:
            return target[0] if target else None
        return self.shortest(target, ("ties", task.stream))

    def shortest(self, target: Target, stream: Any) -> int:
        """The task at the least crowded station."""
        if not isinstance(target, Shortest):
            return target[0]
        crowds = [_crowd(s, target.count_as) for s in map(self.station_of, target)]
        best = [
            t for t, crowd in zip(target, crowds, strict=True) if crowd == min(crowds)
        ]
        chance = 0.0 if target.in_order else self.draws.streams[stream].random()
        chosen = best[int(chance * len(best))]
        self.station_of(chosen).sent += target.count_as == SENT
        return chosen

    def idle(self, task: Task) -> int | None:
        """The member of an AnyOf that has an idle server, or None."""
        stations = zip(task.members, map(self.station_of, task.members), strict=True)
        idle = {i: min(s.working - s.count, MOST_IDLE) for i, s in stations}
        idle = {member: count for member, count in idle.items() if count > 0}
        if len(idle) < 2 or task.in_order:
            return next(iter(idle), None)
        total = sum(idle.values())
        options = [(member, count / total) for member, count in idle.items()]
        return pick(options, self.draws.stream("ties", task))

    def balks(self, customer: ActiveCustomer, index: int) -> bool:
        """Whether a customer leaves rather than wait for a task."""
        task, station = self.plan.tasks[index], self.station_of(index)
        if task.balking is None or station.count < station.working:
            return False
        rule, rng = task.balking, self.draws.stream("balking", task)
        if not callable(rule):
            return bool(rng.random() < rule[min(len(station.queue), len(rule) - 1)])
        chance: Any = rule(self._situation(customer, station.node.name, rng))
        is_number = isinstance(chance, numbers.Real | np.bool_)
        if not (is_number and 0 <= chance <= 1):
            raise ValueError(
                f"the balking rule of station {station.name!r} gave {chance!r:.60}; it "
                "must give True, False or a chance between 0 and 1"
            )
        return bool(rng.random() < chance)

    def _situation(self, customer: ActiveCustomer, name: Any, rng: Any) -> Situation:
        return Situation(
            time=self.stations[0].env.now,
            entity=customer.entity,
            station=name,
            kind=self.plan.classes[customer.kind],
            waiting={s.node.name: len(s.queue) for s in self.stations},
            busy={s.node.name: s.count for s in self.stations},
            servers={s.node.name: s.working for s in self.stations},
            rng=rng,
        )


def _crowd(station: StationResource, count_as: str) -> tuple[bool, float]:
    if count_as == SENT:
        return not station.has_room, station.sent
    busy, working = QUEUE_COUNTS[count_as]
    crowd = len(station.queue) + busy * station.count - (working and station.working)
    return not station.has_room, crowd


def pick(options: Sequence[tuple[Option, float]], rng: np.random.Generator) -> Option:
    """Draw one of some options, which are paired with their shares."""
    left = rng.random()
    for option, share in options:
        left -= share
        if left < 0:
            return option
    return options[-1][0]
