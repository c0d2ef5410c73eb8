"""``desim pareto``: find the best trade-offs, and confirm them."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_space, load_surrogate
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES

Objectives = list[str] | None


def pareto(
    model: options.ModelName,
    variables: options.Variables,
    minimize: Annotated[
        Objectives,
        typer.Option(metavar="STATISTIC", help="An objective to keep low; repeatable."),
    ] = None,
    maximize: Annotated[
        Objectives,
        typer.Option(
            metavar="STATISTIC", help="An objective to keep high; repeatable."
        ),
    ] = None,
    cost: options.Cost = None,
    constraints: options.Constraints = None,
    where: options.Where = None,
    settings: options.Settings = None,
    saved: options.SearchOn = None,
    size: Annotated[int | None, typer.Option(help="The most designs to give.")] = None,
    budget: options.Budget = None,
    time_limit: options.TimeLimit = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the front to a .csv, .xlsx or .parquet.")
    ] = None,
    report: options.ReportPage = None,
    seed: options.Seed = None,
    level: options.Level = 0.95,
    stations: options.Stations = False,
    warm_up: options.WarmUp = 0.0,
    seed_argument: options.SeedArgument = None,
    max_events: options.MaxEvents = options.MAX_EVENTS,
    workers: options.Workers = None,
    as_json: Json = False,
) -> None:
    """Find the best trade-offs among two or three objectives, a cost included.

    \b
    Example:
      desim pareto clinic.py:Clinic -v doctors=1:8 \\
        --minimize stay --cost '4*doctors'
    """
    import desim
    from desim.core.streams import resolve_seed

    lowered = [parsing.quantity(text) for text in minimize or ()]
    raised = [parsing.quantity(text) for text in maximize or ()]
    if not 2 <= len(lowered) + len(raised) + bool(cost) <= 3:
        raise ValueError("give two or three of --minimize, --maximize and --cost")
    check_target(out, *TABLE_SUFFIXES)
    check_target(report, ".html")
    seed, simulator = resolve_seed(seed), desim.Simulator(workers)
    discard_stdout()
    space, fixed = load_space(
        model,
        parsing.settings(settings),
        parsing.variables(variables),
        where=where,
        seed_argument=seed_argument,
        stations=stations,
        warm_up=warm_up,
        max_events=max_events,
    )
    front = desim.pareto(
        [*lowered, *raised],
        space,
        load_surrogate(saved) if saved else simulator,
        cost=parsing.formula(cost, space.variables, fixed) if cost else None,
        maximize=raised,
        constraints=[parsing.constraint(text) for text in constraints or ()],
        size=size,
        budget=budget,
        time_limit=time_limit,
        simulator=simulator,
        level=level,
        seed=seed,
    )
    if out:
        front.save(out)
    if report:
        front.save_page(report)
    show(front.to_dict() | {"seed": seed}, f"{front}\nseed: {seed}", as_json=as_json)
