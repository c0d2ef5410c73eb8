"""``desim.trace``: the graph, statistics and event log of any SimPy code."""

from __future__ import annotations

import contextlib
import dataclasses
import math
import numbers
import sys
from collections.abc import Collection, Iterator
from types import FrameType
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from desim.core.errors import warn, whole_number
from desim.core.graph import Graph
from desim.core.io.files import PathLike, write_table
from desim.core.io.report import Report
from desim.core.sealed import Sealed, create
from desim.tracing.recording.hooks import Hooks
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.recording.workers.watch import STATES
from desim.tracing.records.run import RunRecord
from desim.tracing.records.station import COLUMNS
from desim.tracing.records.waits import stream_rows
from desim.tracing.warnings import (
    UNSEEN_RUNS,
    EventLimitError,
    UnseenRunsWarning,
    trace_notes,
    trace_warnings,
)

if TYPE_CHECKING:
    import pandas as pd

MAX_EVENTS = 10_000_000
MOST_REPORTED = 10  # Environments, in the report of a trace


class Run(Sealed):
    """The trace of one Environment, as ``Trace.runs`` gives it."""

    _maker = "desim.trace"
    _kept: RunRecord | None = None
    _keeps_log: bool
    _has_unseen_runs = False

    @property
    def _found(self) -> RunRecord | None:
        return self._kept

    @property
    def _record(self) -> RunRecord:
        return self._found or RunRecord({}, 0.0, 0.0, 0.0, 0.0, 0, 0)

    @property
    def graph(self) -> Graph:
        """A node for each station, a source and a sink; an edge for each route."""
        return self._record.graph()

    @property
    def stations(self) -> pd.DataFrame:
        """One row of statistics for each station, after the warm-up.

        ``requests`` is the sum of ``served``, ``in_service``, ``waiting``, ``reneged``
        and ``preempted``. ``mean_wait`` is over those that started and ``mean_hold``
        over the served. ``mean_queue`` and ``utilization`` are averages over time,
        and count every request. ``downtime`` is the share of the capacity that breaks
        and failures took; ``utilization`` is of the rest.
        """
        import pandas as pd

        rows = self._record.statistics()
        names = pd.Index(list(rows), name="station")
        return pd.DataFrame(list(rows.values()), index=names, columns=list(COLUMNS))

    @property
    def workers(self) -> pd.DataFrame:
        """How each kind of looping process divides its time, after the warm-up.

        It is ``starved`` in a get, ``blocked`` in a put, ``waiting`` for a server or a
        signal, and ``busy`` in its own timeouts.
        """
        import pandas as pd

        rows = {name: w.statistics() for name, w in self._record.workers.items()}
        names = pd.Index(list(rows), name="worker")
        return pd.DataFrame(list(rows.values()), names, ["count", "busy", *STATES])

    @property
    def by_stream(self) -> pd.DataFrame:
        """Requests, and their ``mean_wait`` and ``mean_hold``, by station and stream.

        A stream is named after the function that makes its arrivals.
        """
        import pandas as pd

        self._require_log()
        index = ["station", "stream"]
        columns = [*index, "requests", "mean_wait", "mean_hold"]
        return pd.DataFrame(stream_rows(self._record), columns=columns).set_index(index)

    @property
    def log(self) -> pd.DataFrame:
        """One row for each request, warm-up included. What never happened is NaN."""
        import pandas as pd

        self._require_log()
        stations = self._record.stations
        blocks = [np.transpose(s.tally.visits()) for s in stations.values()]
        rows = np.concatenate([np.empty((0, 4)), *blocks]).astype(float)
        names = np.repeat(np.array(list(stations), object), [len(b) for b in blocks])
        order = np.lexsort((rows[:, 3], rows[:, 2], rows[:, 0], rows[:, 1]))
        entity, requested, started, ended = rows[order].T
        return pd.DataFrame(
            {
                "entity": pd.factorize(entity)[0],
                "station": names[order],
                "requested": requested,
                "started": started,
                "ended": ended,
            }
        )

    @property
    def entities(self) -> float:
        """How many entities arrived, warm-up included; NaN if the trace lost them."""
        return self._record.counts()[0]

    @property
    def unfinished(self) -> float:
        """How many were still in the model at the end; NaN if the trace lost them."""
        return self._record.counts()[1]

    @property
    def start(self) -> float:
        """The time at which the run began."""
        return self._record.start

    @property
    def warm_up(self) -> float:
        """The time, from the start, that the statistics leave out."""
        return self._record.cutoff - self._record.start

    @property
    def end(self) -> float:
        """The time at which the run ended."""
        return self._record.end

    @property
    def report(self) -> Report:
        """The station table, with notes on how far to trust it."""
        record = self._record
        rows = [{"station": name, **row} for name, row in record.statistics().items()]
        title = f"Stations from time {record.cutoff:g} to {record.end:g}"
        notes = [str(warning) for warning in trace_warnings(self._found)]
        notes += [UNSEEN_RUNS] * self._has_unseen_runs
        notes = [f"{note[0].upper()}{note[1:]}." for note in notes]
        notes += trace_notes(record)
        if all(row["downtime"] == 0 for row in rows):
            rows = [{k: v for k, v in row.items() if k != "downtime"} for row in rows]
        return Report(title if rows else "No stations", rows, notes)

    def save_log(self, path: PathLike) -> None:
        """Write the log as CSV, Parquet or Excel, by the suffix."""
        write_table(self.log, path)

    def save_report(self, path: PathLike, *, title: str = "Trace") -> None:
        """Write one self-contained HTML page: diagram, stations and queues."""
        from desim.tracing.trace_page import trace_page

        trace_page(self, title).save(path)

    def _require_log(self) -> None:
        if not self._keeps_log:
            raise ValueError("this trace kept no log; use desim.trace(log=True)")

    def __repr__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        from desim.plots.flow import graph_svg

        return f"<div>{graph_svg(self.graph)}</div>{self.report._repr_html_()}"


