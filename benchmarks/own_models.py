"""Surrogates of users' own SimPy code, beside scikit-learn's regressors."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import simpy

import desim
import surrogate
from benchmarks import treatment_copy
from benchmarks.harness import Figure, benchmark, best_seconds
from benchmarks.treatment import ARRIVALS, OUTPUTS, capacity_space

STORE = Path(__file__).parents[1] / "build" / "runs"


def baselines(x, y, unseen) -> list[np.ndarray]:
    """A Gaussian process and gradient boosting, with and without a log target."""
    from sklearn.ensemble import GradientBoostingRegressor
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

    centre, spread = x.mean(axis=0), x.std(axis=0) + 1e-9
    x, unseen = (x - centre) / spread, (unseen - centre) / spread
    kernel = ConstantKernel() * Matern(np.full(x.shape[1], 3.0), nu=2.5) + WhiteKernel(
        0.1
    )
    predictions = []
    for link, inverse in ((np.asarray, np.asarray), (np.log, np.exp)):
        for regressor in (
            GaussianProcessRegressor(kernel, normalize_y=True),
            GradientBoostingRegressor(random_state=0),
        ):
            with warnings.catch_warnings(action="ignore"):
                predictions.append(inverse(regressor.fit(x, link(y)).predict(unseen)))
    return predictions


def rmse(found, truth) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2)))


def treat_sim_runs(models, n: int, seed: int) -> desim.Samples:
    return desim.Simulator(store=STORE).sample(models, n, seed=seed, common=False)


def treat_sim_training(seed: int, quick: bool) -> desim.Samples:
    return treat_sim_runs(
        capacity_space().sample(40 if quick else 300, seed=seed), 5, seed
    )


def treat_sim_test(quick: bool) -> desim.Samples:
    unseen = capacity_space().sample(10 if quick else 40, seed=1_000)
    copies = [treatment_copy.CopiedCentre(**model.params) for model in unseen]
    treatment_copy.check(unseen)
    runs = desim.Simulator().sample(copies, 200, seed=1_000, common=False)
    return desim.Samples(unseen, {name: runs[name] for name in OUTPUTS})


@benchmark("A surrogate of treat-sim")
def treat_sim(quick: bool) -> Iterator[Figure]:
    """treat-sim 3.0.0, unchanged, over its six capacities: 300 designs with 5 runs each.

    The root mean squared error on 40 unseen designs with 200 runs each is divided by
    the best of scikit-learn's Gaussian process (Matérn, one length scale a feature)
    and gradient boosting, with and without a log target. Both are averaged over three
    training sets. The number of arrivals is the control. The test runs come from a
    compiled copy, which is checked to give treat-sim's outputs seed for seed.
    """
    test = treat_sim_test(quick)
    unseen = test.models
    truths = {name: np.nanmean(test[name], axis=1) for name in OUTPUTS}
    errors = []
    for seed in range(1 if quick else 3):
        samples = treat_sim_training(seed, quick)
        models = samples.models
        nets = [
            surrogate.fit(samples, outputs=OUTPUTS, controls=controls, seed=seed)
            for controls in ([ARRIVALS], [])
        ]
        x, new = (
            np.array([[*m.params.values()] for m in ms]) for ms in (models, unseen)
        )
        errors.append(
            [
                [
                    *(rmse(net.estimate(unseen, name).value, truth) for net in nets),
                    min(
                        rmse(p, truth)
                        for p in baselines(x, np.nanmean(samples[name], 1), new)
                    ),
                ]
                for name, truth in truths.items()
            ]
        )
    ours, uncontrolled, best = np.mean(errors, axis=0).T
    for name, own, peer in zip(OUTPUTS, ours, best, strict=True):
        ratio = own / peer
        yield Figure(
            name,
            f"{ratio:.2f} (RMSE {own:.2f})",
            "≤ 1.15",
            ratio <= 1.15,
            f"{peer:.2f}",
        )
    mean = np.exp(np.log(ours / best).mean())
    yield Figure("geometric mean", f"{mean:.2f}", "≤ 1; aim 0.85", mean <= 1)
    yield Figure(
        "the same with no control", f"{np.exp(np.log(uncontrolled / best).mean()):.2f}"
    )


@benchmark("Speed of a treat-sim surrogate", timed=True)
def treat_sim_speed(quick: bool) -> Iterator[Figure]:
    """Three outputs of 2,000 designs in one call, against 30 replications on one core."""
    space, samples = capacity_space(), treat_sim_training(0, quick)
    net, designs = (
        surrogate.fit(samples, outputs=OUTPUTS, seed=0),
        space.sample(2_000, seed=1),
    )
    fast = best_seconds(lambda: net.estimate(designs, list(OUTPUTS))) / len(designs)
    slow = best_seconds(
        lambda: desim.Simulator(workers=1).sample(designs[0], 30, seed=1), 1
    )
    yield Figure(
        "speed-up", f"{slow / fast:,.0f} times", "≥ 1,000", slow / fast >= 1_000
    )


class Line(desim.Model):
    """A production line, as a user would write it: with no as_graph()."""

    machines: tuple[int, ...] = (1, 2)
    minutes: tuple[float, ...] = (0.6, 1.2)

    def run(self, env, streams):
        stages = [simpy.Resource(env, count) for count in self.machines]
        times = []

        def job():
            began = env.now
            for i, (stage, mean) in enumerate(zip(stages, self.minutes, strict=True)):
                with stage.request() as turn:
                    yield turn
                    yield env.timeout(streams[f"stage {i}"].gamma(2, mean / 2))
            times.append(env.now - began)

        def orders():
            while True:
                yield env.timeout(streams["orders"].exponential(1.0))
                env.process(job())

        env.process(orders())
        env.run(until=300)
        return {"lead_time": np.mean(times)}


def random_lines(count: int, stages: tuple[int, int], seed: int) -> list[Line]:
    rng, lines = np.random.default_rng(seed), []
    for _ in range(count):
        machines = rng.integers(1, 4, size=rng.integers(*stages, endpoint=True))
        minutes = machines * rng.uniform(0.3, 0.85, size=len(machines))
        lines.append(Line(machines=machines.tolist(), minutes=minutes.tolist()))
    return lines


def padded(lines: list[Line]) -> np.ndarray:
    x = np.zeros((len(lines), 2, 10))
    for row, line in zip(x, lines, strict=True):
        row[:, : len(line.machines)] = line.machines, line.minutes
    return x.reshape(len(lines), -1)


@benchmark("A surrogate of a line whose length varies")
def line(quick: bool) -> Iterator[Figure]:
    """A hand-written SimPy line of 2 to 8 stages, each with 1 to 3 machines at a load of
    0.3 to 0.85. Its graphs are traced. Training is on 400 lines with 5 runs each.

    Errors are mean absolute percentages on 40 unseen lines with 100 runs each. The
    peer is the best of the same four baselines, on vectors padded with zeros.
    """
    simulator = desim.Simulator(store=STORE)
    train = random_lines(60 if quick else 400, (2, 8), 0)
    samples = simulator.sample(train, 5, seed=0, common=False)
    net = surrogate.GMM.fit(samples, "lead_time", seed=0)
    sets = [
        random_lines(5 if quick else 40, stages, 1) for stages in ((2, 8), (10, 10))
    ]
    peers = baselines(
        padded(train), samples["lead_time"].mean(axis=1), padded(sets[0] + sets[1])
    )
    for k, (what, lines) in enumerate(
        zip(("2 to 8 stages", "10 stages"), sets, strict=True)
    ):
        truth = simulator.estimate(
            lines, "lead_time", n=100, seed=1, common=False
        ).value
        with warnings.catch_warnings(
            action="ignore", category=surrogate.ExtrapolationWarning
        ):
            ours = np.mean(np.abs(net.estimate(lines, "lead_time").value / truth - 1))
        best = min(np.mean(np.abs(np.split(p, 2)[k] / truth - 1)) for p in peers)
        yield Figure(
            what, f"{ours:.1%}", "≤ half the peer's", ours <= best / 2, f"{best:.1%}"
        )
