"""The recorder of one Environment: its stations, routes and names."""

from __future__ import annotations

import dataclasses
import math
import sys
from types import FrameType
from typing import Any

import simpy

from desim.tracing.naming import Namer
from desim.tracing.recording.resources import (
    ContainerStation,
    ResourceStation,
    TracedStation,
)
from desim.tracing.recording.routes import RouteTracker
from desim.tracing.recording.stores import StoreStation
from desim.tracing.recording.tally import Level
from desim.tracing.run_record import RunRecord, StationRecord


@dataclasses.dataclass(frozen=True)
class RecordingOptions:
    """How to record. ``outermost`` is the last frame to search for names."""

    warm_up: float = 0.0
    log: bool = True
    outermost: FrameType | None = None


class Recorder:
    """The stations, routes and names of one Environment."""

    def __init__(self, env: simpy.Environment, options: RecordingOptions) -> None:
        self.env, self.options = env, options
        self.routes = RouteTracker(env)
        self.cutoff = env.now + options.warm_up
        self.stations: list[TracedStation] = []
        self.namer = Namer(env, options.outermost)
        self.events = 0
        self.last_time = env.now
        # Stations whose capacity is computed, so that no assignment shows a change.
        self.polled: list[TracedStation] = []
        self.new_stations: list[TracedStation] = []

    @property
    def has_run(self) -> bool:
        """Whether any event has been processed, by SimPy's step or by another."""
        return bool(self.events or self.env.now > self.routes.start)

    def add(self, resource: Any, *, new: bool) -> TracedStation:
        """Start to record a resource, which may still be in its constructor."""
        kind: type[TracedStation] = StoreStation
        if isinstance(resource, simpy.Resource):
            kind = ResourceStation
        elif isinstance(resource, simpy.Container):
            kind = ContainerStation
        station = kind(resource, self.routes, self.cutoff, self.options.log)
        station.capacity.since = max(self.cutoff, self.env.now if new else -math.inf)
        self.stations.append(station)
        self.new_stations.append(station)
        self.namer.expect(resource, sys._getframe() if new else None)
        computed = type(resource).capacity is not simpy.Resource.capacity
        if computed and kind is ResourceStation:
            self.polled.append(station)
        if not new:
            station.reconcile()
        return station

    def between_events(self) -> None:
        """Look at the stations that are new, now that they are built and stored."""
        if self.new_stations:
            for station in self.new_stations:
                station.resize(station.resource._capacity)
                station.reconcile()
            self.new_stations.clear()
            self.namer.search(sys._getframe())
        for station in self.polled:
            station.resize(station.resource.capacity)

    def summary(self) -> RunRecord:
        """The record so far, as plain data that holds nothing of the model."""
        self.between_events()
        self.routes.settle()
        end = self.env.now if self.env.now < math.inf else self.last_time
        for station in self.stations:
            station.reconcile()
        names = dict(zip(self.stations, self.namer.names(), strict=True))
        records: dict[str, StationRecord] = {}
        for station, name in names.items():
            record = _record(station, names, end)
            if name in records:
                records[name].add(record)
            else:
                records[name] = record
        for carrier in self.routes.carriers.values():
            for station, count in (carrier.joined or {}).items():
                records[names[station]].exits += count
        idle = self.routes.idle_visits()
        for visit in idle:
            inflow = records[names[visit.station]].inflow
            inflow[None] -= 1
            if not inflow[None]:
                del inflow[None]
        routes = self.routes
        last_arrival = routes.last_arrival
        for station, name in names.items():
            for tail, asked in station.uncounted_arrivals():
                inflow, origin = records[name].inflow, names[tail] if tail else None
                inflow[origin] = inflow.get(origin, 0) + 1
                last_arrival = last_arrival if tail else max(last_arrival, asked)
        return RunRecord(
            stations=records,
            start=routes.start,
            cutoff=self.cutoff,
            end=end,
            arriving=last_arrival - routes.start,
            events=self.events,
            unfinished=self._unfinished() - len(idle),
        )

    def _unfinished(self) -> int:
        carriers = self.routes.carriers.values()
        visits = [c.visit for c in carriers if c.visit and not c.visit.followed]
        waiting = 0
        for station in self.stations:
            if not isinstance(station, StoreStation):
                visits += station.tally.open.values()
            elif station.is_pool:
                held = (self.routes.carriers.get(e.proc) for e in station.getting)
                waiting += sum(not (c and c.visit) for c in held)
            elif station.ever_asked:  # else it is where finished items are kept
                visits += station.inside.visits()
        return len({visit.entity for visit in visits}) + waiting


def _record(
    station: TracedStation, names: dict[TracedStation, str], end: float
) -> StationRecord:
    tally = station.final_tally(end)
    inflow: dict[str | None, int] = {}
    for tail, count in station.inflow.items():
        name = None if tail is None else names[tail]
        if count:
            inflow[name] = inflow.get(name, 0) + count
    if station.drawn and not inflow:
        inflow[None] = station.drawn
    store = station if isinstance(station, StoreStation) else None
    pool = store is not None and store.is_pool
    if station.kind == "resource" or pool:
        used = tally.hold + tally.other_busy
    elif store is not None:
        used = tally.wait + tally.other_queue
    else:
        used = (station.level or Level(0, end)).until(end)
    offered = station.capacity.until(end)
    capacity = station.capacity.value
    if station.capacity_varies and end > tally.cutoff:
        capacity = offered / (end - tally.cutoff)
    return StationRecord(
        kind=station.kind,
        discipline="pool" if pool else station.discipline,
        capacity=capacity,
        servers=len(station.servers),
        terminal=store is not None and not store.ever_asked,
        tally=tally,
        used=used,
        offered=offered,
        inflow=inflow,
        exits=station.exits,
        splits=station.splits,
        joins=station.joins,
    )
