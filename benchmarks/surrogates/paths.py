"""The D-GGMM's sample paths beside simulated ones."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

import desim
import surrogate
from benchmarks.harness import Figure, benchmark, cpu_timed
from benchmarks.surrogates.path_distances import NAMES, Paths, distances
from desim.models import QueueingNetwork, Station

LENGTH = 50
OUTPUTS = ("interdepartures", "waits")


def paper_network(rng: np.random.Generator) -> QueueingNetwork:
    """A random acyclic network of five to seven queues, as in Cen and Haas (2022)."""
    n = int(rng.integers(5, 8))
    edges = np.triu(rng.random((n, n)) < 0.5, 1)
    edges[0, 1:] |= ~edges[:, 1:].any(axis=0)  # every queue can be reached
    return QueueingNetwork(
        stations={
            f"q{i}": Station(service=desim.Exponential(mean=1 / rng.uniform(1, 10)))
            for i in range(n)
        },
        arrivals={"q0": desim.Gamma(mean=1, sd=0.5**0.5)},
        routing={
            f"q{i}": {f"q{j}": 1 / row.sum() for j in np.flatnonzero(row)}
            for i, row in enumerate(edges)
            if row.any()
        },
        horizon=150,
        paths=OUTPUTS,
        path_length=LENGTH,
    )


@benchmark("The D-GGMM's paths on unseen networks")
def unseen_networks(quick: bool) -> Iterator[Figure]:
    """The networks of Cen and Haas (2022): five to seven queues, exponential service at
    rates from 1 to 10, and Gamma(2, rate 2) gaps between arrivals. A path is the first
    50 inter-departure times, or the total waits of the first 50 customers to leave. One
    D-GGMM learns both from 20 runs each of 4,000 networks (the paper: 10 runs of 1,000).
    On each of 10 new networks, 1,000 generated paths are set against 1,000 simulated
    ones, in 20 pairs. The distances are the mean absolute differences of the
    correlation matrices, of the means at each position and of the autocorrelations at
    lags 1 to 10, and the mean Wasserstein distance at each position. Each is divided by
    its noise floor, the same distance between two simulations. White noise is normal,
    with the simulation's mean and variance; a shuffled path is a simulated one in a
    random order. Intervals are those of statistics of 1,000 generated paths, on the 40
    most congested of 400 further networks; the truth is 5,000 simulated paths.
    """
    designs, runs, unseen, pairs = (150, 10, 2, 2) if quick else (4000, 20, 10, 20)
    rng, simulator = np.random.default_rng(21), desim.Simulator(workers=1)
    models = [paper_network(rng) for _ in range(designs)]
    samples = simulator.sample(models, runs, seed=21, common=False)
    net, seconds = cpu_timed(
        lambda: surrogate.DGGMM.fit(
            samples, outputs=OUTPUTS, seed=21, epochs=3 if quick else None
        )
    )
    found: dict[str, list[Paths]] = {name: [] for name in OUTPUTS}
    for k in range(unseen):
        model = paper_network(rng)
        real = simulator.sample(model, 1000 * (pairs + 1), seed=k)
        made = net.sample(model, 1000 * pairs, seed=k, extrapolate=True)
        for name in OUTPUTS:
            found[name].append(_mean_distances(real[name], made[name], rng))
    for name in OUTPUTS:
        yield from _figures(name, np.array(found[name]))
    further = [paper_network(rng) for _ in range(20 if quick else 400)]
    further.sort(key=lambda model: -max(model.loads.values()))
    yield from _coverage(net, further[: len(further) // 10])
    yield Figure(
        "Training for both outputs, on one core",
        f"{seconds:.0f} s",
        beside="paper: 701 s for one, with a GPU",
    )


def _coverage(net: surrogate.DGGMM, models: list[QueueingNetwork]) -> Iterator[Figure]:
    """How often the intervals of generated paths hold the simulator's statistic."""
    statistics = {
        "mean": desim.Mean("waits"),
        "0.9 quantile": desim.Quantile("waits", 0.9),
    }
    rows: dict[str, list[tuple[bool, float]]] = {name: [] for name in statistics}
    for seed, model in enumerate(models):
        real = desim.Simulator(workers=1).sample(model, 5000, seed=seed)
        try:
            made = net.sample(model, 1000, seed=seed)
        except ValueError:  # it is outside the training range
            continue
        for name, statistic in statistics.items():
            own, true = statistic.of(made), statistic.of(real).value
            rows[name].append((own.low <= true <= own.high, abs(own.value / true - 1)))
    for name, found in rows.items():
        held, errors = np.reshape(found, (-1, 2)).T
        if found:
            yield Figure(
                f"waits: intervals that hold the {name}, where it is congested",
                f"{held.sum():.0f} of {len(found)}; {len(models) - len(found)} refused",
                "≥ 93%",
                bool(held.mean() >= 0.93),
                f"error: median {np.median(errors):.0%}, worst {errors.max():.0%}",
            )


def _mean_distances(real: Paths, made: Paths, rng: np.random.Generator) -> Paths:
    """From a simulation to another, the D-GGMM, white noise and shuffled paths: (4, 4)."""
    found = []
    pairs = itertools.pairwise(real.reshape(-1, 1000, LENGTH))
    for (truth, other), own in zip(pairs, made.reshape(-1, 1000, LENGTH), strict=True):
        white = rng.normal(other.mean(), other.std(), other.shape)
        rivals = other, own, white, rng.permuted(other, axis=1)
        found.append([distances(rival, truth) for rival in rivals])
    return np.mean(found, axis=0)


def _figures(output: str, found: Paths) -> Iterator[Figure]:
    """Figures from distances of shape (networks, rivals, distances)."""
    floor, own = found[:, 0], found[:, 1]
    ratios, n = found / floor[:, None], len(found)
    for j, name in enumerate(NAMES):
        each = ratios[:, 1, j]
        paper = "; paper: 0.034" if (output, j) == (OUTPUTS[0], 0) else ""
        yield Figure(
            f"{output}: {name}, over the noise floor",
            f"mean {each.mean():.2f}, worst {each.max():.2f}; {(each <= 2).sum()} of {n} pass",
            "≤ 2 on every network",
            bool(each.max() <= 2),
            f"distance {own[:, j].mean():.4f}, floor {floor[:, j].mean():.4f}{paper}",
        )
    for k, rival in ((2, "white noise"), (3, "shuffled paths")):
        worst = ratios[:, k].max(axis=1)
        yield Figure(
            f"{output}: networks where the set rejects {rival}",
            f"{(worst > 2).sum()} of {n}",
            "all",
            bool(worst.min() > 2),
            f"the largest ratio is {worst.min():.1f} to {worst.max():.1f}",
        )
