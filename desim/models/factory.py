"""The ordinary SimPy model of ``desim demo``."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
import simpy

from desim.core.introspection.values import FrozenDict
from desim.core.model import Model
from desim.core.streams import Streams

Process = Generator[simpy.Event, Any, None]

HOURS = {"clean": 0.2, "coat": 0.3, "expose": 0.25, "etch": 0.35, "bake": 0.4}


class Factory(Model):
    """Each order goes round a cell of machines once for each layer, and is then packed.

    ``route`` has the cell's steps, and ``machines`` how many each has. Etchers break down.
    """

    route: tuple[str, ...] = ("clean", "coat", "etch", "bake")
    machines: Mapping[str, int] = FrozenDict(dict.fromkeys(HOURS, 3))
    layers: int = 5
    packers: int = 2
    hours: float = 1000

    def cell(self, env: simpy.Environment, streams: Streams, stations: Any) -> Process:
        """The slow part. Work that a breakdown cuts short is taken up again."""
        for step in self.route * self.layers:
            left = streams["work"].gamma(4, HOURS[step] / 4)
            while left > 0:
                with stations[step].request() as turn:
                    yield turn
                    done = env.now + left
                    with contextlib.suppress(simpy.Interrupt):
                        yield env.timeout(left)
                    left = done - env.now

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Simulate with one order an hour."""
        kinds = dict.fromkeys(HOURS, simpy.Resource) | {
            "etch": simpy.PreemptiveResource
        }
        stations = {step: kinds[step](env, self.machines[step]) for step in self.route}
        pack, lead_times = simpy.Resource(env, self.packers), []

        def break_down(station: Any) -> Process:
            while True:
                yield env.timeout(streams["failures"].gamma(4, 3))
                with station.request(priority=-1) as turn:
                    yield turn
                    yield env.timeout(streams["failures"].gamma(4, 0.4))

        def order() -> Process:
            placed = env.now
            yield from self.cell(env, streams, stations)
            with pack.request() as turn:
                yield turn
                yield env.timeout(streams["pack"].exponential(0.8))
            lead_times.append(env.now - placed)

        def orders() -> Process:
            while True:
                yield env.timeout(streams["orders"].exponential(1.0))
                env.process(order())

        if "etch" in stations:
            env.process(break_down(stations["etch"]))
        env.process(orders())
        env.run(until=self.hours)
        return {"lead_time": np.mean(lead_times), "lead_times": np.array(lead_times)}
