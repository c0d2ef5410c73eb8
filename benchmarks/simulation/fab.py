"""A wafer fab at full size: on the compiled engine, and as a D-GGMM in a supply chain."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.cases.smt2020 import Fab, load_fab
from benchmarks.cases.supply_chain import SupplyChain, with_best_stocks
from benchmarks.harness import Figure, benchmark, cpu_timed

RATES = (0.75, 0.85, 0.95)  # of orders, as shares of the fab's own releases
SEASONS = (0.8, 0.95, 1.08, 0.9)
CAPS = (2_000, 2_300, math.inf)


@benchmark("The SMT2020 wafer fabs")
def two_years(quick: bool) -> Iterator[Figure]:
    """The fabs of Kopp, Hassoun, Kalir and Mönch (2020) run for two years from empty, and
    the last 18 months are measured. The time is that of one run on one core, once the
    engine is compiled. A lot's cycle time is set against the raw processing time of all
    the steps of its route.

    The networks have the routes, sampled inspections, rework, moves, load and unload
    times, batches, set-ups, hot lots, and each tool's failures and maintenance. A
    cascading tool is held for its interval, and the lot then waits out the rest of its
    time. Maintenance by wafer count comes at the mean interval that this gives. Left out
    are the initial lots, due dates and dispatching by them, the dedication of a lot to
    one lithography tool, limits on queue times, the least run after a set-up, and the
    reservation of tools for super hot lots.
    """
    days, simulator = 100 if quick else 730, desim.Simulator(1)
    for name in ("high-volume", "high-mix"):
        fab = load_fab(name, days=days, warm_up=days / 4)
        simulator.sample(fab.network.replace(horizon=1, warm_up=0), 1, seed=1)
        run = functools.partial(simulator.sample, fab.network, 1, seed=1)
        found, seconds = cpu_timed(run)
        peer = "PySCFabSim: about 40 minutes" * (name == "high-volume")
        yield Figure(
            f"{name}: two years", f"{seconds:.1f} s", "< 30 s", seconds < 30, peer
        )
        made, released = found["throughput"][0], sum(fab.releases.values())
        yield Figure(
            f"{name}: throughput",
            f"{made:.2f} lots a day",
            "the releases, within 1%",
            bool(abs(made / released - 1) < 0.01),
            f"releases: {released:.2f}",
        )
        raw = sum(fab.raw_times[lot] * rate for lot, rate in fab.releases.items())
        ratio = found["sojourn"][0] * released / raw
        yield Figure(
            f"{name}: cycle time over raw time",
            f"{ratio:.2f} ({found['sojourn'][0]:.1f} days)",
            "1.9 to 2.4",
            bool(1.9 <= ratio <= 2.4),
            "published: 1.95 to 2.23",
        )


@benchmark("A D-GGMM of the fab in a supply chain")
def supply_chain(quick: bool) -> Iterator[Figure]:
    """The high-volume fab is recorded 24 times for 18 months, with `spells=True` at 0.65
    to 1.15 times its own releases. So no run keeps a rate for long, and none has seasons.
    Its D-GGMM is then attached to `benchmarks/cases/supply_chain.py`, plain SimPy in which
    Poisson orders draw on a stock of each product, and a cap holds releases back. Runs
    last 18 months, and the last 12 are measured. The truth is the compiled fab in the
    same chain. Both get the same orders in 12 runs; ± is the standard error.

    Speed is the whole chain's processor time for 80 days from empty.
    `minimize` gets 120 runs of the D-GGMM to choose both stocks and the cap
    under seasonal demand. A lot costs 1 a day in the fab, 2 in stock and 18 in backlog.
    The real fab then runs that design, and three caps with the stocks that are best in
    hindsight.
    """
    fab, runs = load_fab("high-volume", days=250 if quick else 546), 2 if quick else 12
    process, seconds = cpu_timed(lambda: _learned(fab, quick))
    yield Figure("recording and training, one core", f"{seconds:.0f} s")
    real = SupplyChain(fab=fab, horizon=fab.network.horizon)
    cases: dict[str, dict[str, Any]] = {f"rate {r}": {"demand": (r,)} for r in RATES}
    for cap in CAPS:
        name = f"seasons, cap {cap:,}" if cap < math.inf else "seasons"
        cases[name] = {"demand": SEASONS, "cap": cap}
    best = math.inf
    for name, case in cases.items():
        true = _sample(real.replace(case), runs)
        made = _sample(real.replace(case, plant=process), runs)
        yield from _cycle_times(name, made, true)
        best = min(best, with_best_stocks(true)) if "cap" in case else best
    yield from _speeds(real.replace(horizon=25 if quick else 80, warm_up=0), process)
    yield from _optimised(real.replace(demand=SEASONS), process, best, runs)


def _learned(fab: Fab, quick: bool) -> Any:
    arrivals: dict[str, Any] = {product: {} for product in fab.products.values()}
    for lot, product in fab.products.items():
        arrivals[product][lot] = desim.Exponential(mean=1 / fab.releases[lot])
    network = fab.network.replace(arrivals=arrivals)
    passages = desim.record(
        network, n=4 if quick else 24, seed=1, spells=True, loads=(0.65, 1.15)
    )
    return surrogate.DGGMM.fit(passages, seed=0, epochs=10 if quick else None)


def _sample(chain: SupplyChain, runs: int) -> Any:
    with warnings.catch_warnings(
        action="ignore", category=desim.models.OverloadWarning
    ):
        return desim.Simulator(1).sample(chain, runs, seed=2)


def _cycle_times(case: str, made: Any, true: Any) -> Iterator[Figure]:
    for what, output in (("mean", "cycle time"), ("0.95 quantile", "long cycle time")):
        gaps = (made[output] - true[output]) / true[output].mean()
        yield Figure(
            f"{case}: {what}",
            f"{gaps.mean():+.1%} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.1%}",
            "within 5%",
            bool(abs(gaps.mean()) <= 0.05),
            f"the fab: {true[output].mean():.1f} days",
        )


def _speeds(chain: SupplyChain, process: Any) -> Iterator[Figure]:
    def seconds(plant: Any) -> float:
        model = chain.replace(plant=plant)
        return cpu_timed(lambda: model.run(simpy.Environment(), desim.Streams(1)))[1]

    own = min(seconds(process) for _ in range(3))
    slow, compiled = seconds(chain.fab.network), seconds(None)
    yield Figure(
        "speed against the fab on SimPy",
        f"{slow / own:.0f} times ({own:.2f} s)",
        "≥ 100 times",
        slow / own >= 100,
        f"SimPy: {slow:.0f} s; the compiled fab: {compiled:.1f} s",
    )


def _optimised(
    real: SupplyChain, process: Any, best: float, runs: int
) -> Iterator[Figure]:
    space = desim.Space(
        real.replace(plant=process),
        first_stock=desim.Integer(1_000, 2_200),
        second_stock=desim.Integer(500, 1_300),
        cap=desim.Integer(1_700, 3_200),
    )
    found = desim.minimize("cost", space, desim.Simulator(1), budget=10 * runs, seed=3)
    chosen = "stocks {first_stock:,} and {second_stock:,}, cap {cap:,}"
    yield Figure("the chosen design", chosen.format(**found.params))
    costs = _sample(real.replace(found.params), runs)["cost"]
    true, noise = costs.mean(), costs.std(ddof=1) / np.sqrt(runs)
    yield Figure(
        "its cost in the real fab",
        f"{true:,.0f} ± {noise:.0f}",
        beside=f"the D-GGMM said {found.estimate.value:,.0f}",
    )
    yield Figure(
        "that cost against the best of the three caps",
        f"{true / best - 1:+.1%}",
        beside=f"{best:,.0f}",
    )
