"""Whether two designs behave alike, found by running both with one seed."""

from __future__ import annotations

from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.tracing.outputs import traced_outputs
from desim.tracing.pilot import pilot_trace
from desim.tracing.recording.recorder import RecordingOptions

if TYPE_CHECKING:
    from desim.core.model import Model


class Behaviour(NamedTuple):
    """One run's outputs and statistics. It is not ``complete`` if it was cut short."""

    outputs: dict[str, Any]
    events: int
    complete: bool

    def differs_from(self, other: Behaviour, values: Collection[float]) -> bool:
        """Whether anything differs, but for copies of the ``values`` that were tried."""
        if self.events != other.events or self.outputs.keys() != other.outputs.keys():
            return True
        for name, ours in self.outputs.items():
            theirs = other.outputs[name]
            if not np.array_equal(ours, theirs, equal_nan=True):
                is_number = not (np.ndim(ours) or np.ndim(theirs))
                is_copy = is_number and "." in name and {ours, theirs} == set(values)
                if not is_copy:
                    return True
        return False


def behaviour(
    model: Model, replication: int, options: RecordingOptions, max_events: int | None
) -> Behaviour | None:
    """Run a model quietly; None if it fails."""
    try:
        pilot, own = pilot_trace(model, replication, options, max_events)
    except Exception:
        return None
    records = [run._record for run in pilot.runs]
    outputs = traced_outputs(pilot._with_stations(), paths=False) | (own or {})
    outputs["(end times)"] = [record.end for record in records]
    return Behaviour(outputs, sum(record.events for record in records), own is not None)
