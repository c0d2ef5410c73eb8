"""One family of networks, written for desim, plain SimPy and Ciw.

A network has ``layers`` of ``width`` single servers. Each first-layer station gets one
arrival in a unit of time, and each sends half of its customers straight on and half
to the next column. A class is drawn at random, and a lower one has priority.
"""

from __future__ import annotations

import dataclasses
import random
from collections.abc import Iterator
from typing import Any

import simpy

import desim
from desim.inputs import Arrivals
from desim.models import QueueingNetwork, Station


@dataclasses.dataclass(frozen=True)
class Grid:
    """The shape of a network, and the mean service time of each class."""

    layers: int
    width: int
    means: tuple[float, ...]

    def onward(self, station: int) -> dict[int, float]:
        """The stations that follow one, with their shares."""
        layer, column = divmod(station, self.width)
        columns = {column, (column + 1) % self.width} if layer + 1 < self.layers else ()
        return {(layer + 1) * self.width + c: 1 / len(columns) for c in columns}

    @property
    def size(self) -> int:
        """The number of stations."""
        return self.layers * self.width


GRIDS = {
    "M/M/1": Grid(1, 1, (0.8,)),
    "10-station line": Grid(10, 1, (0.8,)),
    "50 stations, 3 priority classes": Grid(10, 5, (0.6, 0.8, 1.0)),
}


def in_desim(grid: Grid, horizon: float) -> QueueingNetwork:
    """The network as a model."""
    kinds = {f"class {k}": desim.Exponential(mean=m) for k, m in enumerate(grid.means)}
    mix = dict.fromkeys(kinds, 1 / len(kinds))
    source = Arrivals(desim.Exponential(mean=1), classes=mix)
    return QueueingNetwork(
        stations={i: Station(service=kinds) for i in range(grid.size)},
        arrivals=dict.fromkeys(range(grid.width), source),
        routing={i: grid.onward(i) for i in range(grid.size)},
        priorities={kind: k for k, kind in enumerate(kinds)},
        horizon=horizon,
    )


def in_simpy(grid: Grid, horizon: float) -> int:
    """Run it with a process for each customer, and count the visits."""
    env, rng, classes = simpy.Environment(), random.Random(1), len(grid.means)
    resource = simpy.PriorityResource if classes > 1 else simpy.Resource
    servers = [resource(env) for _ in range(grid.size)]
    onward, visits = [list(grid.onward(i)) for i in range(grid.size)], 0

    def customer(station: int, kind: int) -> Iterator[Any]:
        nonlocal visits
        rank = (kind,) if classes > 1 else ()
        while True:
            with servers[station].request(*rank) as turn:
                yield turn
                yield env.timeout(rng.expovariate(1 / grid.means[kind]))
            visits += 1
            if not (options := onward[station]):
                return
            station = rng.choice(options) if grid.width > 1 else options[0]

    def source(station: int) -> Iterator[Any]:
        while True:
            yield env.timeout(rng.expovariate(1))
            env.process(customer(station, rng.randrange(classes) if classes > 1 else 0))

    for station in range(grid.width):
        env.process(source(station))
    env.run(horizon)
    return visits


def in_ciw(grid: Grid, horizon: float) -> Any:
    """Build it in Ciw, and return a function that runs it and counts the visits."""
    import ciw

    kinds, stations = [str(k) for k in range(len(grid.means))], range(grid.size)
    gaps = [ciw.dists.Exponential(1 / len(kinds))] * grid.width
    routing = [[grid.onward(i).get(j, 0.0) for j in stations] for i in stations]
    network = ciw.create_network(
        arrival_distributions={
            k: gaps + [None] * (grid.size - grid.width) for k in kinds
        },
        service_distributions={
            k: [ciw.dists.Exponential(1 / grid.means[int(k)])] * grid.size
            for k in kinds
        },
        routing=dict.fromkeys(kinds, routing),
        priority_classes={k: int(k) for k in kinds},
        number_of_servers=[1] * grid.size,
    )

    def run() -> int:
        ciw.seed(1)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(horizon)
        return len(simulation.get_all_records())

    return run
