"""``desim trace``: run a model once, and show its stations and routes."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_model
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES

if TYPE_CHECKING:
    from desim.core.model import Model
    from desim.tracing.trace import Run, Trace

File = Path | None


def trace(
    model: options.ModelName,
    arguments: Annotated[
        list[str] | None,
        typer.Argument(metavar="-- ARGUMENTS", help="A script's own arguments."),
    ] = None,
    settings: options.Settings = None,
    warm_up: options.WarmUp = 0.0,
    report: Annotated[File, typer.Option(help="Write one HTML page.")] = None,
    graph: Annotated[File, typer.Option(help="Draw to a .png, .svg or .pdf.")] = None,
    log: Annotated[
        File, typer.Option(help="Write a .csv, .xlsx or .parquet log.")
    ] = None,
    run: Annotated[
        int | None,
        typer.Option(min=1, help="Which Environment to show.", show_default="the last"),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(min=0, help="The seed.", show_default="0, or a script's own"),
    ] = None,
    seed_argument: options.SeedArgument = None,
    max_events: options.MaxEvents = options.MAX_EVENTS,
    as_json: Json = False,
) -> None:
    """Run SimPy code once, and show its stations and routes.

    \b
    Example:
      desim trace carwash.py --set NUM_MACHINES=3 --report carwash.html
    """
    from desim.tracing.observe import trace_for, unobserved

    check_target(report, ".html", ".htm")
    check_target(graph, ".png", ".svg", ".pdf")
    check_target(log, *TABLE_SUFFIXES)
    discard_stdout()
    loaded = load_model(model, parsing.settings(settings), seed_argument=seed_argument)
    traced = trace_for(loaded, warm_up, bool(report or log), max_events)
    _run_once(traced, unobserved(loaded), arguments or [], seed)
    count = len(traced.runs)
    if run is not None and run > count:
        raise ValueError(f"--run is {run}, but the model ran {count} Environments")
    shown = traced.runs[(run or count) - 1] if count else traced
    if report:
        shown.save_report(report, title=Path(model).name)
    if graph:
        shown.graph.draw(graph)
    if log:
        shown.save_log(log)
    which = f"This is run {run or count} of {count}; --run chooses another."
    written = ", ".join(str(path) for path in (report, graph, log) if path)
    show(
        _data(shown) | {"runs": count},
        shown.report,
        _routes(shown),
        which * (count > 1),
        "To trace a model or a function in a file, write file.py:name." * (not count),
        written and f"Wrote {written}",
        as_json=as_json,
    )


def _run_once(
    traced: Trace, model: Model, arguments: list[str], seed: int | None
) -> None:
    import simpy

    from desim.core.streams import Streams
    from desim.tracing.outputs import own_outputs
    from desim.tracing.warnings import (
        EmptyTraceWarning,
        HiddenQueueWarning,
        UnfinishedWarning,
    )
    from desim.wrapping.script import Script

    script = model if isinstance(model, Script) and seed is None else None
    if arguments and script is None:
        raise ValueError(
            f"unexpected argument {arguments[0]!r}; only a script takes arguments, "
            "and not with --seed"
        )
    with warnings.catch_warnings():
        for category in (EmptyTraceWarning, HiddenQueueWarning, UnfinishedWarning):
            warnings.simplefilter("ignore", category)  # the report has them as notes
        with traced:
            if script is None:
                own_outputs(model, simpy.Environment(), Streams(seed or 0))
            else:
                script.run_as_written(arguments)


def _routes(run: Run) -> Any:
    from desim.core.io.report import Report

    rows = [{"from": a, "to": b, **edge} for (a, b), edge in run.graph.edges.items()]
    return Report("Routes", rows) if rows else None


def _data(run: Run) -> dict[str, Any]:
    graph, rows = run.graph, [dict(row) for row in run.report.rows]
    return {
        "stations": {row.pop("station"): row for row in rows},
        "nodes": graph.nodes,
        "edges": [{"from": a, "to": b, **e} for (a, b), e in graph.edges.items()],
        "entities": run.entities,
        "unfinished": run.unfinished,
        "end": run.end,
        "notes": run.report.notes,
    }
