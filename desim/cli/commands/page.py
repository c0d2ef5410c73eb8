"""``desim page``: write a saved surrogate as one HTML file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_model, load_space, load_surrogate
from desim.cli.output import Json, check_target, discard_stdout, show


def page(
    saved: Annotated[Path, typer.Argument(metavar="SURROGATE", help="A .desim file.")],
    out: Annotated[Path, typer.Option(help="The .html file to write.")],
    outputs: options.Statistics = None,
    title: Annotated[str, typer.Option(help="The page's heading.")] = "What if?",
    model: Annotated[
        str | None,
        typer.Option(help="The MODEL, for its flow diagram and the values to open at."),
    ] = None,
    variables: Annotated[
        list[str] | None,
        typer.Option(
            "--vary",
            "-v",
            metavar="NAME=RANGE",
            help="A control, as in fit; needs --model.",
            show_default="those of training",
        ),
    ] = None,
    settings: options.Settings = None,
    level: options.Level = 0.95,
    stations: options.Stations = False,
    warm_up: options.WarmUp = 0.0,
    seed_argument: options.SeedArgument = None,
    as_json: Json = False,
) -> None:
    """Write a saved surrogate as one HTML file, on which anyone can try designs.

    \b
    Example:
      desim page clinic.desim --model clinic.py:Clinic --out what-if.html
    """
    check_target(out, ".html")
    if model is None and (variables or settings):
        raise ValueError("--vary and --set need the code: add --model file.py:name")
    fixed, varied = parsing.settings(settings), parsing.variables(variables or ())
    statistics = [parsing.statistic(text) for text in outputs or ()]
    net = load_surrogate(saved)
    if not hasattr(net, "save_page"):
        raise TypeError(f"{saved} holds a {type(net).__name__}, which has no page")
    if net.structure == "varying" and not varied:
        raise ValueError(
            "this surrogate reads each design's graph, so it needs the code: add "
            "--model file.py:name, and --vary for each control"
        )
    discard_stdout()
    how = {"seed_argument": seed_argument, "stations": stations, "warm_up": warm_up}
    space = opening = None
    if model and varied:
        space, _ = load_space(model, fixed, varied, **how)  # type: ignore[arg-type]
    elif model:
        opening = load_model(model, fixed, **how)  # type: ignore[arg-type]
    net.save_page(
        out,
        space,
        statistics=statistics or None,
        model=opening,
        title=title,
        level=level,
    )
    show({"path": out}, f"Wrote {out}", as_json=as_json)
