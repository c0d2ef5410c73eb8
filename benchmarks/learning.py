"""Learning curves of HiLo and active learning, against a space-filling design."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

import desim
import surrogate
from benchmarks.exact import exact_mean
from benchmarks.harness import Figure, benchmark
from benchmarks.metamodels import random_networks
from benchmarks.own_models import STORE, treat_sim_test
from benchmarks.treatment import OUTPUTS, capacity_space
from desim.models import QueueingNetwork, Station


def curves(space, simulator, unseen, truths, budgets, seeds) -> Iterator[Figure]:
    """Each method at all but the last budget, which only the space-filling design gets."""

    def error(method: str, budget: int) -> float:
        errors = []
        for seed in range(seeds):
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                # Only means are scored, and a Gaussian process has no epochs.
                net = surrogate.learn(
                    space,
                    simulator,
                    budget=budget,
                    method=method,
                    outputs=list(truths),
                    epochs=1,
                    seed=seed,
                )
                errors += [
                    net.estimate(unseen, name).value / truth - 1
                    for name, truth in truths.items()
                ]
        return float(np.mean(np.abs(errors)))

    plain = [error("space-filling", budget) for budget in budgets]
    points = [f"{e:.2%} at {b:,}" for e, b in zip(plain, budgets, strict=True)]
    yield Figure("space-filling: error by runs", "; ".join(points))
    slope, intercept = np.polyfit(np.log(budgets), np.log(plain), 1)
    for method in ("hilo", "active"):
        own = [error(method, budget) for budget in budgets[:-1]]
        saving = np.exp(
            np.mean((np.log(own) - intercept) / slope - np.log(budgets[:-1]))
        )
        points = [f"{e:.2%} at {b:,}" for e, b in zip(own, budgets, strict=False)]
        measured = f"{'; '.join(points)}: {1 / saving:.2f} of the runs"
        yield Figure(method, measured, "≤ 0.33 of the runs", saving >= 3)


@benchmark("Learning curves: an activity network")
def activities(quick: bool) -> Iterator[Figure]:
    """The eight means of one network. Errors are mean absolute percentages against the
    exact mean on 200 designs, averaged over 10 seeds, and every run is counted.

    The share of the runs is read off a power law through the space-filling curve.
    """
    space = desim.Space(random_networks(1, 9, 8)[0], means=desim.Real(1, 4, size=8))
    unseen = space.sample(200, seed=1_000)
    truths = {"makespan": np.array([exact_mean(network) for network in unseen])}
    budgets, seeds = ((150, 450), 1) if quick else ((300, 900, 2_700), 10)
    yield from curves(space, desim.Simulator(workers=1), unseen, truths, budgets, seeds)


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


@benchmark("Learning curves: a queueing network")
def queues(quick: bool) -> Iterator[Figure]:
    """The mean sojourn in five queues in a row, each at a load of 0.4 to 0.85.

    As above, against 2,000 runs of each of 100 designs.
    """
    space, simulator = (
        desim.Space(tandem, means=desim.Real(0.4, 0.85, size=5)),
        desim.Simulator(workers=1),
    )
    unseen = space.sample(10 if quick else 100, seed=1_000)
    truths = {
        "sojourn": simulator.estimate(
            unseen, "sojourn", n=2_000, seed=0, common=False
        ).value
    }
    budgets, seeds = ((150, 450), 1) if quick else ((300, 900, 2_700), 10)
    yield from curves(space, simulator, unseen, truths, budgets, seeds)


@benchmark("Learning curves: treat-sim")
def treat_sim(quick: bool) -> Iterator[Figure]:
    """The two total times and the throughput, over the six capacities.

    As above, but over 5 seeds, and against 200 runs of each of 40 designs, whose noise
    is in every error.
    """
    test = treat_sim_test(quick)
    truths = {name: np.nanmean(test[name], axis=1) for name in OUTPUTS}
    budgets, seeds = ((150, 200), 1) if quick else ((270, 810), 5)
    yield from curves(
        capacity_space(),
        desim.Simulator(store=STORE),
        test.models,
        truths,
        budgets,
        seeds,
    )