class Trace(Run):
    """What ``desim.trace`` yields. If several Environments ran, see ``runs``."""

    _options: RecordingOptions
    _max_events: int | None
    _hooks: Hooks | None = None
    _runs: list[Run]

    @property
    def runs(self) -> list[Run]:
        """One trace for each Environment that ran, in the order of their first use."""
        if self._hooks is None:
            return list(self._runs)
        used = [each for each in self._hooks.recorders.values() if each.has_run]
        return [
            create(Run, _kept=each.summary(), _keeps_log=self._keeps_log)
            for each in used
        ]

    @property
    def _found(self) -> RunRecord | None:
        runs = self.runs
        records = _shown(runs)
        if len(records) > 1:
            raise ValueError(
                f"{len(runs)} Environments ran during the trace. Say which one you "
                "mean, as in t.runs[0].stations or t.runs[-1].graph"
            )
        return next(iter(records.values()), None)

    @property
    def report(self) -> Report:
        """The station table with its notes; of several Environments, each one's rows."""
        runs = self.runs
        if len(shown := list(_shown(runs))) <= 1:
            return super().report
        reports = {i: runs[i].report for i in shown[:MOST_REPORTED]}
        rows = [{"run": i, **row} for i, each in reports.items() for row in each.rows]
        notes = [f"Run {i}: {n}" for i, each in reports.items() for n in each.notes]
        title = f"Stations of {len(reports)} of the {len(runs)} Environments in runs"
        return Report(title, rows, notes)

    def _repr_html_(self) -> str:
        is_one = len(_shown(self.runs)) <= 1
        return super()._repr_html_() if is_one else self.report._repr_html_()

    def __enter__(self) -> Self:
        return self._begin(sys._getframe(1))

    def __exit__(self, error_type: type[BaseException] | None, *_: Any) -> None:
        self._finish()
        if error_type is None:
            self._check_adjustments()
            records = list(_shown(self._runs).values())
            found = [each for record in records for each in trace_warnings(record)]
            found = found if records else trace_warnings(None)
            if records and self._has_unseen_runs:
                found.append(UnseenRunsWarning(UNSEEN_RUNS))
            # Replications would each give the same kinds of warning.
            last = {type(each): each for each in found}
            for warning in found if len(records) == 1 else last.values():
                warn(str(warning), type(warning))

    @contextlib.contextmanager
    def _watching(self) -> Iterator[None]:
        """Trace a block without the warnings, for a caller that reports them itself."""
        self._begin(sys._getframe())
        try:
            yield
        finally:
            self._finish()

    def _check_adjustments(self) -> None:
        if self._options.adjuster is not None:
            if self._has_unseen_runs:
                raise ValueError(
                    "a station's capacity or factor cannot be set, because the model "
                    "starts threads or worker processes, whose stations it would not "
                    "reach; set the model's own constant or argument"
                )
            self._options.adjuster.check(self._with_stations())

    def _begin(self, outermost: FrameType) -> Self:
        if self._hooks is not None:
            raise RuntimeError("this trace is running; call desim.trace() for another")
        # An ExitStack or a context manager of the user's may stand in between.
        while outermost.f_back and _is_context_helper(outermost):
            outermost = outermost.f_back
        options = dataclasses.replace(self._options, outermost=outermost)
        self._hooks = Hooks(options, self._max_events, self._at_limit)
        self._hooks.install()
        return self

    def _finish(self) -> None:
        hooks = self._hooks
        try:
            self._runs = self.runs
        finally:
            self._hooks = None
            if hooks is not None:
                self._has_unseen_runs = hooks.has_unseen_runs
                hooks.remove()

    def _with_stations(self) -> list[RunRecord]:
        return [run._record for run in self._runs if run._record.stations]

    def _at_limit(self) -> None:
        raise EventLimitError(
            f"the model was stopped at the limit of {self._max_events:,} events. If it "
            "never ends, give env.run an until; if it is only long, raise max_events "
            "(--max-events on the command line)"
        )


