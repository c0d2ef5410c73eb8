"""Short traced runs with fixed seeds, and the graph that ``Model.as_graph`` makes of them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import simpy

from desim.core.global_state import seeded_globals
from desim.core.graph import Graph
from desim.core.streams import Streams
from desim.tracing.outputs import own_outputs
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.records.run import RunRecord
from desim.tracing.silence import silenced
from desim.tracing.trace import Trace, new_trace

if TYPE_CHECKING:
    from desim.core.model import Model

SEED = 0
# A long run is cut at MOST_EVENTS. A short one is repeated, to meet its rare branches.
MOST_EVENTS, ENOUGH_EVENTS, MOST_RUNS = 30_000, 5_000, 10
MOST_STATIONS = 200  # after which a sweep over Environments is cut too


class _PilotLimit(BaseException):
    """Ends a pilot run, past any ``except Exception`` in the model."""


class _Pilot(Trace):
    def _at_limit(self) -> None:
        raise _PilotLimit


def pilot_graph(
    model: Model,
    options: Callable[[], RecordingOptions] = lambda: RecordingOptions(log=False),
) -> Graph:
    """The graph of all the model's Environments together. With no resource, one node."""
    records = [record for run in pilot_records(model, options) for record in run]
    if not records:
        return Graph({"model": {"kind": "model"}})
    capacities = collections.defaultdict(list)
    for name, station in (each for one in records for each in one.stations.items()):
        capacities[name].append(station.capacity)
    whole, *others = records
    for another in others:
        whole.add(another)
    for name, values in capacities.items():
        if len(set(values)) > 1:
            whole.stations[name].capacity = sum(values) / len(values)
    # A network needs the same features in every design.
    graph = whole.graph(keeps_guesses=True)
    nodes = {  # a network cannot take an infinite feature
        name: {key: value for key, value in node.items() if value != math.inf}
        for name, node in graph.nodes.items()
    }
    return Graph(nodes, graph.edges, measured=graph.measured)


def pilot_records(
    model: Model, options: Callable[[], RecordingOptions]
) -> list[list[RunRecord]]:
    """The Environments of each pilot run; none if the first run has no station."""
    runs: list[list[RunRecord]] = []
    for replication in range(MOST_RUNS):
        if records := pilot_run(model, replication, options(), MOST_EVENTS):
            runs.append(records)
        if not runs or sum(r.events for run in runs for r in run) >= ENOUGH_EVENTS:
            break
    return runs


def pilot_run(
    model: Model, replication: int, options: RecordingOptions, max_events: int | None
) -> list[RunRecord]:
    """Trace one quiet run, cut short at ``max_events``; its Environments with stations."""
    return pilot_trace(model, replication, options, max_events)[0]._with_stations()


def pilot_trace(
    model: Model, replication: int, options: RecordingOptions, max_events: int | None
) -> tuple[Trace, dict[str, Any] | None]:
    """The trace of such a run, and the model's own outputs unless it was cut short."""
    if max_events is not None and max_events <= MOST_EVENTS:
        options = dataclasses.replace(options, most_stations=MOST_STATIONS)
    pilot, own = new_trace(options, max_events, _Pilot), None
    with (
        seeded_globals(SEED + replication),
        silenced(),
        warnings.catch_warnings(action="ignore"),
        pilot._watching(),
        contextlib.suppress(_PilotLimit),
    ):
        own = own_outputs(model, simpy.Environment(), Streams(SEED, replication))
    return pilot, own
