"""A network inside another SimPy model, which sends the customers in."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import simpy

from desim.core.errors import unknown_name
from desim.core.streams import Streams
from desim.models.queueing import logs
from desim.models.queueing.plan import Plan, Target
from desim.models.queueing.simpy.choices import pick
from desim.models.queueing.simpy.customers import Process
from desim.models.queueing.simpy.engine import SimPyRun
from desim.models.queueing.simpy.stations import StationResource
from desim.models.queueing.sources import Population
from desim.models.queueing.theory.demand import arrival_rate

Entrances = list[tuple[tuple[int, Target], float]]  # a class and its target; a share


def attach(
    env: simpy.Environment,
    streams: Streams,
    plan: Plan,
    watch: Callable[[list[StationResource]], None] = lambda stations: None,
) -> Callable[..., Process]:
    """Start a plan's stations, and return the process of one customer.

    ``watch`` sees the stations before each customer enters.
    """
    if not isinstance(streams, Streams):
        raise TypeError(
            "attach takes the run's streams; desim.Streams(seed) makes some"
        )
    if env.now:
        raise ValueError(f"attach a network at time 0, not at {env.now:g}")
    entrances = _entrances(plan)
    run = SimPyRun(env, streams, dataclasses.replace(plan, horizon=math.inf), False)
    run.place_customers()

    def visit(kind: str | None = None) -> Process:
        if kind not in entrances:
            raise unknown_name("class", kind, filter(None, entrances))
        watch(run.stations)
        entrance = pick(entrances[kind], streams["entrances"])
        outcome = yield run.admit(*entrance, "visit")[1]
        return None if outcome == logs.FINISHED else logs.OUTCOMES[outcome]

    return visit


def _entrances(plan: Plan) -> dict[str | None, Entrances]:
    """Where each class enters, in the proportions of its arrivals. None is anyone."""
    rates: dict[str | None, Entrances] = {}
    for source in plan.sources:
        if isinstance(source.process.timing, Population):
            raise ValueError(
                f"the {source.process.name} are a closed population, so nobody can "
                "be sent in in their place"
            )
        rate = arrival_rate(source, plan.horizon)
        for (kind, share), target in zip(source.mix, source.targets, strict=True):
            for name in {None, plan.classes[kind]} if rate * share else ():
                rates.setdefault(name, []).append(((kind, target), rate * share))
    if not rates:
        raise ValueError("the network has no arrivals, to say where customers enter")
    totals = {name: sum(rate for _, rate in own) for name, own in rates.items()}
    return {
        name: [(entrance, rate / totals[name]) for entrance, rate in own]
        for name, own in rates.items()
    }
