"""A model's graph from a short traced run, for ``Model.as_graph``."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import TYPE_CHECKING

import simpy

from desim.core.global_state import seeded_globals
from desim.core.graph import Graph
from desim.core.sealed import create
from desim.core.streams import Streams
from desim.tracing.outputs import own_outputs
from desim.tracing.run_record import RunRecord
from desim.tracing.silence import silenced
from desim.tracing.trace import Trace

if TYPE_CHECKING:
    from desim.core.model import Model

SEED = 0
# A long run is cut at MOST_EVENTS. A short one is repeated, to meet its rare branches.
MOST_EVENTS, ENOUGH_EVENTS, MOST_RUNS = 30_000, 5_000, 10


class _PilotLimit(BaseException):
    """Ends a pilot run, past any ``except Exception`` in the model."""


class _Pilot(Trace):
    def _at_limit(self) -> None:
        raise _PilotLimit


def pilot_graph(model: Model) -> Graph:
    """Trace a short run with a fixed seed. A model with no resource is one node."""
    whole = _pilot_run(model, 0)
    if whole is None:
        return Graph({"model": {"kind": "model"}})
    for replication in range(1, MOST_RUNS):
        if whole.events >= ENOUGH_EVENTS:
            break
        if another := _pilot_run(model, replication):
            whole.add(another)
    graph = whole.graph()
    nodes = {  # a network cannot take an infinite feature
        name: {key: value for key, value in node.items() if value != math.inf}
        for name, node in graph.nodes.items()
    }
    return Graph(nodes, graph.edges, measured=graph.measured)


def _pilot_run(model: Model, replication: int) -> RunRecord | None:
    pilot = create(
        _Pilot, _warm_up=0.0, _max_events=MOST_EVENTS, _keeps_log=False, _runs=[]
    )
    with (
        seeded_globals(SEED + replication),
        silenced(),
        warnings.catch_warnings(action="ignore"),
        pilot._watching(),
        contextlib.suppress(_PilotLimit),
    ):
        own_outputs(model, simpy.Environment(), Streams(SEED, replication))
    return pilot._last_with_stations()
