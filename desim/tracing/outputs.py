"""The outputs of a traced run: the model's own, and those of its stations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

from desim.core.outputs import as_outputs

if TYPE_CHECKING:
    import simpy

    from desim.core.model import Model
    from desim.core.streams import Streams
    from desim.tracing.run_record import RunRecord

# Each output's suffix, and its column in the station table.
_COLUMNS = {
    "wait": "mean_wait",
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
    outputs = {
        f"{name}.{suffix}": row[column]
        for name, row in record.statistics().items()
        for suffix, column in _COLUMNS.items()
        if suffix != "utilization" or row["capacity"] < math.inf
    }
    return outputs | {"arrivals": record.entities, "unfinished": record.unfinished}


def unseen_outputs(replaced: Collection[str]) -> set[str]:
    """The outputs that a trace gets wrong if a stand-in does these stations' work."""
    names = {f"{station}.{suffix}" for station in replaced for suffix in _COLUMNS}
    return names | {"arrivals", "unfinished"} if names else names
