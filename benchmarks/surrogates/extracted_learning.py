"""``surrogate.learn`` with an extracted network: the real runs that it saves."""

from __future__ import annotations

import functools
import random
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.cases import treatment_copy
from benchmarks.cases.treatment import OUTPUTS, capacity_space
from benchmarks.harness import Figure, benchmark, cached_on_disk
from benchmarks.peers import regression as peers


@cached_on_disk
def true_means(designs: int, runs: int) -> np.ndarray:
    unseen = treatment_copy.copied_space().sample(designs, seed=1_000)
    treatment_copy.check(unseen[:20])
    test = treatment_copy.many_runs(unseen, runs, 0)
    return np.array([np.nanmean(test[name], axis=1) for name in OUTPUTS])


def rmse(found, truth) -> np.ndarray:
    return np.sqrt(np.mean((np.asarray(found) - truth) ** 2, axis=-1))


@cached_on_disk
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


@benchmark(
    "Learning treat-sim through an extracted network",
    needs=["treat_sim", *peers.PACKAGES],
)
def treat_sim(quick: bool) -> Iterator[Figure]:
    """The two total times and the throughput of treat-sim 3.0.0, over its six capacities.

    Each figure is the root mean squared error on 100 unseen designs, against 20,000 runs
    of the compiled copy, averaged over seeds: three at 150 and 300 runs, and two at 1,500.
    Every real run counts, and all are traced. A ratio is the mean over the three outputs.

    The peers get the reciprocal capacities, and designs spread evenly with 3 or 5 runs
    each. Each output is scored by the best of hetGPy and BoTorch, with and without a
    logarithm. They and `extract=False` take their runs from the copy.
    """
    size = (20, 500) if quick else (100, 20_000)

    def seeds(budget: int) -> range:
        return range(1 if quick else 3 if budget < 1_000 else 2)

    def runs(budget: int) -> int:
        return 150 if quick else budget

    def mean(budget: int, extract: bool) -> np.ndarray:
        found = [own_errors(runs(budget), s, size, extract) for s in seeds(budget)]
        return np.mean(found, axis=0)

    ours, plain = mean(300, True)[0], mean(1_500, False)[0]
    yield Figure(
        "300 runs, against 1,500 with `extract=False`",
        f"{np.mean(ours / plain):.2f} times",
        "≤ 1",
        np.mean(ours / plain) <= 1,
        f"errors: {listed(ours)}, against {listed(plain)}",
    )
    for budget in (150, 1_500):
        ours = mean(budget, True)[0]
        theirs = np.mean(
            [peer_errors(runs(budget), s, size) for s in seeds(budget)], axis=0
        )
        hetgpy, botorch = theirs.min(axis=1)
        ratio = np.mean(ours / np.minimum(hetgpy, botorch))
        yield Figure(
            f"{budget:,} runs, against the better peer",
            f"{ratio:.2f} times",
            "≤ 0.6",
            ratio <= 0.6,
            f"errors: desim {listed(ours)}; hetGPy {listed(hetgpy)}; BoTorch {listed(botorch)}",
        )
    for budget in (150, 300, 1_500):
        errors, covered, widths = mean(budget, True)
        yield Figure(
            f"{budget:,} runs: coverage of the 95% intervals",
            f"{covered.mean():.1%}, at {np.mean(widths / errors):.1f} times the error",
            "≥ 93%",
            covered.mean() >= 0.93,
        )


def clinic(
    doctors: int = 2, consult: float = 8, gap: float = 5, haste: float = 1
) -> Any:
    """With more than two in the queue, the doctors work ``haste`` times as fast."""
    env, stays = simpy.Environment(), []
    desk, doctor = simpy.Resource(env), simpy.Resource(env, doctors)

    def patient() -> Iterator[Any]:
        came = env.now
        for station, minutes in [(desk, 2), (doctor, consult)]:
            with station.request() as turn:
                yield turn
                speed = haste if station is doctor and len(doctor.queue) > 2 else 1
                yield env.timeout(random.gammavariate(3, minutes / 3) / speed)
        stays.append(env.now - came)

    def arrivals() -> Iterator[Any]:
        while True:
            yield env.timeout(random.expovariate(1 / gap))
            env.process(patient())

    env.process(arrivals())
    env.run(until=300)
    return {"time": np.mean(stays)}


@benchmark("Learning a model that no network reproduces")
def not_extractable(quick: bool) -> Iterator[Figure]:
    """A SimPy clinic whose doctors hurry when there is a queue, over their number, their
    time and the arrival rate. A little haste can pass the check, and must then be
    corrected. Each figure is the root mean squared error of the mean stay after 300 runs,
    on 30 unseen designs against 300 runs of each, averaged over three seeds. Coverage
    allows for the noise of that truth."""
    simulator, size = desim.Simulator(workers=1), (5, 20) if quick else (30, 300)
    for haste in (2, 1.1):
        space = desim.Space(
            desim.wrap(clinic, haste=haste),
            doctors=desim.Integer(2, 4),
            consult=desim.Real(7, 12),
            gap=desim.Real(3, 6),
        )
        unseen = space.sample(size[0], seed=1_000)
        runs = simulator.sample(unseen, size[1], seed=1, common=False)["time"]
        truth, noise = runs.mean(axis=1), 1.96 * runs.std(axis=1) / size[1] ** 0.5
        errors, covered, used = np.zeros((3, 2, 1 if quick else 3))
        for extract, seed in np.ndindex(errors.shape):
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                options = {"extract": bool(extract), "epochs": 1, "seed": seed}
                net = surrogate.learn(space, simulator, budget=300, **options)
                found = net.estimate(unseen, "time")
            errors[extract, seed] = rmse(found.value, truth)
            reach = np.hypot((found.high - found.low) / 2, noise)
            covered[extract, seed] = np.mean(np.abs(found.value - truth) <= reach)
            used[extract, seed] = "network that was extracted" in str(net.report.notes)
        plain, ours = errors.mean(axis=1)
        yield Figure(
            f"{haste:g} times as fast",
            f"{ours:.2f}, with a network in {used.sum():.0f} of {used.shape[1]}; "
            f"coverage {covered[1].mean():.0%}",
            "no worse",
            ours <= plain,
            f"`extract=False`: {plain:.2f}; coverage {covered[0].mean():.0%}",
        )
