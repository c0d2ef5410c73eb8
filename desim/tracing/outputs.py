"""The outputs of a traced run: the model's own, and those of its stations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from desim.core.outputs import as_outputs
from desim.tracing.waits import queue_exits

if TYPE_CHECKING:
    import simpy

    from desim.core.model import Model
    from desim.core.streams import Streams
    from desim.tracing.run_record import RunRecord, StationRecord

# Each output's suffix, and its column in the station table.
_COLUMNS = {
    "wait": "wait_of_all",
    "wait_of_started": "mean_wait",
    "queue": "mean_queue",
    "utilization": "utilization",
    "hold": "mean_hold",
    "served": "served",
    "waiting": "waiting",
    "reneged": "reneged",
}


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


def station_outputs(record: RunRecord) -> dict[str, Any]:
    """Each station's statistics, and the counts of entities."""
    outputs = {}
    for name, row in record.statistics().items():
        row["wait_of_all"] = _wait_of_all(record.stations[name], record)
        outputs |= {
            f"{name}.{suffix}": row[column]
            for suffix, column in _COLUMNS.items()
            if suffix != "utilization" or row["capacity"] < math.inf
        }
    return outputs | {"arrivals": record.entities, "unfinished": record.unfinished}


def _wait_of_all(station: StationRecord, record: RunRecord) -> float:
    visits = station.tally.visits()
    waits = queue_exits(visits, record.end) - visits.requested
    waits = waits[visits.requested >= record.cutoff]
    return float(waits.mean()) if len(waits) and not station.terminal else math.nan


def unseen_outputs(replaced: Collection[str]) -> set[str]:
    """The outputs that a trace gets wrong if a stand-in does these stations' work."""
    names = {f"{station}.{suffix}" for station in replaced for suffix in _COLUMNS}
    return names | {"arrivals", "unfinished"} if names else names
