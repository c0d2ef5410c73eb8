"""The work that entities bring to each station of a part, and the graph that it gives."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from desim.core.graph import Graph

SOURCE, SINK = "(source)", "(sink)"


@dataclasses.dataclass
class StationWork:
    """Sums over the visits to one station.

    Attributes:
        kind: ``"resource"``; ``"server"``, a process that wakes the entities it has
            served; or ``"delay"``, for time spent with no server.
        capacity: The servers that it had, summed over the visits.
        work, squares: The service times, without waiting, and their squares.
        batch, batches: The most entities that a server woke at once, and how many
            times it woke any.
        downtime, outages: How long and how often others held its servers.
    """

    kind: str = "resource"
    visits: int = 0
    capacity: float = 0.0
    work: float = 0.0
    squares: float = 0.0
    batch: int = 1
    batches: int = 0
    downtime: float = 0.0
    outages: int = 0

    def add(self, other: StationWork) -> None:
        """Take in the sums of another run."""
        self.kind, self.batch = other.kind, max(self.batch, other.batch)
        for name in vars(self).keys() - {"kind", "batch"}:
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def attributes(self, entities: int, duration: float) -> dict[str, Any]:
        """The station as a node of a graph."""
        service, capacity = self.work / self.visits, self.capacity / self.visits
        variance = max(self.squares / self.visits - service**2, 0.0)
        node = {
            "kind": self.kind,
            "visits": self.visits / entities,
            "service": service,
            "service_cv": round(math.sqrt(variance) / service, 6) if service else 0.0,
        }
        if capacity < math.inf:
            node |= {"capacity": round(capacity, 9), "batch": self.batch}
        if self.downtime and capacity < math.inf:
            node["availability"] = max(1 - self.downtime / capacity / duration, 0.01)
            node["repair"] = self.downtime / self.outages
        return node


@dataclasses.dataclass
class Workload:
    """What the entities that left a part did there, in one run or several.

    Attributes:
        routes: How many went from one station to another.
        raw_time: The sum of the times that they would have taken with no waiting.
        duration: How long the runs were.
    """

    stations: dict[Any, StationWork] = dataclasses.field(default_factory=dict)
    routes: collections.Counter[Any] = dataclasses.field(
        default_factory=collections.Counter
    )
    entities: int = 0
    raw_time: float = 0.0
    duration: float = 0.0

    @classmethod
    def total(cls, workloads: Iterable[Workload]) -> Workload:
        """The sum of several."""
        found = cls()
        for each in workloads:
            for name, station in each.stations.items():
                found.stations.setdefault(name, StationWork()).add(station)
            found.routes.update(each.routes)
            found.entities += each.entities
            found.raw_time += each.raw_time
            found.duration += each.duration
        return found

    def uncertainty(self) -> float:
        """Roughly the relative standard error of the bottleneck's time."""
        graph, errors = self.graph(), [0.0]
        for name, node in graph.nodes.items():
            if demand(node) > 0.8 * bottleneck(graph):
                sums, chance = self.stations[name], node["visits"] % 1
                variance = node["service_cv"] ** 2 / (sums.batches or sums.visits)
                variance += chance * (1 - chance) / node["visits"] / sums.visits
                if sums.outages:
                    variance += 2 * (1 / node["availability"] - 1) ** 2 / sums.outages
                errors.append(math.sqrt(variance))
        return max(errors)

    def to_dict(self) -> dict[str, Any]:
        """JSON data, from which ``from_dict`` makes it again."""
        stations = {name: vars(station) for name, station in self.stations.items()}
        return vars(self) | {"stations": stations, "routes": [*self.routes.items()]}

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Workload:
        """The workload that ``to_dict`` described."""
        stations = {
            name: StationWork(**sums) for name, sums in data["stations"].items()
        }
        routes = collections.Counter({tuple(ends): n for ends, n in data["routes"]})
        return cls(
            stations, routes, data["entities"], data["raw_time"], data["duration"]
        )

    def graph(self) -> Graph:
        """The stations and routes. Nothing in it depends on how much entities waited."""
        nodes = {
            name: station.attributes(self.entities, self.duration)
            for name, station in self.stations.items()
            if station.visits
        }
        edges = {ends: {"visits": n / self.entities} for ends, n in self.routes.items()}
        return Graph(
            {SOURCE: {"kind": "source"}, **nodes, SINK: {"kind": "sink"}},
            edges,
            {"raw_time": self.raw_time / max(self.entities, 1)},
        )


def demand(node: Any) -> float:
    """The time between departures if this node of a graph were always busy."""
    servers = node.get("capacity", math.inf) * node.get("batch", 1)
    work = node.get("visits", 0.0) * node.get("service", 0.0)
    return float(work / (servers * node.get("availability", 1.0))) if servers else 0.0


def bottleneck(graph: Graph) -> float:
    """The least mean time between departures that a part's stations allow."""
    return max(map(demand, graph.nodes.values()), default=0.0)


def raw_time(graph: Graph) -> float:
    """The mean stay with no waiting: as it was traced, or else all the work in a row."""
    work = (n.get("visits", 0) * n.get("service", 0) for n in graph.nodes.values())
    return float(graph.attributes.get("raw_time") or sum(work))
