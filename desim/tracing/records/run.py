"""A traced run's totals, and the flow graph made from them."""

from __future__ import annotations

import collections
import dataclasses
import math
from typing import Any

import numpy as np

from desim.core.graph import Graph
from desim.core.traffic import solve_traffic
from desim.tracing.recording.entities.arrivals import ArrivalRecord
from desim.tracing.recording.workers.shares import WorkerRecord
from desim.tracing.records.station import StationRecord, ratio

MEASURED = ("flow", "utilization", "mean_wait", "mean_queue")


@dataclasses.dataclass
class RunRecord:
    """One Environment's stations by name, in the order in which they were made.

    Attributes:
        inside: The numbers of the entities that were unfinished.
        unknown: The stations whose work was done out of sight, and not reported.
        knows_entities: False if entities could not be followed through those.
        functions: How many entities began as the processes of each.
        has_handovers: Whether entities went on through a plain list, and so seem new.
        unclear_loops: The functions whose turns may be customers, or the steps of one.
        repeating: The functions whose processes repeat a request, each as one entity.
        early_forks: The functions whose branches each seem to be an entity.
        unbalanced: The stations whose routes do not add up to their visits.
        material: The numbers that stand for amounts in containers, and not for entities.
        drawn: The entities that began as a worker drew an amount from a container.
        batched: The entities after which a worker at once asked for more.
        circulating: The function of each entity that is a loop, and so never leaves.
    """

    stations: dict[str, StationRecord]
    start: float
    cutoff: float  # when the warm-up ended
    end: float
    arriving: float  # the time from the start to the last arrival
    events: int
    unfinished: int
    inside: set[int] = dataclasses.field(default_factory=set)
    workers: dict[str, WorkerRecord] = dataclasses.field(default_factory=dict)
    arrivals: ArrivalRecord = dataclasses.field(default_factory=ArrivalRecord)
    unknown: set[str] = dataclasses.field(default_factory=set)
    knows_entities: bool = True
    functions: dict[str, int] = dataclasses.field(default_factory=dict)
    has_handovers: bool = False
    unclear_loops: list[str] = dataclasses.field(default_factory=list)
    repeating: list[str] = dataclasses.field(default_factory=list)
    early_forks: list[str] = dataclasses.field(default_factory=list)
    unbalanced: list[str] = dataclasses.field(default_factory=list)
    material: set[int] = dataclasses.field(default_factory=set)
    drawn: set[int] = dataclasses.field(default_factory=set)
    batched: set[int] = dataclasses.field(default_factory=set)
    circulating: dict[int, str] = dataclasses.field(default_factory=dict)

    @property
    def entities(self) -> int:
        """How many came from the source."""
        return sum(s.inflow.get(None, 0) for s in self.stations.values())

    @property
    def loses_entities(self) -> bool:
        """Whether the routes may have cut one entity in two, or made several into one."""
        doubts = self.unclear_loops + self.early_forks + self.unbalanced
        return self.has_handovers or bool(doubts)

    @property
    def miscounts_entities(self) -> bool:
        """Whether the entities that the routes show may not be the model's customers."""
        is_mixed = any(s.maybe_breaks or s.has_goods for s in self.stations.values())
        return is_mixed or self.loses_entities

    @property
    def not_customers(self) -> set[int]:
        """The entities that are material, or that circulate."""
        return self.material | self.circulating.keys()

    def counts(self) -> tuple[float, float]:
        """How many entities arrived and are unfinished, without material; or NaN.

        Only the log tells an entity that begins at a container from an amount.
        """
        bulk = [s for s in self.stations.values() if s.kind == "container"]
        is_mixed = any(s.inflow.get(None) and s.tally.log is None for s in bulk)
        if self.miscounts_entities or is_mixed:
            return math.nan, math.nan
        return self._arrived(), self.unfinished - len(self.inside & self.material)

    def customers(self) -> tuple[int, int]:
        """How many of the others arrived, and how many are unfinished; from the log."""
        unfinished = self.unfinished - len(self.inside & self.not_customers)
        return max(0, self._arrived() - len(self.circulating)), unfinished

    def _arrived(self) -> int:
        """The entities that came from the source, without material."""
        bulk = [s for s in self.stations.values() if s.kind == "container"]
        if not bulk or bulk[0].tally.log is None:
            return self.entities
        first: dict[float, tuple[float, bool]] = {}
        for station in self.stations.values():
            for entity, requested, _, _ in zip(*station.tally.visits(), strict=True):
                visit = requested, station.kind != "container"
                first[entity] = min(first.get(entity, visit), visit)
        drawn = {entity for entity, (_, is_served) in first.items() if not is_served}
        others = self.entities - sum(station.inflow.get(None, 0) for station in bulk)
        return min(
            others + len(drawn - self.material), len(first.keys() - self.material)
        )

    def add(self, other: RunRecord) -> None:
        """Take in another run, as if it followed this one."""
        for name, station in other.stations.items():
            if self.stations.setdefault(name, station) is not station:
                self.stations[name].add(station)
        self.end += other.end - other.cutoff
        self.arriving += other.arriving
        self.events += other.events
        self.unfinished += other.unfinished
        self.arrivals.generators |= other.arrivals.generators
        self.arrivals.delayed |= other.arrivals.delayed

    def statistics(self) -> dict[str, dict[str, Any]]:
        """The station table, as rows by name."""
        duration = self.end - self.cutoff
        return {name: s.statistics(duration) for name, s in self.stations.items()}

    def graph(self, *, keeps_guesses: bool = False) -> Graph:
        """The flow graph. What congestion changes is listed in its ``measured``.

        With ``keeps_guesses``, it also has the attributes that may be wrong.
        """
        source, sink = (self._free_name(name) for name in ("source", "sink"))
        flows = {
            (source if tail is None else tail, name): count
            for name, station in self.stations.items()
            for tail, count in station.inflow.items()
        }
        flows |= {(n, sink): s.exits for n, s in self.stations.items() if s.exits}
        left = collections.Counter({n: -s.splits for n, s in self.stations.items()})
        for (tail, _), count in flows.items():
            left[tail] += count
        shares = {ends: n / max(left[ends[0]], 1) for ends, n in flows.items()}
        # Up to the last arrival only: the time taken to drain depends on congestion.
        rate = ratio(self.entities, self.arriving)
        visits = self._visits(shares, source)
        nodes = {source: _known({"kind": "source", "rate": rate})}
        for name, row in self.statistics().items():
            design = self.stations[name].design(visits.get(name, math.nan), rate)
            nodes[name] = _known(design | {k: row[k] for k in MEASURED[1:]})
        nodes[sink] = {"kind": "sink"}
        for name, node in () if keeps_guesses else nodes.items():
            for attribute in self._guessed(name):
                node.pop(attribute, None)
        order = {name: place for place, name in enumerate(nodes)}
        edges = {
            ends: _known({"flow": self._in_units(*ends, flows[ends])})
            | {"share": shares[ends]}
            for ends in sorted(flows, key=lambda e: (order[e[0]], order[e[1]]))
        }
        return Graph(nodes, edges, measured=MEASURED)

    def _guessed(self, node: str) -> list[str]:
        """The attributes of a node that rest on a guess."""
        found = ["rate", "visits"] if self.miscounts_entities else []
        station = self.stations.get(node)
        if station is not None and (station.maybe_breaks or station.unknown_hold):
            found += ["service", "service_cv", "load"]
        return found

    def _in_units(self, tail: str, head: str, moves: int) -> float:
        """An edge's flow: an amount if it touches a container, and else a count."""
        origin, units = self.stations.get(tail), collections.Counter[str | None]()
        if head in self.stations:
            units = self.stations[head].units
        known = units.get(tail if origin else None)
        if not known and origin and origin.uneven_moves not in (None, moves):
            return math.nan  # which amounts took this edge was not kept
        flow = round(known or moves * (origin.unit if origin else 1), 9)
        return int(flow) if flow == int(flow) else flow

    def _free_name(self, name: str) -> str:
        return self._free_name(f"({name})") if name in self.stations else name

    def _visits(
        self, shares: dict[tuple[str, str], float], source: str
    ) -> dict[str, float]:
        """Visits for each arrival, from the traffic equations; none if they diverge."""
        place = {name: i for i, name in enumerate(self._open_stations(shares))}
        if not 0 < len(place) <= 2000:
            return {}
        routing, arrivals = np.zeros((len(place), len(place))), np.zeros(len(place))
        for (tail, head), share in shares.items():
            if head in place:
                station = self.stations[head]
                share *= 1 - station.joins / sum(station.inflow.values())
                if tail == source:
                    arrivals[place[head]] = share
                elif tail in place:
                    routing[place[tail], place[head]] = share
        visits = solve_traffic(arrivals, routing)
        if not np.isfinite(visits).all():
            return {}
        return dict(zip(place, visits.tolist(), strict=True))

    def _open_stations(self, shares: dict[tuple[str, str], float]) -> list[str]:
        """Those with a way out. The others are loops, such as a crew on its rounds."""
        tails = {tail for tail, _ in shares}
        found = [n for n, s in self.stations.items() if s.exits or n not in tails]
        seen = {None, *found}
        for name in found:
            found += [t for t in self.stations[name].inflow if t not in seen and t]
            seen.update(self.stations[name].inflow)
        return [name for name in self.stations if name in seen]


def _known(attributes: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in attributes.items() if value == value}