def _shown(runs: list[Run]) -> dict[int, RunRecord]:
    """The runs with stations, by their places; the last run if none has any."""
    found = {i: run._record for i, run in enumerate(runs) if run._record.stations}
    return found or ({len(runs) - 1: runs[-1]._record} if runs else {})


def _is_context_helper(frame: FrameType) -> bool:
    callers = (frame, frame.f_back or frame)
    return any(f.f_globals.get("__name__") == "contextlib" for f in callers)


def checked_warm_up(warm_up: Any) -> float:
    """The warm-up as a float, or an error."""
    if not (isinstance(warm_up, numbers.Real) and 0 <= float(warm_up) < math.inf):
        raise ValueError(f"warm_up is {warm_up!r}; pass a time of 0 or more")
    return float(warm_up)


def checked_max_events(max_events: int | None) -> int | None:
    """The limit as an int or None, or an error."""
    return (
        None if max_events is None else whole_number("max_events", max_events, least=1)
    )


def checked_downtime(downtime: Collection[str] | None) -> tuple[str, ...] | None:
    """The functions' names as a tuple or None, or an error."""
    if downtime is None:
        return None
    names = (downtime,) if isinstance(downtime, str) else downtime
    if not (isinstance(names, Collection) and all(isinstance(n, str) for n in names)):
        raise TypeError(f"downtime is {downtime!r}; pass the names of functions")
    return tuple(sorted(names))


def new_trace(
    options: RecordingOptions, max_events: int | None, kind: type[Trace] = Trace
) -> Trace:
    """A trace with options that have been checked."""
    return create(
        kind, _options=options, _max_events=max_events, _keeps_log=options.log, _runs=[]
    )


def trace(
    warm_up: float = 0.0,
    *,
    log: bool = True,
    downtime: Collection[str] | None = None,
    max_events: int | None = MAX_EVENTS,
) -> Trace:
    """Watch the SimPy code that runs in a ``with`` block, and change nothing in it.

    Args:
        warm_up: The time, from the start of each run, that the statistics leave out.
        log: Whether to keep the event log. Without it, memory does not grow.
        downtime: The names of the functions whose processes hold a server only to
            close it, as for a break. By default they are inferred.
        max_events: The events that one Environment may run before ``EventLimitError``
            stops it, or None for no limit.

    >>> import simpy
    >>> def customer(env, till):
    ...     with till.request() as turn:
    ...         yield turn
    ...         yield env.timeout(2)
    >>> with trace() as t:
    ...     env = simpy.Environment()
    ...     till = simpy.Resource(env)
    ...     for _ in range(3):
    ...         _ = env.process(customer(env, till))
    ...     env.run(until=8)
    >>> list(t.graph.edges)
    [('source', 'till'), ('till', 'sink')]
    >>> t.stations.loc["till", ["mean_wait", "utilization"]].astype(float).tolist()
    [2.0, 0.75]
    """
    options = RecordingOptions(
        checked_warm_up(warm_up), log, checked_downtime(downtime)
    )
    return new_trace(options, checked_max_events(max_events))
