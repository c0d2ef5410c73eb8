"""GMM and GGMM on activity networks, beside Cen and Haas (2022)."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterator, Sequence

import numpy as np

import desim
import surrogate
from benchmarks.cases.exact import exact_mean, exact_moments
from benchmarks.harness import Figure, benchmark, cpu_timed, public_data
from desim.models import ActivityNetwork

# The paper's errors, in percent.
QUANTILES = {0.25: 3.62, 0.5: 3.06, 0.75: 2.93, 0.9: 3.36, 0.99: 6.51}


def error_figure(what: str, found, truth, target: float, paper: str) -> Figure:
    error = 100 * np.mean(np.abs(np.divide(found, truth) - 1))
    return Figure(what, f"{error:.2f}%", f"≤ {target:g}%", error <= target, paper)


def read_networks(name: str) -> tuple[list[ActivityNetwork], list[float]]:
    lines = public_data(f"activity-networks-{name}.jsonl").read_text().splitlines()
    rows = [json.loads(line) for line in lines]
    networks = [ActivityNetwork(means=row["means"], edges=row["edges"]) for row in rows]
    return networks, [row["makespan"] for row in rows]


def random_networks(count: int, seed: int, nodes=(3, 10)) -> Sequence[ActivityNetwork]:
    rng = np.random.default_rng(seed)
    return [ActivityNetwork.random(rng, nodes) for _ in range(count)]


@benchmark("GMM on the authors' activity networks")
def gmm(quick: bool) -> Iterator[Figure]:
    """Trained on Cen and Haas's 2,000 networks, whose labels are means of 100 runs.

    Errors are mean absolute percentages against the exact mean, on their 2,000 test
    networks and on 500 random ones of each larger size. Time is processor time on one
    core, and includes extracting the graphs.
    """
    train, labels = read_networks("train")
    test, _ = read_networks("test")
    samples = desim.Samples(train, {"makespan": labels}, averaged=100)
    surrogate.GMM.fit(samples.select(range(20)), "makespan", epochs=1)  # imports
    net, seconds = cpu_timed(lambda: surrogate.GMM.fit(samples, "makespan", seed=0))
    count = 100 if quick else 500
    for what, networks, target, paper in (
        ("3 to 10 nodes", test, 0.8, "2.67%"),
        (
            "15 nodes, not retrained",
            random_networks(count, 15, 15),
            1.5,
            "2.59%, trained on 15",
        ),
        ("20 nodes, not retrained", random_networks(count, 20, 20), 1.5, ""),
    ):
        with warnings.catch_warnings(
            action="ignore", category=surrogate.ExtrapolationWarning
        ):
            found = net.estimate(networks, "makespan").value
        yield error_figure(
            what, found, [exact_mean(n) for n in networks], target, paper
        )
    scales = [network.as_graph().scales["makespan"] for network in test]
    alone = np.mean(np.abs(np.divide(scales, [exact_mean(n) for n in test]) - 1))
    yield Figure("the graph's own approximation, with no network", f"{alone:.2%}")
    yield Figure(
        "training", f"{seconds:.0f} s", "≤ 74 s; aim 30", seconds <= 74, "74 s on a GPU"
    )


@benchmark("GGMM on activity networks")
def ggmm(quick: bool) -> Iterator[Figure]:
    """Trained on 2,000 random networks with 100 runs each, and scored on 1,000 others.

    The mean and variance are exact; quantiles come from 100,000 replications.
    """
    simulator = desim.Simulator(workers=1)
    train = random_networks(400 if quick else 2_000, 1)
    samples = simulator.sample(train, 100, seed=1, common=False)
    surrogate.GMM.fit(samples.select(range(20)), "makespan", epochs=1)  # imports
    net, seconds = cpu_timed(lambda: surrogate.GGMM.fit(samples, seed=0))
    test = random_networks(50 if quick else 1_000, 2)
    means, variances = np.transpose([exact_moments(network) for network in test])
    found = net.estimate(test, ["makespan", desim.Variance("makespan")])
    yield error_figure("mean", found[0].value, means, 1, "3.15%")
    yield error_figure("variance", found[1].value, variances, 4, "12.36%")
    truths = [
        np.quantile(
            simulator.sample(network, 100_000, seed=i)["makespan"], list(QUANTILES)
        )
        for i, network in enumerate(test)
    ]
    for (q, paper), truth in zip(QUANTILES.items(), np.transpose(truths), strict=True):
        value = net.estimate(test, desim.Quantile("makespan", q)).value
        yield error_figure(
            f"{q} quantile", value, truth, 2.5 if q > 0.9 else 1.3, f"{paper}%"
        )
    yield Figure(
        "training",
        f"{seconds:.0f} s",
        "≤ 185 s; aim 60",
        seconds <= 185,
        "185 s on a GPU",
    )
