"""The errors, warnings and notes of tracing."""

from __future__ import annotations

from desim.core.errors import DesimWarning, SimulationError
from desim.tracing.recording.tally import WAITING
from desim.tracing.records.run import RunRecord
from desim.tracing.records.station import StationRecord

# A queue at the end is worth a warning when it is both this long and this share.
LONG_QUEUE, LARGE_SHARE = 5, 0.1
MOST_WORKERS = 12  # in the notes of a report

UNSEEN_RUNS = (
    "the model starts threads or worker processes, and a trace sees none of their "
    "stations. Run its Environments one after another in one thread"
)
_HIDDEN = {
    "list": "entities wait for {} where a trace cannot see them, as in a plain list or by "
    "polling, so the wait and the queue are unknown. Use the model's own figure, or let each "
    "entity request a server as soon as it comes",
    "late items": "the items of {} were put in after the start and are only borrowed, so the "
    "wait for them is unknown. Put them in before the run starts",
    "edits": "the contents of {} were changed by hand at times that a trace cannot see, so "
    "the wait, the queue and the utilization are unknown. Use put, get and cancel",
}
_HANDOVERS = (
    "entities pass from one process to the next through a list, an attribute or a signal, "
    "where a trace loses them. The routes show them leaving and arriving anew, and their "
    "number and stays are unknown. Use the model's own figures, or pass them through a "
    "simpy.Store"
)
_MAYBE_WORK = (
    "{} keeps returning to {!r} among passing customers. The figures there are of those "
    "customers, and the utilization is unknown"
)
_MAYBE_BREAK = (
    "{} holds {!r} now and then, as a break does. Each stream's figures are known, but "
    "those of the whole station, arrivals and stay are unknown"
)


class EventLimitError(SimulationError):
    """A traced Environment ran more events than ``max_events`` allows."""


class NoStationsError(ValueError):
    """A model that was to be observed used no resource."""


class EmptyTraceWarning(DesimWarning):
    """There was nothing to measure: no run, no resource, or no time after warm-up."""


class UnfinishedWarning(DesimWarning):
    """Many entities were still waiting at the end, and means leave them out."""


class HiddenQueueWarning(DesimWarning):
    """Entities wait for a station where a trace cannot see them, as in a plain list."""


class UnseenRunsWarning(DesimWarning):
    """Other threads or worker processes may have run Environments, out of a trace's sight."""


class DowntimeWarning(DesimWarning):
    """A process that holds a server may be a break, or may be work."""


class UnadjustedWarning(DesimWarning):
    """A model computes an output from a number that a new capacity or a factor misses."""


class NoEffectWarning(DesimWarning):
    """One of several parameters that were set together makes no difference."""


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
    return [*_hidden_queues(record), *_guesses(record), *_long_queues(record)]


def trace_notes(record: RunRecord) -> list[str]:
    """What else a reader of the station table should know."""
    notes = []
    arrived, unfinished = record.counts()
    if unfinished > 0:
        notes.append(
            f"Entities: {arrived} arrived, {unfinished} unfinished. "
            "mean_wait is over the requests that started, and mean_hold over those "
            "that finished."
        )
    if 1 < len(record.functions) <= MOST_WORKERS:
        counts = ", ".join(f"{name} ({n})" for name, n in record.functions.items())
        notes.append(
            f"The figures count the processes of {counts} alike. If one of these only "
            "closes a server, as a break does, name it in downtime=[...]."
        )
    if loops := ", ".join(dict.fromkeys(record.circulating.values())):
        notes.append(
            f"Each process of {loops} is one entity that returns, and is left out of "
            "arrivals and stay. If each turn is a new customer, start a process for it."
        )
    if loops := ", ".join(record.unclear_loops):
        notes.append(
            f"Each turn of {loops} may be a new customer, or a step of one, so arrivals "
            "and stay are unknown. Start a process for each customer as it arrives."
        )
    elif loops := ", ".join(record.repeating):
        notes.append(
            f"Each process of {loops} repeats a request, and is one entity: one arrival, "
            "whose stay spans its turns. If each turn is a customer, start a process for it."
        )
    if forks := ", ".join(record.early_forks):
        notes.append(
            f"Each process of {forks} starts several, or puts one item in several Stores. "
            "They may be the branches of one customer, so arrivals and stay are unknown."
        )
    if names := ", ".join(map(repr, record.unbalanced[:5])):
        notes.append(
            f"The routes into {names} do not add up to the visits there, as when items "
            "are put in by hand. So arrivals and stay are unknown, and routes may be "
            "missing."
        )
    for name, station in record.stations.items():
        if station.closed_by:
            notes.append(
                f"The requests of {', '.join(station.closed_by)} at {name!r} count as "
                "downtime. If they are work, pass downtime=[]."
            )
        if station.has_goods:
            notes.append(
                f"Passing customers use up the items that are delivered to {name!r}. "
                "Either may be the entities, so arrivals and stay are unknown."
            )
        if station.lost:
            notes.append(
                f"{station.lost} items of {name!r} went to gets whose processes had "
                "ended, and are unfinished. Cancel a get that is interrupted."
            )
        if station.sees_only_queued:
            notes.append(
                f"{name!r} is a list of plain events. Those who need not wait make no "
                "event, so its requests and mean_wait are of those who had to queue."
            )
    for name, worker in list(record.workers.items())[:MOST_WORKERS]:
        shares = worker.statistics()
        if worker.unknown:
            notes.append(
                f"Worker {name} has timeouts that may be work or waits, so its busy time "
                "is unknown. Let it wait for a job in a get, or test the Store's items."
            )
        elif shares["starved"] or shares["blocked"]:
            parts = [f"{k} {v:.1%}" for k, v in shares.items() if k != "count" and v]
            notes.append(f"Worker {name}: {', '.join(parts)}.")
    return notes


def _hidden_queues(record: RunRecord) -> list[DesimWarning]:
    found: list[DesimWarning] = []
    for cause, message in _HIDDEN.items():
        names = [
            repr(name)
            for name, s in record.stations.items()
            if s.hidden_queue and cause == _hidden_cause(s)
        ]
        if names:
            found.append(HiddenQueueWarning(message.format(", ".join(names[:5]))))
    if record.has_handovers:
        found.append(HiddenQueueWarning(_HANDOVERS))
    return found


def _hidden_cause(station: StationRecord) -> str:
    if station.has_unseen_edits:
        return "edits"
    return (
        "late items"
        if station.kind == "store" and station.discipline != "pool"
        else "list"
    )


def _guesses(record: RunRecord) -> list[DesimWarning]:
    return [
        DowntimeWarning(
            f"{doubt.format(function, name)} until you say what it is: "
            f"downtime=[{function!r}] for a break, or downtime=[] for work"
        )
        for name, station in record.stations.items()
        for doubt, functions in [
            (_MAYBE_WORK, station.maybe_work),
            (_MAYBE_BREAK, station.maybe_breaks),
        ]
        for function in functions
    ]


def _long_queues(record: RunRecord) -> list[DesimWarning]:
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
            "many entities were unfinished when the run ended, and "
            f"still waiting: {', '.join(queues[:5])}. Means over those that "
            "finished understate the waits of an understaffed design; see mean_queue "
            "and waiting, which count them all"
        )
    ]
