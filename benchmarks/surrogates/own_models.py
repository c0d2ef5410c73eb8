"""Surrogates of users' own SimPy code, beside hetGPy and BoTorch."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.cases.treatment import OUTPUTS, capacity_space
from benchmarks.harness import Figure, benchmark, best_seconds
from benchmarks.peers import regression as peers
from desim.analysis.closed_forms import mmc

SIMULATOR = desim.Simulator(workers=1)


def treat_sim_runs(models, n: int, seed: int) -> desim.Samples:
    return SIMULATOR.sample(models, n, seed=seed, common=False)


def treat_sim_training(seed: int, quick: bool) -> desim.Samples:
    return treat_sim_runs(
        capacity_space().sample(40 if quick else 300, seed=seed), 5, seed
    )


@benchmark("Speed of a treat-sim surrogate", timed=True, needs=["treat_sim"])
def treat_sim_speed(quick: bool) -> Iterator[Figure]:
    """Three outputs of 2,000 designs in one call, against 30 replications on one core."""
    space, samples = capacity_space(), treat_sim_training(0, quick)
    net, designs = (
        surrogate.fit(samples, outputs=OUTPUTS, seed=0),
        space.sample(2_000, seed=1),
    )
    fast = best_seconds(lambda: net.estimate(designs, list(OUTPUTS))) / len(designs)
    slow = best_seconds(lambda: SIMULATOR.sample(designs[0], 30, seed=1), 1)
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


@benchmark("A surrogate of a line whose length varies", needs=peers.PACKAGES)
def line(quick: bool) -> Iterator[Figure]:
    """A hand-written SimPy line of 2 to 8 stages, each with 1 to 3 machines at a load of
    0.3 to 0.85. Its graphs are traced. Training is on 400 lines with 5 runs each.

    Errors are mean absolute percentages on 20 unseen lines with 100 runs each, whose
    own noise is about 1.5%. The peer is the best of hetGPy and BoTorch, with and without
    a logarithm. Like the graph network, it gets the stages' loads, work and waits from
    queueing theory, and learns the ratio to their sum. That sum is the formula.
    """
    train = random_lines(60 if quick else 400, (2, 8), 0)
    samples = SIMULATOR.sample(train, 5, seed=0, common=False)
    net = surrogate.GMM.fit(samples, "lead_time", seed=0)
    sizes = {"2 to 8 stages": (2, 8), "10 stages": (10, 10)}
    lines = [m for n in sizes.values() for m in random_lines(5 if quick else 20, n, 1)]
    truth = SIMULATOR.estimate(lines, "lead_time", n=100, seed=1, common=False).value

    def errors(found: np.ndarray) -> np.ndarray:
        return np.abs(found / truth - 1).reshape(len(sizes), -1).mean(axis=1)

    with warnings.catch_warnings(
        action="ignore", category=surrogate.ExtrapolationWarning
    ):
        own = errors(net.estimate(lines, "lead_time").value)
    (x, scale), (new, new_scale) = summaries(train), summaries(lines)
    ratios = samples["lead_time"] / scale[:, None]
    others = [
        errors(new_scale * ratio)
        for peer in (peers.hetgpy, peers.botorch)
        for ratio in peers.predictions(peer, x, ratios, new)
    ]
    rows = zip(sizes, own, np.min(others, axis=0), errors(new_scale), strict=True)
    for what, ours, best, alone in rows:
        beside = f"the better peer {best:.1%}; the formula {alone:.1%}"
        yield Figure(what, f"{ours:.1%}", "≤ half the peer's", ours <= best / 2, beside)
