"""Learning curves of each way to spend runs, against a space-filling design."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import desim
import surrogate
from benchmarks.cases import treatment_copy
from benchmarks.cases.exact import exact_mean
from benchmarks.cases.treatment import OUTPUTS
from benchmarks.harness import Figure, benchmark
from benchmarks.surrogates.metamodels import random_networks
from desim.models import QueueingNetwork, Station

SIMULATOR = desim.Simulator(workers=1)


def _figures(name, space, unseen, truths, quick) -> Iterator[Figure]:
    """Each method at all but the last budget, which only the space-filling design gets."""
    budgets, seeds = ((150, 450), 1) if quick else ((300, 900, 2_700), 10)

    def error(method: str, budget: int, seed: int) -> float:
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            # Only means are scored, and a Gaussian process has no epochs.
            net = surrogate.learn(
                space,
                SIMULATOR,
                budget=budget,
                method=method,
                outputs=list(truths),
                epochs=1,
                seed=seed,
            )
            found = [each.value for each in net.estimate(unseen, list(truths))]
        return float(np.mean(np.abs(np.divide(found, [*truths.values()]) - 1)))

    def curve(method: str, budgets: Sequence[int]) -> tuple[np.ndarray, str]:
        errors = np.mean(
            [[error(method, b, s) for b in budgets] for s in range(seeds)], 0
        )
        points = [f"{e:.2%} at {b:,}" for e, b in zip(errors, budgets, strict=True)]
        return errors, "; ".join(points)

    plain, points = curve("space-filling", budgets)
    yield Figure(f"{name}: space-filling", points)
    slope, intercept = np.polyfit(np.log(budgets), np.log(plain), 1)
    for method in ("grouped", "hilo", "active"):
        own, points = curve(method, budgets[:-1])
        equal = (np.log(own) - intercept) / slope
        share = np.exp(np.mean(np.log(budgets[:-1]) - equal))
        measured = f"{points}: {share:.2f} of the runs"
        yield Figure(
            f"{name}: {method}", measured, "≤ 0.33 of the runs", share <= 1 / 3
        )


def tandem(means: np.ndarray) -> QueueingNetwork:
    stations = {
        f"s{i}": Station(service=desim.Gamma(mean=mean, sd=0.7 * mean))
        for i, mean in enumerate(means)
    }
    return QueueingNetwork(
        stations=stations,
        arrivals={"s0": desim.Exponential(mean=1)},
        routing={f"s{i}": {f"s{i + 1}": 1} for i in range(len(means) - 1)},
        horizon=200,
        warm_up=0,
    )


@benchmark("Learning curves", needs=["treat_sim"])
def curves(quick: bool) -> Iterator[Figure]:
    """Errors are mean absolute percentages on unseen designs, averaged over 10 seeds, and
    every run is counted. The share of the runs is read off a power law through the
    space-filling curve.

    The activities are the eight means of one network, against the exact mean on 200
    designs. The queues are five in a row, each at a load of 0.4 to 0.85, against 2,000
    runs of each of 100 designs. For treat-sim, the two total times and the throughput are
    learned over the six capacities, against 10,000 runs of each of 100 designs. Its runs
    come from a compiled copy, which is checked to give its outputs seed for seed.
    """
    space = desim.Space(random_networks(1, 9, 8)[0], means=desim.Real(1, 4, size=8))
    unseen = space.sample(200, seed=1_000)
    truths = {"makespan": np.array([exact_mean(network) for network in unseen])}
    yield from _figures("activities", space, unseen, truths, quick)

    space = desim.Space(tandem, means=desim.Real(0.4, 0.85, size=5))
    unseen = space.sample(10 if quick else 100, seed=1_000)
    stays = SIMULATOR.estimate(unseen, "sojourn", n=2_000, seed=0, common=False)
    yield from _figures("queues", space, unseen, {"sojourn": stays.value}, quick)

    space = treatment_copy.copied_space()
    unseen = space.sample(20 if quick else 100, seed=1_000)
    treatment_copy.check(unseen)
    test = treatment_copy.many_runs(unseen, 500 if quick else 10_000, 0)
    truths = {name: np.nanmean(test[name], axis=1) for name in OUTPUTS}
    yield from _figures("treat-sim", space, unseen, truths, quick)
