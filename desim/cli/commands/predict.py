"""``desim predict``: answer for a table of designs from a saved surrogate."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from desim.cli import options, parsing
from desim.cli.designs import designs_for, models_of, with_parameter_names
from desim.cli.failures import naming_options
from desim.cli.loading import load_surrogate
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES, write_table

if TYPE_CHECKING:
    import pandas as pd


def predict(
    saved: Annotated[Path, typer.Argument(metavar="SURROGATE", help="A .desim file.")],
    designs: Annotated[
        Path | None,
        typer.Argument(
            metavar="DESIGNS",
            help="A table with a design in each row: CSV, xlsx or Parquet.",
        ),
    ] = None,
    settings: options.Settings = None,
    outputs: options.Statistics = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write the answers to a .csv, .xlsx or .parquet."),
    ] = None,
    model: Annotated[
        str | None,
        typer.Option(help="The MODEL; needed only if its structure varies."),
    ] = None,
    level: options.Level = 0.95,
    sheet: options.Sheet = None,
    encoding: options.Encoding = None,
    separator: options.Separator = None,
    decimal: options.DecimalMark = None,
    as_json: Json = False,
) -> None:
    """Answer for designs from a saved surrogate, or decide by a saved policy.

    \b
    Example:
      desim predict clinic.desim designs.csv -o stay -o 'q0.9(stay)'
    """
    from desim.core.io.report import Report

    check_target(out, *TABLE_SUFFIXES, inputs=(designs,))
    fixed = parsing.settings(settings)
    how = {
        "sheet": sheet,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
    }
    with naming_options(how):
        table = _table(designs, fixed, how)
    net = load_surrogate(saved)
    if hasattr(net, "decide"):
        answers = _decisions(net, table)
    elif hasattr(net, "estimate"):
        discard_stdout()
        if model is None:
            table, models = designs_for(net, table, list(fixed))
        else:
            table, models = models_of(net, model, table, fixed)
        answers = _estimates(net, table, models, outputs, level)
    else:
        raise TypeError(
            f"{saved} holds a {type(net).__name__}, which predicts no design"
        )
    if out:
        write_table(answers, out)
    rows = answers.to_dict("records")
    shown = f"Wrote {len(rows):,} rows to {out}" if out else Report(saved.name, rows)
    show(rows, shown, as_json=as_json)


def _table(
    path: Path | None, fixed: dict[str, Any], how: dict[str, Any]
) -> pd.DataFrame:
    import pandas as pd

    from desim.tables.read import match_column, read_lines

    if path is None and not fixed:
        raise ValueError("give a file of designs, or one design with --set")
    table = pd.DataFrame(index=[0]) if path is None else read_lines(path, **how)
    if not len(table):
        raise ValueError(f"{path} has no designs below its header")
    for name, value in fixed.items():
        if match_column(table.columns, name) is not None:
            raise ValueError(f"{name!r} is both a column and given by --set")
        table[name] = [value] * len(table)
    return table


def _estimates(
    net: Any,
    table: pd.DataFrame,
    models: list[Any],
    outputs: list[str] | None,
    level: float,
) -> pd.DataFrame:
    from desim import Mean

    statistics = {text: parsing.statistic(text) for text in outputs or ()}
    statistics = statistics or {name: Mean(name) for name in net.outputs}
    found = net.estimate(models, list(statistics.values()), level=level, seed=0)
    answers = {}
    for text, estimate in zip(statistics, found, strict=True):
        name = f"predicted {text}" if text in table else text
        answers[name] = estimate.value
        answers[f"{name} low"], answers[f"{name} high"] = estimate.low, estimate.high
    return table.assign(**answers)


def _decisions(policy: Any, table: pd.DataFrame) -> pd.DataFrame:
    table = with_parameter_names(table, policy.observed)
    decided = policy.decide(table)
    return table.assign(**{name: decided[name].to_numpy() for name in decided})
