"""``desim run``: simulate a model and estimate its outputs."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from desim.cli import options, parsing
from desim.cli.loading import load_model
from desim.cli.output import Json, check_target, discard_stdout, show
from desim.core.io.files import TABLE_SUFFIXES, write_table

if TYPE_CHECKING:
    from desim.core.estimation.estimate import Estimate
    from desim.core.samples import Samples

_LONGEST_NAME = 100


def run(
    model: options.ModelName,
    settings: options.Settings = None,
    outputs: options.Statistics = None,
    n: Annotated[int, typer.Option("-n", "--n", min=1, help="Replications.")] = 100,
    out: Annotated[
        Path | None, typer.Option(help="Write each run to a .csv, .xlsx or .parquet.")
    ] = None,
    seed: options.Seed = None,
    level: options.Level = 0.95,
    stations: options.Stations = False,
    warm_up: options.WarmUp = 0.0,
    seed_argument: options.SeedArgument = None,
    max_events: options.MaxEvents = options.MAX_EVENTS,
    workers: options.Workers = None,
    as_json: Json = False,
) -> None:
    """Simulate a model, and estimate its outputs with intervals.

    \b
    Example:
      desim run clinic.py:Clinic --set doctors=3 -n 200 --seed 1
    """
    from desim import Mean, Simulator
    from desim.core.errors import fraction
    from desim.core.estimation.skew import check_typical_shape
    from desim.core.io.report import Report

    check_target(out, *TABLE_SUFFIXES)
    fraction("level", level)
    statistics = {text: parsing.statistic(text) for text in outputs or ()}
    discard_stdout()
    loaded = load_model(
        model,
        parsing.settings(settings),
        seed_argument=seed_argument,
        stations=stations,
        warm_up=warm_up,
        max_events=max_events,
    )
    named = [each.output for each in statistics.values()]  # a typo stops the runs early
    samples = Simulator(workers).sample(loaded, n, seed=seed, expect=named)
    if out:
        write_table(samples.to_frame(), out)
    statistics = statistics or {name: Mean(name) for name in samples.outputs}
    found = {text: each.of(samples, level=level) for text, each in statistics.items()}
    rows = [
        {"output": text, "value": e.value, "low": e.low, "high": e.high, "n": e.n}
        for text, e in found.items()
    ]
    for each in statistics.values():
        check_typical_shape(samples, each)
    notes = _unfinished(samples) + _meanings(found)
    name = repr(loaded)
    if len(name) > _LONGEST_NAME:  # such as a whole network's
        name = " ".join([model, *(settings or ())])
    title = f"{name}: {level * 100:g}% intervals, seed {samples.seed}"
    data = {"params": loaded.params, "seed": samples.seed, "estimates": found}
    show(data | {"notes": notes}, Report(title, rows, notes), as_json=as_json)


def _meanings(found: Mapping[str, Estimate]) -> list[str]:
    """What each probability is a share of, and which rows have no interval."""
    notes = [f"{text} is a share of {e.among}." for text, e in found.items() if e.among]
    if constant := [text for text, e in found.items() if e.constant]:
        listed = ", ".join(constant[:6]) + ", ..." * (len(constant) > 6)
        notes.append(f"All runs agree on {listed}, so there is no interval.")
    return notes


def _unfinished(samples: Samples) -> list[str]:
    import numpy as np

    from desim.tracing.warnings import is_long_queue

    notes = []
    for name in samples.outputs:
        station = name.removesuffix(".waiting")
        if station != name and f"{station}.served" in samples.outputs:
            waiting = float(np.nanmean(samples[name]))
            served = float(np.nanmean(samples[f"{station}.served"]))
            if is_long_queue(waiting, waiting + served):
                notes.append(
                    f"On average {waiting:.3g} were still waiting at {station!r} when "
                    "a run ended. The rest of their waits is projected."
                )
    return notes
