"""``desim infer``: find the parameters that match the real system's figures."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from desim.cli import options, parsing
from desim.cli.failures import naming_options
from desim.cli.loading import load_space
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES, write_table


def infer(
    model: options.ModelName,
    variables: options.Variables,
    figures: Annotated[
        list[str] | None,
        typer.Option(
            "--observed",
            metavar="STATISTIC=VALUE+-ERROR",
            help="A real figure and its standard error, such as stay=41+-1.5.",
        ),
    ] = None,
    data: Annotated[
        Path | None,
        typer.Option(
            help="Real observations: a row for each day, or whatever a run covers."
        ),
    ] = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="COLUMN",
            help="A column of --data to use.",
            show_default="every one",
        ),
    ] = None,
    where: options.Where = None,
    settings: options.Settings = None,
    budget: Annotated[int, typer.Option(min=1, help="The most runs to make.")] = 1_000,
    out: Annotated[
        Path | None,
        typer.Option(help="Write equally likely values to a .csv, .xlsx or .parquet."),
    ] = None,
    seed: options.Seed = None,
    stations: options.Stations = False,
    warm_up: options.WarmUp = 0.0,
    seed_argument: options.SeedArgument = None,
    max_events: options.MaxEvents = options.MAX_EVENTS,
    workers: options.Workers = None,
    store: options.Store = None,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    as_json: Json = False,
) -> None:
    """Find the parameters at which a model matches the real system's figures.

    \b
    Example:
      desim infer clinic.py:Clinic -v consult=5.0:12.0 --observed stay=41+-1.5
    """
    from desim import Simulator
    from desim.core.streams import resolve_seed

    check_target(out, *TABLE_SUFFIXES, inputs=(data,))
    observed: dict[Any, Any] = dict(map(_figure, figures or ()))
    if data is not None:
        how = {"sheet": sheet, "encoding": encoding, "separator": separator}
        observed |= _observations(data, outputs, how | {"decimal": decimal})
    if not observed:
        raise ValueError(
            "give the real figures, with --observed stay=41+-1.5 or --data"
        )
    seed = resolve_seed(seed)
    discard_stdout()
    space, _ = load_space(
        model,
        parsing.settings(settings),
        parsing.variables(variables),
        where=where,
        seed_argument=seed_argument,
        stations=stations,
        warm_up=warm_up,
        max_events=max_events,
    )

    import surrogate

    simulator = Simulator(workers, store=store)
    found = surrogate.infer_parameters(
        space, observed, simulator, budget=budget, seed=seed
    )
    if out and found.fits:
        write_table(found.draws, out)
    names = "fits", "misfit", "nearest", "uninformed", "confounded"
    result = {name: getattr(found, name) for name in names}
    result |= {"seed": seed, "figures": found.figures.rows}
    result["parameters"] = found.report.rows if found.fits else []
    beside = found.figures if found.fits else None
    show(result, found.report, beside, f"Seed {seed}", as_json=as_json)


def _figure(text: str) -> tuple[Any, tuple[Any, Any]]:
    """Read ``statistic=value+-error``.

    >>> _figure("stay=41+-1.5")
    (Mean(output='stay'), (41, 1.5))
    """
    found = re.fullmatch(r"(.+)=(.+?)(?:\+-|\+/-|±)(.+)", text)
    if not found:
        raise ValueError(
            f"cannot read {text!r}; write the value and its standard error, like "
            "--observed stay=41+-1.5"
        )
    return parsing.statistic(found[1]), (
        parsing.value(found[2]),
        parsing.value(found[3]),
    )


def _observations(
    path: Path, outputs: list[str] | None, how: dict[str, Any]
) -> dict[str, Any]:
    from desim.tables.numbers import as_numbers
    from desim.tables.read import find_column, read_lines

    with naming_options(how):
        table = read_lines(path, **how)
    names = outputs or table.columns
    return {name: as_numbers(find_column(table, name), missing=True) for name in names}
