"""``desim fit``: simulate designs, and save a surrogate of them."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_space
from desim.cli.output import Json, check_target, discard_stdout, show


def fit(
    model: options.ModelName,
    variables: options.Variables,
    out: Annotated[Path, typer.Option(help="The .desim file to write.")],
    where: options.Where = None,
    settings: options.Settings = None,
    outputs: Annotated[
        list[str] | None,
        typer.Option(
            "--output",
            "-o",
            metavar="NAME",
            help="An output to learn.",
            show_default="every output",
        ),
    ] = None,
    designs: Annotated[
        int, typer.Option(min=2, max=10**7, help="Designs to simulate.")
    ] = 200,
    n: Annotated[int, typer.Option("-n", "--n", min=1, help="Runs of each.")] = 5,
    epochs: Annotated[
        int | None, typer.Option(min=1, help="The most passes over the runs.")
    ] = None,
    seed: options.Seed = None,
    stations: options.Stations = False,
    warm_up: options.WarmUp = 0.0,
    seed_argument: options.SeedArgument = None,
    max_events: options.MaxEvents = options.MAX_EVENTS,
    workers: options.Workers = None,
    store: options.Store = None,
    on_error: Annotated[
        str,
        typer.Option(
            help='"record" learns from the runs that work, even if over 5% fail.'
        ),
    ] = "raise",
    as_json: Json = False,
) -> None:
    """Simulate designs, and train a surrogate on them.

    \b
    Example:
      desim fit clinic.py:Clinic -v doctors=1:8 -v consult=5.0:12.0 \\
        --out clinic.desim
    """
    from desim import Simulator
    from desim.core.streams import resolve_seed
    from surrogate.metamodels.data.simulation import training_runs

    check_target(out, ".desim")
    seed = resolve_seed(seed)
    simulator = Simulator(workers, store=store, on_error=on_error)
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
    models = space.sample(designs, seed=seed)
    samples = training_runs(
        simulator, models, n, seed=seed, common=False, expect=outputs or ()
    )

    import surrogate

    net = surrogate.fit(samples, outputs=outputs, epochs=epochs, seed=seed)
    net.save(out)
    data = {"path": out, "seed": seed, "outputs": net.outputs, "report": net.report}
    done = f"Wrote {out}, from {designs} designs with {n} runs each and seed {seed}"
    show(data, net.report, done, as_json=as_json)
