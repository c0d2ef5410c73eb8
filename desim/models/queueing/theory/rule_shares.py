"""The shares in which routing rules send customers on, measured in pilot runs."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable
from typing import Any

import simpy

from desim.core.streams import Streams
from desim.models.queueing.plan import Plan
from desim.models.queueing.simpy.engine import SimPyRun

_DECISIONS, _MOST_RUNS = 10_000, 50


class _Counted:
    """A routing rule that counts its decisions."""

    def __init__(self, rule: Callable[[Any], Any]) -> None:
        self.rule = rule
        self.counts: collections.Counter[Any] = collections.Counter()

    def __call__(self, situation: Any) -> Any:
        place = self.rule(situation)
        self.counts[place] += 1
        return place

    @property
    def shares(self) -> dict[Any, float]:
        total = self.counts.total()
        return {to: n / total for to, n in self.counts.items() if to is not None}


def with_rule_shares(plan: Plan) -> Plan:
    """The plan with ``shares`` on every routing rule. It is run if a rule lacks them."""
    tasks, rules = list(plan.tasks), []
    for index, task in enumerate(tasks):
        if callable(task.route) and not hasattr(task.route, "shares"):
            rules.append(_Counted(task.route))
            tasks[index] = dataclasses.replace(task, route=rules[-1])
    if not rules:
        return plan
    counted = dataclasses.replace(plan, tasks=tuple(tasks))
    for replication in range(_MOST_RUNS):
        SimPyRun(
            simpy.Environment(), Streams(0, replication), counted, False
        ).simulate()
        if sum(rule.counts.total() for rule in rules) >= _DECISIONS:
            break
    return counted
