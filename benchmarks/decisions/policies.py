"""Policies: decisions from conditions, learned offline."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

import desim
import surrogate
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim.models import Newsvendor, QueueingNetwork, Station
from desim.optimize.study import quietly

RANGES = {
    "mean": (8, 13),
    "variance": (1, 6),
    "price": (1.1, 1.6),
    "salvage": (0.1, 0.6),
}
LABELS = {"solutions": "Method I", "kriging": "Method II", "contrasts": "default"}
PAPER = {  # squared error, seconds to train, microseconds to decide
    "solutions": (0.001492, 624, 24),
    "kriging": (0.3055, 5_879, 670),
}


def newsvendor_policy(method: str, budget: int) -> surrogate.Policy:
    conditions = {name: desim.Real(*ends, size=3) for name, ends in RANGES.items()}
    return surrogate.Policy.fit(
        "profit",
        desim.Space(Newsvendor, conditions, order=desim.Real(1, 22, size=3)),
        desim.Simulator(workers=1),
        observed=list(RANGES),
        maximize=True,
        method=method,
        budget=budget,
        seed=0,
    )


def newsvendor_cases(n: int) -> list[dict[str, Any]]:
    rng = np.random.default_rng(1)
    grids = {name: np.linspace(*ends, 10) for name, ends in RANGES.items()}
    return [{k: rng.choice(grid, 3) for k, grid in grids.items()} for _ in range(n)]


@benchmark("Policies: the three-product newsvendor")
def newsvendor(quick: bool) -> Iterator[Figure]:
    """The set-up of Zhang et al. (2021), with a unit cost of 1: twelve conditions and
    three orders. The policies see only simulated days. The closed form scores them, by
    the mean squared length of the error in the order, on 3,000 new cases from the
    paper's grid. The time is processor time on one thread, with all the simulation; the
    paper's is for training alone, on a GPU. Its budget is not comparable: it simulates
    ten days of every order on a grid, in each of 70,000 cases.
    """
    cases = newsvendor_cases(200 if quick else 3_000)
    exact = np.array([Newsvendor(**case).best_order() for case in cases])
    plans = {
        "solutions": (1.2e9, 0.0005),
        "kriging": (2e8, 0.03),
        "contrasts": (5e7, None),
    }
    for method, (runs, target) in list(plans.items())[: 1 if quick else None]:
        budget = 8_000 if quick else int(runs)
        policy, seconds = cpu_timed(lambda: newsvendor_policy(method, budget))  # noqa: B023
        orders = np.array([policy(case)["order"] for case in cases])
        error = float(np.square(orders - exact).sum(axis=1).mean())
        what = f"{LABELS[method]}, {budget:,} runs"
        if target is None:
            yield Figure(f"{what}: squared error", f"{error:.2g}")
            yield Figure(f"{what}: time to fit", f"{seconds:.0f} s")
            continue
        paper = PAPER[method]
        yield Figure(
            f"{what}: squared error",
            f"{error:.2g}",
            f"≤ {target}",
            error <= target,
            f"paper {paper[0]}",
        )
        yield Figure(
            f"{what}: time to fit",
            f"{seconds:.0f} s",
            "≤ 120 s",
            seconds <= 120,
            f"paper {paper[1]:,} s",
        )


def pass_seconds(policy: surrogate.Policy, cases: list[dict[str, Any]]) -> float:
    return cpu_timed(lambda: [policy(**case) for case in cases])[1]


@benchmark("Policies: the time of one decision", timed=True)
def latency(quick: bool) -> Iterator[Figure]:
    """One call of a newsvendor policy, from twelve numbers given by name to a dict,
    with the checks of its input. The networks' sizes do not depend on the budget, so
    these policies come from a small one. Processor time, in the best of 7 passes over
    300 cases.
    """
    cases = newsvendor_cases(300)
    for method in ["contrasts"] if quick else LABELS:
        policy = newsvendor_policy(method, 4_000)
        took = min(pass_seconds(policy, cases) for _ in range(7))
        micro = 1e6 * took / len(cases)
        if method in PAPER:
            paper = PAPER[method][2]
            target = (f"≤ {paper} µs", micro <= paper, f"paper {paper} µs")
            yield Figure(LABELS[method], f"{micro:.0f} µs", *target)
        else:
            yield Figure(LABELS[method], f"{micro:.0f} µs")


def clinic(rate: float, referred: float, nurses: int, doctors: int) -> QueueingNetwork:
    return QueueingNetwork(
        stations={
            "nurse": Station(service=desim.Exponential(mean=6), servers=nurses),
            "doctor": Station(service=desim.Lognormal(mean=15, sd=10), servers=doctors),
        },
        arrivals={"nurse": desim.Exponential(mean=1 / rate)},
        routing={"nurse": {"doctor": referred}},
        horizon=600,
        warm_up=0,
    )


def wages(staff: Any) -> float:
    return staff["nurses"] + 2 * staff["doctors"]


@benchmark("Policies: staffing a queueing network")
def staffing(quick: bool) -> Iterator[Figure]:
    """A clinic's day: 2 to 12 nurses and 2 to 16 doctors, for an arrival rate of 0.2 to
    1 a minute and a referral share of 0.3 to 0.8. The objective is the mean stay plus
    wages. Regret is the excess over the best staffing, as a share of it, on 30 new
    cases. The truth is 60 common runs of all 165 staffings, and then 1,500 more of the
    eight best and of every decision that is scored. The best fixed staffing is chosen
    with that hindsight. ``minimize`` has 2,000 runs for each case, and a policy has
    20,000 in all.
    """
    staff = {"nurses": desim.Integer(2, 12), "doctors": desim.Integer(2, 16)}
    seen = {"rate": desim.Real(0.2, 1), "referred": desim.Real(0.3, 0.8)}
    space, simulator = desim.Space(clinic, seen | staff), desim.Simulator(workers=1)
    drawn = np.random.default_rng(3).uniform(
        [0.2, 0.3], [1, 0.8], (3 if quick else 30, 2)
    )
    cases = [dict(zip(seen, row, strict=True)) for row in drawn.tolist()]

    def values(case: Any, staffings: Any, n: int, seed: int) -> Any:
        with quietly():  # some staffings are overloaded
            models = [clinic(**case, **each) for each in staffings]
        stay = simulator.estimate(models, "sojourn", n=n, seed=seed).value
        return stay + [wages(each) for each in staffings]

    chosen = {}
    for method in ["contrasts"] if quick else ["contrasts", "solutions", "kriging"]:
        policy = surrogate.Policy.fit(
            "sojourn",
            space,
            simulator,
            observed=list(seen),
            cost=wages,
            method=method,
            budget=2_000 if quick else 20_000,
            seed=0,
        )
        chosen[f"policy, {LABELS[method]}"] = [policy(case) for case in cases]
    with quietly():
        chosen["`minimize` in each case"] = [
            desim.minimize(
                "sojourn",
                desim.Space(lambda **p: clinic(**case, **p), staff),  # noqa: B023
                simulator,
                cost=wages,
                budget=2_000,
                seed=i,
            ).params
            for i, case in enumerate(cases)
        ]
    every = [{"nurses": a, "doctors": b} for a in range(2, 13) for b in range(2, 17)]
    rough = np.array([values(case, every, 60, seed=4) for case in cases])
    fixed = every[(rough / rough.min(axis=1, keepdims=True)).mean(axis=0).argmin()]
    chosen["best fixed staffing"] = [fixed] * len(cases)
    regrets = []
    for i, case in enumerate(cases):
        scored = [decisions[i] for decisions in chosen.values()]
        found = values(
            case, scored + [every[j] for j in rough[i].argsort()[:8]], 1500, 5
        )
        regrets.append(found[: len(scored)] / found.min() - 1)
    for name, column in zip(chosen, np.transpose(regrets), strict=True):
        error = column.std(ddof=1) / math.sqrt(len(column))
        yield Figure(f"{name}: regret", f"{column.mean():.2%} ± {error:.2%}")
