"""Checks of the routes that a trace has inferred against the visits that it has counted.

Visits are counted from SimPy's own events, and routes rest on guesses about which entity
made them. If the guesses are right, the two must balance.
"""

from __future__ import annotations

import collections
from collections.abc import Mapping

from desim.tracing.records.station import StationRecord


def unbalanced(stations: Mapping[str, StationRecord]) -> list[str]:
    """The stations at which entities appear from nowhere, or more leave than came."""
    moved_on = collections.Counter[str | None]()
    for station in stations.values():
        moved_on.update(station.inflow)
    reached = _reached(stations)
    found = []
    for name, station in stations.items():
        came = station.inflow.total() - station.joins
        left = moved_on[name] - station.splits + station.exits
        is_balanced = left <= came == station.visits and (name in reached or not came)
        # A Container's visits are its gets, and its routes are those of amounts.
        if not is_balanced and station.kind != "container":
            found.append(name)
    return found


def _reached(stations: Mapping[str, StationRecord]) -> set[str | None]:
    """The stations to which a route leads from the source."""
    heads = collections.defaultdict(list)
    for name, station in stations.items():
        for tail in station.inflow:
            heads[tail].append(name)
    reached: set[str | None] = {None}
    pending: list[str | None] = [None]
    while pending:
        new = set(heads[pending.pop()]) - reached
        reached |= new
        pending += new
    return reached
