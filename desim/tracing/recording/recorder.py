"""The recorder of one Environment: its stations, routes and names."""

from __future__ import annotations

import dataclasses
import math
import sys
from types import FrameType
from typing import TYPE_CHECKING, Any

import simpy

from desim.tracing.naming import Namer, Path
from desim.tracing.recording.details import Details
from desim.tracing.recording.entities.routes import RouteTracker
from desim.tracing.recording.stations.containers import ContainerStation
from desim.tracing.recording.stations.event_queues import EventQueue, EventQueues
from desim.tracing.recording.stations.hand_edits import edits_lists
from desim.tracing.recording.stations.resources import ResourceStation, TracedStation
from desim.tracing.recording.stations.stores import StoreStation
from desim.tracing.recording.stations.subsystems import SubsystemStation
from desim.tracing.recording.summary import summarize
from desim.tracing.recording.tally import as_number
from desim.tracing.records.run import RunRecord
from desim.tracing.subsystem import Subsystem

if TYPE_CHECKING:
    from desim.tracing.parameters.adjustments import Adjuster

MOST_WATCHED = 200  # stations that are looked at after every event


@dataclasses.dataclass(frozen=True)
class RecordingOptions:
    """How to record.

    Attributes:
        downtime: The functions that close servers, or None to infer them.
        adjuster: What changes the model's capacities and times, if anything does.
        outermost: The last frame to search for names.
        details: Whether to keep what ``desim.tracing.itineraries`` needs.
        most_stations: With more than these, no further Environment is begun.
    """

    warm_up: float = 0.0
    log: bool = True
    downtime: tuple[str, ...] | None = None
    adjuster: Adjuster | None = None
    outermost: FrameType | None = None
    details: bool = False
    most_stations: float = math.inf


class Recorder:
    """The stations, routes and names of one Environment."""

    def __init__(self, env: simpy.Environment, options: RecordingOptions) -> None:
        self.env, self.options = env, options
        self.routes = RouteTracker(
            env,
            options.warm_up,
            options.log,
            options.downtime,
            splits_turns=not options.details,  # a model of the run needs the closed loop
        )
        self.event_queues = EventQueues(self.routes, self._add_event_queue)
        self.cutoff = self.routes.start + options.warm_up
        self.stations: list[TracedStation] = []
        self.subsystems: list[SubsystemStation] = []
        self.namer = Namer(env, options.outermost)
        self.details = Details()
        self.events = 0
        self.last_time = env.now
        # Stations whose capacity is computed, so that no assignment shows a change.
        self.polled: list[TracedStation] = []
        self.new_stations: list[TracedStation] = []
        self.has_hand_edits = False

    @property
    def has_run(self) -> bool:
        """Whether any event has been processed, by SimPy's step or by another."""
        return bool(self.events or self.routes.now > self.routes.start)

    def add(self, resource: Any, *, new: bool) -> TracedStation:
        """Start to record a resource, which may still be in its constructor."""
        kind: type[TracedStation] = StoreStation
        if isinstance(resource, simpy.Resource):
            kind = ResourceStation
        elif isinstance(resource, simpy.Container):
            kind = ContainerStation
        station = kind(resource, self.routes, self.cutoff, self.options.log)
        station.capacity.since = max(self.cutoff, self.routes.now if new else -math.inf)
        if self.options.details:
            station.keep_details()
        self.stations.append(station)
        station.is_watched = self.has_hand_edits and len(self.stations) <= MOST_WATCHED
        self.routes.workers.stations[id(resource)] = station
        self.new_stations.append(station)
        self.namer.expect(resource, sys._getframe() if new else None)
        computed = type(resource).capacity is not simpy.Resource.capacity
        if computed and kind is ResourceStation:
            self.polled.append(station)
        if not new:
            station.reconcile()
        return station

    def add_subsystem(self, subsystem: Subsystem) -> SubsystemStation:
        """Start to record stations whose work is done out of sight."""
        subsystem.is_traced = True
        self.subsystems.append(SubsystemStation(subsystem, self.routes, self.cutoff))
        return self.subsystems[-1]

    def read_code(self, process: simpy.Process) -> None:
        """Note one of the first processes of a function."""
        self.routes.loops.spawned(process, self.env._active_proc)
        frame = getattr(process._generator, "gi_frame", None)
        if not self.has_hand_edits and frame is not None and edits_lists(frame):
            self.has_hand_edits = True
            for station in self.stations[:MOST_WATCHED]:
                station.is_watched = True

    def between_events(self) -> None:
        """Look at the stations that are new, now that they are built and stored."""
        if self.new_stations:
            self.namer.search(sys._getframe())
            if self.options.adjuster:
                self.options.adjuster.apply(self.new_stations, self.namer)
            for station in self.new_stations:
                station.resize(station.resource._capacity)
                station.reconcile()
            self.new_stations.clear()
        if self.event_queues.new:
            self.event_queues.settle()
        for station in self.polled:
            station.resize(station.resource.capacity)
        if self.has_hand_edits:
            self.look_for_edits()

    def look_for_edits(self) -> None:
        """Catch up with changes by hand to SimPy's lists, which no hook shows."""
        for station in self.stations[:MOST_WATCHED]:
            if station.is_stale():
                station.reconcile()

    def summary(self) -> RunRecord:
        """The record so far, as plain data that holds nothing of the model."""
        self.between_events()
        self.routes.settle()
        end = self.routes.now if self.routes.now < math.inf else self.last_time
        for station in self.stations:
            station.reconcile()
        names = dict(zip(self.stations, self.namer.names(), strict=True))
        return summarize(
            self.routes,
            names,
            self.subsystems,
            self.cutoff,
            as_number(end),
            self.events,
        )

    def _add_event_queue(self, queue: Any, path: Path) -> EventQueue:
        station = EventQueue(queue, self.routes, self.cutoff, self.options.log)
        self.stations.append(station)
        self.namer.add(queue, path, sys._getframe())
        return station
