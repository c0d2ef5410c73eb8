"""``desim demo``: trace, train, swap, optimise and confirm, on a small factory."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from desim.cli.output import Json, check_target, show
from desim.core.io.report import Report

PRICES = {"machines.etch": 0.4, "machines.bake": 0.2, "packers": 0.3}  # in hours


def demo(
    out: Annotated[Path, typer.Option(help="The figure to write.")] = Path(
        "desim-demo.png"
    ),
    quick: Annotated[bool, typer.Option("--quick", help="Use fewer runs.")] = False,
    seed: Annotated[int, typer.Option(min=0, help="Makes it repeatable.")] = 0,
    as_json: Json = False,
) -> None:
    """Learn a factory's cell from other cells, swap it in, and find the best design.

    \b
    Example:
      desim demo --out factory.png
    """
    check_target(out, ".png", ".svg", ".pdf")
    results = {}
    for name, data, *for_people in _steps(out, 0.25 if quick else 1.0, seed):
        results[name] = data
        if not as_json:
            show(None, *for_people, as_json=False)
            show(None, as_json=False)  # a blank line
    if as_json:
        show(results, as_json=True)


def _steps(out: Path, size: float, seed: int) -> Iterator[tuple[Any, ...]]:
    """Each step's name, its data, and what to print."""
    import desim
    import surrogate
    from desim.models.factory import Factory

    factory, simulator = Factory(), desim.Simulator(workers=1)
    plants = _other_plants(factory, round(20 * size**0.5), 1000 * size, seed)
    passages = desim.record(plants, Factory.cell, n=1, seed=seed, spells=True)
    routes = [", ".join(plant.route) for plant in plants]
    yield (
        "passages",
        len(passages),
        f"1. Trace the cells of {len(plants)} plants, through light load and overload.",
        f"{len(passages):,} passages, on routes such as: {'; '.join(routes[:3])}",
    )

    process = surrogate.DGGMM.fit(passages, seed=seed, epochs=round(30 * size))
    yield "process", repr(process), "2. Train a D-GGMM on their graphs.", process

    fast = desim.substitute(factory.replace(hours=1000 * size), Factory.cell, process)
    factory = factory.replace(hours=fast.hours)  # type: ignore[attr-defined]
    runs = round(16 * size)
    rows = [
        _timed(name, model, runs, seed)
        for name, model in (("original", factory), ("swapped", fast))
    ]
    yield (
        "swap",
        rows,
        f"3. Drop it into a factory whose route it never saw: {', '.join(factory.route)}.",
        Report("Mean lead time", rows, [_verdict(*rows)]),
    )

    variables = {
        "machines.etch": desim.Integer(3, 4),
        "machines.bake": desim.Integer(3, 4),
        "packers": desim.Integer(1, 3),
    }
    space, budget = desim.Space(fast, variables), round(240 * size)
    best = desim.minimize(
        "lead_time", space, simulator, cost=_cost, budget=budget, seed=seed
    )
    yield "best", best, "4. Search its structures with the swapped model.", best

    chosen = {"original": factory.replace(best.params), "swapped": best.model}
    rows = [_timed(name, model, runs, seed + 1) for name, model in chosen.items()]
    yield (
        "confirmation",
        rows,
        "5. Confirm the best design on the original.",
        Report("Mean lead time", rows, [_verdict(*rows)]),
    )

    _draw(factory, fast, round(4 * size), seed, out)
    yield (
        "figure",
        str(out),
        f"Wrote {out}: the graph, and the lead times of both models.",
    )


def _other_plants(factory: Any, count: int, hours: float, seed: int) -> list[Any]:
    """Plants with 2 to 5 steps. None has the same set of steps as the factory."""
    import numpy as np

    rng, plants = np.random.default_rng(seed), list[Any]()
    while len(plants) < count:
        steps = rng.permutation([*factory.machines]).tolist()
        route = steps[: 2 + len(plants) % 4]
        machines = dict(
            zip(steps, rng.integers(2, 6, len(steps)).tolist(), strict=True)
        )
        design = {"route": route, "machines": machines, "layers": rng.integers(3, 7)}
        if set(route) != set(factory.route):
            plants.append(factory.replace(design, hours=hours))
    return plants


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


def _draw(factory: Any, fast: Any, n: int, seed: int, out: Path) -> None:
    import numpy as np
    from matplotlib.figure import Figure

    from desim import Simulator
    from desim.plots import draw_graph
    from desim.plots.canvas import save_figure

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[2, 1])
    draw_graph(factory.as_graph(), ax=left)
    for name, model in (("original", factory), ("swapped", fast)):
        times = Simulator(workers=1).sample(model, n, seed=seed)["lead_times"]
        right.hist(
            times[~np.isnan(times)], 40, density=True, histtype="step", label=name
        )
    right.set(xlabel="lead time of an order (hours)", ylabel="density")
    right.legend()
    save_figure(figure, out)
