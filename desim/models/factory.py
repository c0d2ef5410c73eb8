"""The ordinary SimPy model of ``desim demo``."""

from __future__ import annotations

from collections.abc import Generator, Mapping
from typing import Any

import numpy as np
import simpy

from desim.core.model import Model
from desim.core.streams import Streams

Process = Generator[simpy.Event, Any, None]


class Factory(Model):
    """Each order gets ten layers, on four kinds of machine, and is then packed."""

    coaters: int = 4
    ovens: int = 3
    etchers: int = 4
    packers: int = 2

    def make(self, env: simpy.Environment, streams: Streams, route: Any) -> Process:
        """The slow part: forty visits to machines."""
        for _ in range(10):
            for machine, hours in route:
                with machine.request() as turn:
                    yield turn
                    yield env.timeout(streams["work"].exponential(hours))

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, float]:
        """Simulate 500 hours, with one order an hour."""
        coat = simpy.Resource(env, self.coaters)
        bake = simpy.Resource(env, self.ovens)
        etch = simpy.Resource(env, self.etchers)
        rinse = simpy.Resource(env, 2)
        pack = simpy.Resource(env, self.packers)
        route = [(coat, 0.16), (bake, 0.25), (etch, 0.17), (rinse, 0.1)]
        lead_times = []

        def order() -> Process:
            placed = env.now
            yield from self.make(env, streams, route)
            with pack.request() as turn:
                yield turn
                yield env.timeout(streams["pack"].exponential(0.8))
            lead_times.append(env.now - placed)

        def orders() -> Process:
            while True:
                yield env.timeout(streams["orders"].exponential(1.0))
                env.process(order())

        env.process(orders())
        env.run(until=500)
        return {"lead_time": float(np.mean(lead_times))}
