"""Calibrated intervals, the domain check, and prediction-enhanced Monte Carlo."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator

import numpy as np

import desim
import surrogate
from benchmarks.cases import treatment_copy
from benchmarks.cases.exact import exact_mean
from benchmarks.cases.treatment import ARRIVALS, CAPACITIES, OUTPUTS, capacity_space
from benchmarks.harness import Figure, benchmark
from benchmarks.surrogates.metamodels import random_networks
from benchmarks.surrogates.own_models import treat_sim_runs, treat_sim_training
from desim.models import ActivityNetwork, QueueingNetwork

SIMULATOR = desim.Simulator(workers=1)


def judge(name, net, precise, unseen, truths, outside, far_truths) -> Iterator[Figure]:
    """The figures for one surrogate. Truths map outputs to values."""
    with warnings.catch_warnings(
        action="ignore", category=surrogate.ExtrapolationWarning
    ):
        noisy = net.estimate(unseen, list(truths))
        sharp = net.calibrate(precise).estimate(unseen, list(truths))
        far = net.estimate(outside, list(truths))
    truth = np.array(list(truths.values()))

    def summary(estimates):
        low, high, value = (
            np.array([getattr(e, f) for e in estimates])
            for f in ("low", "high", "value")
        )
        ratios = np.median(high - low, axis=1) / 2 / np.abs(value - truth).mean(axis=1)
        return np.mean((low <= truth) & (truth <= high)), ratios.max()

    covered, ratio = summary(sharp)
    yield Figure(
        f"{name}: coverage, calibrated",
        f"{covered:.1%}",
        "93-98%",
        0.93 <= covered <= 0.98,
    )
    yield Figure(f"{name}: half-width over error", f"{ratio:.1f}", "≤ 3", ratio <= 3)
    covered, ratio = summary(noisy)
    measured = f"{covered:.1%}, at {ratio:.1f} times the error"
    yield Figure(
        f"{name}: coverage, noisy labels only", measured, "≥ 93%", covered >= 0.93
    )
    errors = np.abs(
        np.array([e.value for e in far]) / list(far_truths.values()) - 1
    ).max(axis=0)
    caught = np.array([reason is not None for reason in net.doubts(outside)])[
        errors > 0.1
    ]
    measured = f"{caught.sum()} of {len(caught)}"
    yield Figure(
        f"{name}: flagged outside, when 10% off",
        measured,
        "≥ 95%",
        caught.sum() >= 0.95 * len(caught),
    )
    alarms = np.mean([reason is not None for reason in net.doubts(unseen)])
    yield Figure(f"{name}: flagged inside", f"{alarms:.1%}", "≤ 5%", alarms <= 0.05)


def simulated(models, output, n, seed) -> dict:
    return {
        output: SIMULATOR.estimate(models, output, n=n, seed=seed, common=False).value
    }


@benchmark("Intervals and the domain check: activity networks")
def activities(quick: bool) -> Iterator[Figure]:
    """Trained on 2,000 networks with 100 runs each, and calibrated on 200 with 100,000.

    Coverage is of the exact mean on 2,000 unseen networks. Those outside the range are
    larger, sparser, slower, or have other distributions.
    """
    size, rng = (300 if quick else 2_000), np.random.default_rng(0)
    samples = SIMULATOR.sample(random_networks(size, 1), 100, seed=1, common=False)
    net = surrogate.GMM.fit(samples, "makespan", seed=0)
    precise = SIMULATOR.sample(random_networks(200, 5), 50 * size, seed=5, common=False)
    unseen = random_networks(size, 6)
    shapes = [desim.Lognormal(mean=1, sd=sd) for sd in (0.2, 3)] + [
        desim.Gamma(mean=1, sd=2)
    ]
    outside = [
        ActivityNetwork.random(
            rng, (3, 60), means=(1, rng.choice([4, 40])), density=rng.uniform(0, 0.5)
        ).replace(distribution=shapes[i % 3] if i % 2 else desim.Exponential(mean=1))
        for i in range(size // 10)
    ]
    truths = {"makespan": [exact_mean(network) for network in unseen]}
    yield from judge(
        "mean",
        net,
        precise,
        unseen,
        truths,
        outside,
        simulated(outside, "makespan", 5_000, 7),
    )


@benchmark("Intervals and the domain check: queueing networks")
def queues(quick: bool) -> Iterator[Figure]:
    """Trained on 1,000 random networks of 3 to 10 stations with 10 runs each, of 1,000
    arrivals after the warm-up. Calibrated on 200 with 1,000 runs.

    Coverage is of the mean of 2,500 runs on 200 unseen networks. Those outside the range
    have up to 30 stations, loads up to 1.3, or a shorter run.
    """
    rng, scale = np.random.default_rng(0), 0.1 if quick else 1.0

    def draw(count, **options):
        with warnings.catch_warnings(action="ignore"):  # some are overloaded on purpose
            settings = {"horizon": 1_200, "warm_up": 200} | options
            return [
                QueueingNetwork.random(rng, **settings)
                for _ in range(int(scale * count))
            ]

    samples = SIMULATOR.sample(draw(1_000), 10, seed=1, common=False)
    net = surrogate.GMM.fit(samples, "sojourn", seed=0)
    precise = SIMULATOR.sample(draw(200), int(1_000 * scale), seed=2, common=False)
    unseen = draw(200)
    test = SIMULATOR.sample(unseen, int(2_500 * scale), seed=3, common=False)
    outside = (
        draw(60, load=(0.85, 1.3))
        + draw(30, stations=(11, 30))
        + draw(30, horizon=40, warm_up=0)
    )
    truths = {"sojourn": test["sojourn"].mean(axis=1)}
    far = simulated(outside, "sojourn", 50, 4)
    yield from judge("sojourn", net, precise, unseen, truths, outside, far)
    if not quick:
        yield over_splits(net, [precise, test], "sojourn")


def over_splits(net, parts, output) -> Figure:
    """Coverage when the precise designs are dealt anew into calibration and test."""
    models = [model for part in parts for model in part.models]
    runs = [row for part in parts for row in part[output]]
    means, rng, shares = np.array([*map(np.mean, runs)]), np.random.default_rng(0), []
    for _ in range(100):
        own, rest = np.array_split(rng.permutation(len(models)), 2)
        chosen = desim.Samples(
            [models[i] for i in own], {output: [runs[i] for i in own]}
        )
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            found = net.calibrate(chosen).estimate([models[i] for i in rest], output)
        shares.append(np.mean((found.low <= means[rest]) & (means[rest] <= found.high)))
    mean = np.mean(shares)
    return Figure(
        f"{output}: coverage, calibrated, over 100 other halvings of the 400",
        f"{mean:.1%}, with a standard deviation of {np.std(shares):.1%}",
        "93-98%",
        0.93 <= mean <= 0.98,
    )


@benchmark("Intervals and the domain check: treat-sim", needs=["treat_sim"])
def treat_sim(quick: bool) -> Iterator[Figure]:
    """Trained on 300 designs with 5 runs each, and calibrated on 200 with 10,000.

    Coverage is of the mean of 10,000 other runs on 400 unseen designs, over the two total
    times and the throughput; the half-width is the worst of the three. Those precise runs
    come from the compiled copy of treat-sim. Designs outside the range have up to three
    times the capacities, or another share of trauma cases.
    """
    space, rng = capacity_space(), np.random.default_rng(0)
    net = surrogate.GMM.fit(
        treat_sim_training(0, quick), OUTPUTS, controls=[ARRIVALS], seed=0
    )
    size, n = (40, 500) if quick else (200, 10_000)
    unseen = space.sample(2 * size, seed=1_000)
    treatment_copy.check(unseen[:20])
    precise = treatment_copy.many_runs(space.sample(size, seed=2_000), n, 0)
    test = treatment_copy.many_runs(unseen, n, n)
    outside = [
        model.replace(
            {
                name: int(rng.integers(high + 1, 3 * high))
                for name, (_, high) in CAPACITIES.items()
                if rng.random() < 0.5
            }
            or {"n_exam": 1}
        )
        if i % 2
        else model.replace(prob_trauma=rng.uniform(0.2, 0.4))
        for i, model in enumerate(space.sample(4 if quick else 30, seed=3_000))
    ]
    truths, far = (
        {name: np.nanmean(samples[name], axis=1) for name in OUTPUTS}
        for samples in (test, treat_sim_runs(outside, 3 if quick else 20, 3_000))
    )
    yield from judge("three outputs", net, precise, test.models, truths, outside, far)


def durations(network: ActivityNetwork, streams: desim.Streams) -> np.ndarray:
    return streams["durations"].standard_exponential(len(network.means)) * network.means


@benchmark("Prediction-enhanced Monte Carlo")
def enhanced(quick: bool) -> Iterator[Figure]:
    """A ten-node activity network on SimPy, whose features are its ten durations.

    The predictor is trained once, on 40 variants with 150 runs each, and is asked
    about another. The gain is the variance times the time of plain Monte Carlo over
    that of 200 real runs with 20,000 draws. Coverage is over 200 seeds, with 50 runs.
    """
    network, plain = (
        random_networks(1, 8, 10)[0],
        desim.Simulator(workers=1, engine="simpy"),
    )
    variants = desim.Space(network, means=desim.Real(1, 4, size=10)).sample(40, seed=0)
    began = time.process_time()
    good = surrogate.PEMC.fit(
        "makespan", durations, variants, plain, n=30 if quick else 150, seed=0
    )
    training, costs = time.process_time() - began, []
    for run in (
        lambda seed: plain.estimate(network, "makespan", n=1_000, seed=seed),
        lambda seed: good.estimate(network, n=200, draws=20_000, seed=seed),
    ):
        began = time.process_time()
        variance = np.mean([run(seed).half_width ** 2 for seed in range(5)])
        costs.append(variance * (time.process_time() - began))
    gain = costs[0] / costs[1]
    yield Figure("less variance at equal time", f"{gain:.1f} times", "≥ 5", gain >= 5)
    yield Figure("training the predictor, not counted above", f"{training:.1f} s")
    bad = surrogate.PEMC(
        "makespan", durations, lambda model, x: 50 - 3 * x[:, 0], plain
    )
    truth = exact_mean(network)
    for what, pemc in (
        ("the trained predictor", good),
        ("a deliberately bad one", bad),
    ):
        found = [
            pemc.estimate(network, n=50, draws=500, seed=s)
            for s in range(20 if quick else 200)
        ]
        covered = np.mean([each.low <= truth <= each.high for each in found])
        yield Figure(
            f"coverage with {what}",
            f"{covered:.1%}",
            "95% ± 3",
            abs(covered - 0.95) <= 0.03,
        )
