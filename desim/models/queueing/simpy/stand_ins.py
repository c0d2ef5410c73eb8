"""A delay that lasts as long as a visit to a stand-in."""

from __future__ import annotations

import dataclasses
from typing import Any

import simpy

from desim.core.streams import Streams
from desim.inputs.distributions import Distribution
from desim.models.queueing.plan import Plan


@dataclasses.dataclass(frozen=True)
class StandInTime(Distribution):
    """The time of a ``Delay``, which depends on who else is in the stand-in.

    Nothing is known of it before a run, so the traffic equations count it as 0.
    """

    stand_in: Any
    mean = sd = 0.0


def attached(env: simpy.Environment, streams: Streams, plan: Plan) -> dict[int, Any]:
    """For each task with a stand-in, its ``visit``. Those with one stand-in share it."""
    visits: dict[int, Any] = {}
    by_task = {}
    for index, task in enumerate(plan.tasks):
        if isinstance(time := task.service, StandInTime):
            if id(time) not in visits:
                visits[id(time)] = time.stand_in.attach(env, streams)
            by_task[index] = visits[id(time)]
    return by_task
