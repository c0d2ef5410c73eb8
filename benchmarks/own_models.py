"""Surrogates of users' own SimPy code, beside scikit-learn's regressors."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.harness import Figure, benchmark, best_seconds
from benchmarks.treatment import OUTPUTS, capacity_space
from desim.analysis.closed_forms import mmc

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


def treat_sim_runs(models, n: int, seed: int) -> desim.Samples:
    return desim.Simulator(store=STORE).sample(models, n, seed=seed, common=False)


def treat_sim_training(seed: int, quick: bool) -> desim.Samples:
    return treat_sim_runs(
        capacity_space().sample(40 if quick else 300, seed=seed), 5, seed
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


def formula(line: Line) -> np.ndarray:
    """Each stage's load, work and Allen-Cunneen wait, as the graph network gets them."""
    work, machines = np.array(line.minutes), np.array(line.machines)
    waits = [
        0.75 * mmc(arrival_rate=1, service_rate=1 / mean, servers=count).wait
        for mean, count in zip(line.minutes, line.machines, strict=True)
    ]
    return np.array([work / machines, work, waits])


def summaries(lines: list[Line]) -> tuple[np.ndarray, np.ndarray]:
    """Features that do not depend on a line's length, and the formula's lead time."""
    stages = [formula(line) for line in lines]
    features = [[len(s.T), *s.mean(axis=1), *s.max(axis=1)] for s in stages]
    return np.array(features), np.array([s[1:].sum() for s in stages])


@benchmark("A surrogate of a line whose length varies")
def line(quick: bool) -> Iterator[Figure]:
    """A hand-written SimPy line of 2 to 8 stages, each with 1 to 3 machines at a load of
    0.3 to 0.85. Its graphs are traced. Training is on 400 lines with 5 runs each.

    Errors are mean absolute percentages on 20 unseen lines with 100 runs each, whose
    own noise is about 1.5%. The peer is the best of scikit-learn's Gaussian process and
    gradient boosting, with and without a logarithm. Like the graph network, it gets the
    stages' loads, work and waits from queueing theory, and learns the ratio to their sum.
    """
    simulator = desim.Simulator(store=STORE)
    train = random_lines(60 if quick else 400, (2, 8), 0)
    samples = simulator.sample(train, 5, seed=0, common=False)
    net = surrogate.GMM.fit(samples, "lead_time", seed=0)
    sets = [
        random_lines(5 if quick else 20, stages, 1) for stages in ((2, 8), (10, 10))
    ]
    (x, scale), (new, new_scale) = summaries(train), summaries(sets[0] + sets[1])
    ratios = samples["lead_time"].mean(axis=1) / scale
    peers = [new_scale * ratio for ratio in baselines(x, ratios, new)]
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
        beside = f"scikit-learn {best:.1%}"
        yield Figure(what, f"{ours:.1%}", "≤ half the peer's", ours <= best / 2, beside)
