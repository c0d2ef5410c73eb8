"""A delay that lasts as long as a visit to a stand-in."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import simpy

from desim.core.introspection.values import FrozenDict
from desim.core.streams import Streams
from desim.inputs.distributions import Distribution
from desim.models.queueing.plan import Plan


@dataclasses.dataclass(frozen=True)
class StandInTime(Distribution):
    """The time of a ``Delay``, which depends on who else is in the stand-in.

    Nothing is known of it before a run, so the traffic equations count it as 0.
    ``options`` go to the stand-in's ``attach``. So does the list of how long those have
    ``waited`` who are in it at time 0, if any have.
    """

    stand_in: Any
    options: Mapping[str, Any] = dataclasses.field(default_factory=FrozenDict)
    mean = sd = 0.0


def attached(env: simpy.Environment, streams: Streams, plan: Plan) -> dict[int, Any]:
    """For each task with a stand-in, its ``visit``. Those with one stand-in share it."""
    visits: dict[int, Any] = {}
    by_task = {}
    for index, task in enumerate(plan.tasks):
        if isinstance(time := task.service, StandInTime):
            if id(time) not in visits:
                inside = (p for p in plan.initial if plan.tasks[p.task].service is time)
                waited = [placed.waited for placed in inside if placed.waited]
                past = {"waited": waited} if waited else {}
                visits[id(time)] = time.stand_in.attach(
                    env, streams, **time.options, **past
                )
            by_task[index] = visits[id(time)]
    return by_task
