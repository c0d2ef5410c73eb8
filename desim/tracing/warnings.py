"""The errors and warnings of tracing."""

from __future__ import annotations

from desim.core.errors import DesimWarning, SimulationError
from desim.tracing.recording.tally import WAITING
from desim.tracing.run_record import RunRecord

# A queue at the end is worth a warning when it is both this long and this share.
LONG_QUEUE, LARGE_SHARE = 5, 0.1


class EventLimitError(SimulationError):
    """A traced Environment ran more events than ``max_events`` allows."""


class NoStationsError(ValueError):
    """A model that was to be observed used no resource."""


class EmptyTraceWarning(DesimWarning):
    """There was nothing to measure: no run, no resource, or no time after warm-up."""


class UnfinishedWarning(DesimWarning):
    """Many entities were still waiting at the end, and means leave them out."""


def is_long_queue(waiting: float, requests: float) -> bool:
    """Whether so many wait at the end that means without them mislead."""
    return waiting >= max(LONG_QUEUE, LARGE_SHARE * requests)


def trace_warnings(record: RunRecord | None) -> list[DesimWarning]:
    """The warnings that apply to a run's statistics."""
    if record is None:
        return [
            EmptyTraceWarning(
                "no SimPy Environment ran in this thread during the trace, so there "
                "is no resource to show"
            )
        ]
    if not record.stations:
        return [
            EmptyTraceWarning(
                "the model uses no Resource, Store or Container, so it has no stations"
            )
        ]
    if record.start < record.cutoff >= record.end:
        return [
            EmptyTraceWarning(
                f"the run ended at time {record.end:g}, within the warm-up of "
                f"{record.cutoff - record.start:g}; lower warm_up or run for longer"
            )
        ]
    queues = [
        f"{counts[WAITING]} of {sum(counts)} at {name!r}"
        for name, station in record.stations.items()
        if not station.terminal
        for counts in [station.tally.counts]
        if is_long_queue(counts[WAITING], sum(counts))
    ]
    if not queues:
        return []
    return [
        UnfinishedWarning(
            f"{record.unfinished} entities were unfinished when the run ended, and "
            f"many were still waiting: {', '.join(queues[:5])}. Means over those that "
            "finished understate the waits of an understaffed design; see mean_queue "
            "and waiting, which count them all"
        )
    ]
