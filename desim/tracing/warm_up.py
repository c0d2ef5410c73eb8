"""Choosing the warm-up of a traced model, in its own units of time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from desim.analysis.steady_state import warm_up
from desim.core.model import Model
from desim.core.types import Array
from desim.tracing.pilot import pilot_run
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.records.run import RunRecord
from desim.tracing.records.waits import even_times, number_present

RUNS, POINTS = 10, 500


def chosen_warm_up(
    model: Model, options: Callable[[], RecordingOptions], max_events: int | None
) -> float:
    """Apply MSER to the number of requests at all stations, over time, in pilot runs."""
    records: list[RunRecord] = []
    for replication in range(RUNS):
        records += pilot_run(model, replication, options(), max_events)
        if not 0 < len(records) < RUNS:
            break
    length = min((record.end - record.start for record in records), default=0)
    if not length:
        raise ValueError(
            f'warm_up="auto" needs a model that runs for some time and has stations, '
            f"and {model!r} does not; pass a time"
        )
    return warm_up([_occupancy(record, length) for record in records]) * length / POINTS


def _occupancy(record: RunRecord, length: float) -> Array:
    times = even_times(record.start, record.start + length, POINTS)
    logs = [s.tally.visits() for s in record.stations.values() if not s.terminal]
    counts = (number_present(log.requested, log.ended, times) for log in logs)
    return sum(counts, np.zeros(POINTS))
