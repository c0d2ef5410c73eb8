"""``desim demo``."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from desim.cli.output import Json, check_target, show

PRICES = {"coaters": 1.0, "ovens": 0.6, "etchers": 1.4, "packers": 0.5}


def demo(
    out: Annotated[Path, typer.Option(help="The figure to write.")] = Path(
        "desim-demo.png"
    ),
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer runs.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Makes it repeatable.")] = 0,
    as_json: Json = False,
) -> None:
    """Trace a factory, swap its slow part, learn it, and find its best design.

    \b
    Example:
      desim demo --out factory.png
    """
    check_target(out, ".png", ".svg", ".pdf")
    results = {}
    for name, data, *for_people in _story(out, 0.25 if quick else 1.0, seed):
        results[name] = data
        if not as_json:
            show(None, *for_people, as_json=False)
            show(None, as_json=False)  # a blank line
    if as_json:
        show(results, as_json=True)


def _story(out: Path, size: float, seed: int) -> Iterator[tuple[Any, ...]]:
    """Each step's name, its data, and what to print."""
    import simpy

    import desim
    import surrogate
    from desim.core.report import Report
    from desim.models.factory import Factory

    factory, simulator = Factory(), desim.Simulator()
    with desim.trace(log=False) as trace:
        factory.run(simpy.Environment(), desim.Streams(seed))
    yield (
        "stations",
        trace.stations.reset_index(),
        "1. Trace an ordinary SimPy model.",
        trace.report,
    )

    variables = {
        "coaters": desim.Integer(2, 6),
        "ovens": desim.Integer(3, 8),
        "etchers": desim.Integer(2, 6),
        "packers": desim.Integer(1, 4),
    }
    space = desim.Space(factory, variables)
    # Fewer designs would not reach both ends of every range.
    passages = desim.record(space.sample(8, seed=seed), Factory.make, n=1, seed=seed)
    fast = desim.substitute(
        factory, Factory.make, surrogate.StandIn.fit(passages, seed=seed)
    )
    runs = 100 if size == 1 else 8  # skewed lead times need many for an interval
    rows = [
        _timed(name, model, runs, seed)
        for name, model in (("original", factory), ("swapped", fast))
    ]
    note = _verdict(*rows)
    yield (
        "swap",
        rows,
        "2. Swap its slow part for a learned stand-in.",
        Report("Mean lead time", rows, [note]),
    )

    designs = desim.Space(fast, variables).sample(round(160 * size), seed=seed)
    net = surrogate.fit(
        simulator.sample(designs, 6, seed=seed, common=False), seed=seed
    )
    yield (
        "surrogate",
        net.report,
        "3. Train a surrogate on runs of the fast model.",
        net.report,
    )

    on_time = desim.Probability("lead_time", below=12) >= 0.8
    best = desim.minimize(
        "lead_time",
        space,
        net,
        cost=_cost,
        constraints=[on_time],
        budget=round(40 + 40 * size),
        seed=seed,
    )
    yield (
        "best",
        best,
        "4. Search the surrogate, and confirm on the original model.",
        best,
    )

    unseen = space.sample(round(12 * size), seed=seed + 1)
    simulated = simulator.estimate(
        unseen, "lead_time", n=5, seed=seed + 1, common=False
    )
    _draw(trace.graph, net.estimate(unseen, "lead_time"), simulated, out)
    yield (
        "figure",
        str(out),
        f"Wrote {out}: the graph, and the surrogate against the original.",
    )


def _cost(machines: Mapping[str, int]) -> float:
    return sum(price * machines[name] for name, price in PRICES.items())


def _timed(name: str, model: Any, n: int, seed: int) -> dict[str, Any]:
    from desim import Simulator

    simulator = Simulator(workers=1)
    simulator.sample(model, 1, seed=seed)  # the first run pays for compilation
    began = time.process_time()
    found = simulator.estimate(model, "lead_time", n=n, seed=seed)
    each = 1000 * (time.process_time() - began) / n
    return {
        "model": name,
        "hours": found.value,
        "low": found.low,
        "high": found.high,
        "ms a run": each,
    }


def _verdict(original: dict[str, Any], swapped: dict[str, Any]) -> str:
    gap = abs(swapped["hours"] / original["hours"] - 1)
    gain = original["ms a run"] / swapped["ms a run"]
    return f"The answers are {gap:.1%} apart, and the swapped model is {gain:.0f} times faster."


def _draw(graph: Any, predicted: Any, simulated: Any, out: Path) -> None:
    from matplotlib.figure import Figure

    from desim.plots import draw_graph, predicted_against_simulated
    from desim.plots.canvas import save_figure

    figure = Figure(figsize=(12, 4.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2.3, 1])
    draw_graph(graph, ax=left)
    predicted_against_simulated(
        predicted, simulated, label="lead time (hours)", ax=right
    )
    save_figure(figure, out)
