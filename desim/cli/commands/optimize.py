"""``desim optimize``: find the best design, and confirm it."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_space, load_surrogate
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES, write_table

Text = str | None


def optimize(
    model: options.ModelName,
    variables: options.Variables,
    minimize: Annotated[
        Text, typer.Option(metavar="STATISTIC", help="Such as stay or 'q0.9(stay)'.")
    ] = None,
    maximize: Annotated[
        Text, typer.Option(metavar="STATISTIC", help="In place of --minimize.")
    ] = None,
    cost: options.Cost = None,
    constraints: options.Constraints = None,
    where: options.Where = None,
    settings: options.Settings = None,
    saved: options.SearchOn = None,
    method: Annotated[str, typer.Option(help="The search method.")] = "auto",
    budget: options.Budget = None,
    time_limit: options.TimeLimit = None,
    history: Annotated[
        Path | None, typer.Option(help="Write the search to a .csv, .xlsx or .parquet.")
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
    """Find the best design, and confirm it with fresh runs.

    \b
    Example:
      desim optimize clinic.py:Clinic -v doctors=1:8 \\
        --minimize stay --cost '4*doctors'
    """
    import desim
    from desim.core.streams import resolve_seed

    if (minimize and maximize) or not (minimize or maximize or cost):
        raise ValueError("give one of --minimize and --maximize, or a --cost alone")
    check_target(history, *TABLE_SUFFIXES)
    check_target(report, ".html")
    objective = minimize or maximize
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
    best = (desim.maximize if maximize else desim.minimize)(
        parsing.quantity(objective) if objective else None,
        space,
        load_surrogate(saved) if saved else simulator,
        cost=parsing.formula(cost, space.variables, fixed) if cost else None,
        constraints=[parsing.constraint(text) for text in constraints or ()],
        method=method,
        budget=budget,
        time_limit=time_limit,
        simulator=simulator,
        level=level,
        seed=seed,
    )
    if history:
        write_table(best.history, history)
    if report:
        best.save_page(report)
    show(best.to_dict() | {"seed": seed}, f"{best}\nseed: {seed}", as_json=as_json)
