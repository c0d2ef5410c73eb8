"""``surrogate.learn`` with an extracted network: the real runs that it saves."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from joblib import Memory

import desim
import surrogate
from benchmarks import _regression_peers as peers
from benchmarks import treatment_copy
from benchmarks.harness import Figure, benchmark
from benchmarks.treatment import OUTPUTS, capacity_space

# What does not depend on desim's learning is kept: the truths, and the peers' errors.
KEPT = Memory(Path(__file__).parents[1] / "build" / "peers", verbose=0)


@KEPT.cache
def true_means(designs: int, runs: int) -> np.ndarray:
    unseen = treatment_copy.copied_space().sample(designs, seed=1_000)
    treatment_copy.check(unseen[:20])
    test = treatment_copy.many_runs(unseen, runs, 0)
    return np.array([np.nanmean(test[name], axis=1) for name in OUTPUTS])


def rmse(found, truth) -> np.ndarray:
    return np.sqrt(np.mean((np.asarray(found) - truth) ** 2, axis=-1))


@KEPT.cache
def peer_errors(budget: int, seed: int, size: tuple[int, int]) -> np.ndarray:
    """By peer, link and output."""
    space, each = treatment_copy.copied_space(), 3 if budget < 1_000 else 5
    models, unseen = (
        space.sample(budget // each, seed=seed),
        space.sample(size[0], seed=1_000),
    )
    runs = desim.Simulator(workers=1).sample(models, each, seed=seed, common=False)
    x, new = (
        1 / np.array([[*m.params.values()] for m in ms]) for ms in (models, unseen)
    )
    found = [
        [peers.predictions(peer, x, runs[name], new) for name in OUTPUTS]
        for peer in (peers.hetgpy, peers.botorch)
    ]
    return rmse(np.swapaxes(found, 1, 2), true_means(*size))


@functools.cache
def own_errors(
    budget: int, seed: int, size: tuple[int, int], extract: bool
) -> np.ndarray:
    """The errors, the intervals' coverage and their half-widths, by output."""
    space = capacity_space() if extract else treatment_copy.copied_space()
    truth = true_means(*size)
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        # Only means are scored, and a Gaussian process has no epochs.
        net = surrogate.learn(
            space,
            desim.Simulator(workers=1),
            budget=budget,
            outputs=OUTPUTS,
            extract=extract,
            epochs=1,
            seed=seed,
        )
        found = net.estimate(space.sample(size[0], seed=1_000), list(OUTPUTS))
    value, low, high = (
        np.array([getattr(e, k) for e in found]) for k in ("value", "low", "high")
    )
    covered = ((low <= truth) & (truth <= high)).mean(axis=1)
    return np.array([rmse(value, truth), covered, np.median(high - low, axis=1) / 2])


def listed(values) -> str:
    return ", ".join(f"{value:.2f}" for value in values)


@benchmark("Learning treat-sim through an extracted network")
def treat_sim(quick: bool) -> Iterator[Figure]:
    """The two total times and the throughput of treat-sim 3.0.0, over its six capacities.

    Each figure is the root mean squared error on 100 unseen designs, against 20,000 runs
    of the compiled copy, averaged over seeds: four at 150 and 300 runs, and two at 1,500.
    Every real run counts, and all are traced. A ratio is the mean over the three outputs.

    The peers get the reciprocal capacities, and designs spread evenly with 3 or 5 runs
    each. Each output is scored by the best of hetGPy and BoTorch, with and without a
    logarithm. They and `extract=False` take their runs from the copy.
    """
    size = (20, 500) if quick else (100, 20_000)

    def seeds(budget: int) -> range:
        return range(1 if quick else 4 if budget < 1_000 else 2)

    def mean(budget: int, extract: bool) -> np.ndarray:
        return np.mean(
            [own_errors(budget, s, size, extract) for s in seeds(budget)], axis=0
        )

    few, many = (150, 300) if quick else (300, 1_500)
    ours, plain = mean(few, True)[0], mean(many, False)[0]
    yield Figure(
        f"{few} runs, against {many:,} with `extract=False`",
        f"{np.mean(ours / plain):.2f} ({listed(ours)})",
        "≤ 1",
        np.mean(ours / plain) <= 1,
        listed(plain),
    )
    for budget in (150,) if quick else (150, 1_500):
        ours = mean(budget, True)[0]
        theirs = np.mean([peer_errors(budget, s, size) for s in seeds(budget)], axis=0)
        hetgpy, botorch = theirs.min(axis=1)
        ratio = np.mean(ours / np.minimum(hetgpy, botorch))
        yield Figure(
            f"{budget:,} runs, against the better peer",
            f"{ratio:.2f} ({listed(ours)})",
            "≤ 0.6",
            ratio <= 0.6,
            f"hetGPy {listed(hetgpy)}; BoTorch {listed(botorch)}",
        )
    for budget in (150,) if quick else (150, 300, 1_500):
        errors, covered, widths = mean(budget, True)
        yield Figure(
            f"{budget:,} runs: coverage of the 95% intervals",
            f"{covered.mean():.1%}, at {np.mean(widths / errors):.1f} times the error",
            "≥ 93%",
            covered.mean() >= 0.93,
        )
