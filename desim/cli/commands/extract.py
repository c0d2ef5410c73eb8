"""``desim extract``: turn SimPy code into a compiled network, and write its source."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from desim.cli import failures, options, parsing
from desim.cli.loading import load_model, split_name
from desim.cli.output import Json, check_target, discard_stdout, show


def extract(
    model: options.ModelName,
    settings: options.Settings = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write the source to a .py file.", show_default="print it"),
    ] = None,
    n: Annotated[
        int | None,
        typer.Option(
            "-n",
            "--n",
            help="Runs to learn from; as many again check it.",
            show_default="100,000 visits' worth",
        ),
    ] = None,
    warm_up: options.WarmUp = 0.0,
    environment: Annotated[
        int | None, typer.Option(min=1, help="Which to extract, if it runs several.")
    ] = None,
    seed: options.Seed = None,
    seed_argument: options.SeedArgument = None,
    workers: options.Workers = None,
    as_json: Json = False,
) -> None:
    """Turn SimPy code into a compiled network, checked against fresh runs.

    \b
    Example:
      desim extract carwash.py --out network.py
    """
    import desim
    from desim.core.io.files import atomic
    from desim.core.streams import resolve_seed

    check_target(out, ".py", inputs=(split_name(model)[0],))
    discard_stdout()
    given, seed = parsing.settings(settings), resolve_seed(seed)
    loaded = load_model(model, given, seed_argument=seed_argument, warm_up=warm_up)
    simulator = desim.Simulator(workers=workers)
    with failures.naming_options(["environment"]):
        network = desim.extract(
            loaded, n, seed=seed, environment=environment, simulator=simulator
        )
    source, report = network.to_python(), network.report
    if out:
        with atomic(out) as scratch:
            scratch.write_text(source, encoding="utf-8")
    show(
        {"seed": seed, "path": out, "source": source, "report": report},
        str(report).replace("environment=", "--environment"),
        f"Wrote {out}" if out else source,
        as_json=as_json,
    )
