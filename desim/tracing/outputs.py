"""The outputs of a traced run: the model's own, and those of its stations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.outputs import as_outputs
from desim.tracing.records.waits import (
    even_times,
    mean_of_known,
    number_present,
    queue_exits,
    stays,
    thinned,
)

if TYPE_CHECKING:
    import simpy

    from desim.core.model import Model
    from desim.core.streams import Streams
    from desim.tracing.records.run import RunRecord
    from desim.tracing.records.station import StationRecord

QUEUE_POINTS = 100  # in the path of a queue's length
ALL_RUNS = "all_runs"

# Each output's suffix, and its column in the station table.
_COLUMNS = {
    "wait_of_started": "mean_wait",
    "queue": "mean_queue",
    "utilization": "utilization",
    "hold": "mean_hold",
    "served": "served",
    "waiting": "waiting",
    "reneged": "reneged",
    "downtime": "downtime",
}
_SUFFIXES = ("wait", *_COLUMNS, "waits", "queues")
_WORKER_STATES = ("busy", "starved", "blocked")
_OF_ENTITIES = ("arrivals", "unfinished", "stay", "stays")


def own_outputs(
    model: Model, env: simpy.Environment, streams: Streams
) -> dict[str, Any]:
    """Run a model that may return nothing, or an object that is not a result."""
    result = model.run(env, streams)
    try:
        return as_outputs(result)
    except (TypeError, ValueError):
        if isinstance(result, Mapping | numbers.Number):
            raise
        return {}


def traced_outputs(records: Sequence[RunRecord], *, paths: bool) -> dict[str, Any]:
    """The outputs of a run's Environments. Of several, each has its number before them."""
    runs = [_run_outputs(record) for record in records]
    if not paths:
        runs = [{k: v for k, v in run.items() if not np.ndim(v)} for run in runs]
    found = dict(runs[0]) if len(runs) == 1 else _together(runs)
    for number, run in enumerate(runs if len(runs) > 1 else (), 1):
        found |= {f"run{number}.{name}": value for name, value in run.items()}
    return {name: thinned(v) if np.ndim(v) else v for name, v in found.items()}


def is_traced_output(name: str) -> bool:
    """Whether a name is one that a trace gives to a statistic."""
    last = name.rpartition(".")[2]
    return last in _OF_ENTITIES or (
        last != name and last in (*_SUFFIXES, *_WORKER_STATES, "wait_of_queued")
    )


def _run_outputs(record: RunRecord) -> dict[str, Any]:
    found: dict[str, Any] = {}
    streams = _streams(record) if record.knows_entities else {}
    for name, station in record.stations.items():
        if name not in record.unknown:
            own = _station_outputs(station, record, streams)
            found |= {f"{name}.{suffix}": value for suffix, value in own.items()}
    if not record.knows_entities:
        return found
    found |= _entity_outputs(record, streams)
    for name, worker in record.workers.items():
        shares = worker.statistics()
        found |= {f"{name}.{state}": shares[state] for state in _WORKER_STATES}
    return found


def _entity_outputs(
    record: RunRecord, streams: Mapping[str, list[int]]
) -> dict[str, Any]:
    """Arrivals and stays. Where only the mix is in doubt, each stream's stay is known."""
    stations = record.stations.values()
    entities, times = stays(record)
    arrived, unfinished = record.customers()
    has_unknown_ends = any(s.unknown_hold and s.kind == "store" for s in stations)
    only_circulate = bool(record.circulating) and not arrived
    is_lost = record.loses_entities or only_circulate
    is_lost |= any(station.hidden_queue for station in stations)
    if is_lost or has_unknown_ends:
        times = np.full(len(times), np.nan)
    found: dict[str, Any] = {
        "arrivals": arrived,
        "unfinished": math.nan if has_unknown_ends else unfinished,
        "stay": mean_of_known(times),
        "stays": times,
    }
    if is_lost or record.miscounts_entities:
        found = {name: value * math.nan for name, value in found.items()}
    if record.material and not arrived:  # only amounts flow
        found = {}
    for stream, members in streams.items():
        found[f"{stream}.stay"] = mean_of_known(times[np.isin(entities, members)])
    return found


def _station_outputs(
    station: StationRecord, record: RunRecord, streams: Mapping[str, list[int]]
) -> dict[str, Any]:
    row, visits = station.statistics(record.end - record.cutoff), station.tally.visits()
    left = queue_exits(visits, record.end, station.tally.order)
    counted = (visits.requested >= record.cutoff) & (not station.terminal)
    waits = (left - visits.requested)[counted]
    times = even_times(record.cutoff, record.end, QUEUE_POINTS)
    queues = number_present(visits.requested, left, times)
    if station.hidden_queue:
        waits[:], queues[:] = np.nan, np.nan
    found = {"wait": mean_of_known(waits)} | {
        s: row[column] for s, column in _COLUMNS.items()
    }
    if station.sees_only_queued:
        return {
            "wait_of_queued": found["wait"],
            "queue": found["queue"],
            "queues": queues,
        }
    if not row["capacity"] < math.inf:
        del found["utilization"]
    if station.kind != "resource" and station.discipline != "pool":
        del found["downtime"]
    for stream, members in streams.items():
        if (theirs := np.isin(visits.entity[counted], members)).any():
            found[f"{stream}.wait"] = mean_of_known(waits[theirs])
    if station.maybe_breaks:  # only each stream's own wait is known
        found["wait"] = waits[:] = queues[:] = np.nan
    return found | {"waits": waits, "queues": queues}


def _streams(record: RunRecord) -> dict[str, list[int]]:
    """The entities of each arrival stream, if there are several."""
    members = record.arrivals.members()
    return members if len(members) > 1 else {}


def _together(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Each number's mean over the Environments that have it, and each path end to end."""
    found = {}
    for name in dict.fromkeys(name for run in runs for name in run):
        values = [run[name] for run in runs if name in run]
        joined = np.hstack(values).astype(float)
        is_path = np.ndim(values[0])
        found[f"{ALL_RUNS}.{name}"] = joined if is_path else mean_of_known(joined)
    return found
