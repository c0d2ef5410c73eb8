"""A whole study of a slow, real model: NREL's WOMBAT."""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import desim
import surrogate
from benchmarks.cases.wind_farm import wind_farm
from benchmarks.harness import BUILD, Figure, benchmark, cpu_timed

FOLDER = BUILD / "wind_farm"
AVAILABILITY, COST = "availability (%)", "cost (million)"
LEARNING, CONFIRMING, SIZE = 150, 40, 5


@benchmark("A study of WOMBAT", needs=["wombat"])
def study(quick: bool) -> Iterator[Figure]:
    """WOMBAT 0.13.5 simulates the maintenance of a wind farm in SimPy. It is unedited,
    with its Dinwoodie data (80 turbines, where a failure stops a turbine), for the first
    90 days of 2003. That is too short to judge heavy-lift vessels, which take 60 days to
    come. The variables are the crew boats (1 to 6), how many repairs call the support
    and the heavy-lift vessel (1 to 3 each), and the support vessel's charter (14 to 28
    days). `learn` gets 150 runs, `pareto` confirms up to 5 designs with 40 more, and
    both pages go to `build/wind_farm`. Times are processor time. Simulating alone means
    giving every design the runs that a confirmed one gets.
    """
    wind_farm(days=2)  # pays for the imports
    boats = (3,) if quick else (2, 5)
    a_run = np.mean([cpu_timed(lambda k=k: wind_farm(crew_boats=k))[1] for k in boats])
    yield Figure("one run", f"{a_run:.1f} s")
    if quick:
        yield Figure("the whole study", "too slow for a quick run")
        return
    space = desim.Space(
        desim.wrap(wind_farm),
        crew_boats=desim.Integer(1, 6),
        support_after=desim.Integer(1, 3),
        lift_after=desim.Integer(1, 3),
        charter_days=desim.Integer(14, 28),
    )
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    simulator = desim.Simulator(workers=1, store=FOLDER / "runs")
    began = time.process_time()
    net = surrogate.learn(space, simulator, budget=LEARNING, seed=0)
    net.save(FOLDER / "farm.desim")
    front = desim.pareto(
        [COST, AVAILABILITY],
        space,
        net,
        maximize=[AVAILABILITY],
        simulator=simulator,
        size=SIZE,
        budget=CONFIRMING,
        seed=0,
    )
    front.save_page(FOLDER / "front.html", title="Cost against availability")
    net.save_page(FOLDER / "what-if.html", title="Maintaining the wind farm")
    total = time.process_time() - began

    predicted = net.estimate(front.models, [COST, AVAILABILITY])
    for i, row in enumerate(front.designs.to_dict("records")):
        yield Figure(
            ", ".join(f"{name} {value}" for name, value in front.params[i].items()),
            f"cost {_with_interval(row, COST)}; available {_with_interval(row, AVAILABILITY)}",
            beside=f"predicted {predicted[0].value[i]:.2f}; {predicted[1].value[i]:.1f}",
        )
    runs, each = LEARNING + front.replications, int(front.designs["n"].min())
    alone = space.count * each * a_run
    yield Figure(
        "the whole study",
        f"{total / 60:.1f} minutes, with {runs} runs",
        beside=f"alone, {alone / 60:.0f} minutes: {space.count} designs, {each} runs each",
    )


def _with_interval(row: dict[str, Any], name: str) -> str:
    return f"{row[name]:.2f} ({row[f'{name} low']:.2f} to {row[f'{name} high']:.2f})"
