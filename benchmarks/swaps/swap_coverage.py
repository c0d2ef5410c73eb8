"""Whether the intervals of a model with a stand-in hold the original's mean."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.cases.plant_copy import exits
from benchmarks.cases.plants import Plant
from benchmarks.harness import Figure, benchmark

LOADS = (0.3, 0.6, 0.8, 0.9)
CASES = {
    "M/M/1 at load 0.8": {"servers": 1, "stations": 1, "cv": 1.0, "load": 0.8},
    "two stations, lognormal with cv 1.5": {
        "servers": 2,
        "stations": 2,
        "cv": 1.5,
        "load": 0.6,
    },
    "three steady stations at load 0.9": {
        "servers": 1,
        "stations": 3,
        "cv": 0.3,
        "load": 0.9,
    },
}


class Line(desim.Model):
    """Poisson arrivals at rate 1, through equal stations in a row."""

    servers: int
    stations: int
    cv: float
    load: float

    def make(self, env: simpy.Environment, rng: Any, line: list[Any]) -> Any:
        mean, sigma = self.load * self.servers, np.log1p(self.cv**2) ** 0.5
        for station in line:
            with station.request() as turn:
                yield turn
                if self.cv == 1:
                    yield env.timeout(rng.exponential(mean))
                else:
                    yield env.timeout(mean * rng.lognormal(-(sigma**2) / 2, sigma))

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        line = [simpy.Resource(env, self.servers) for _ in range(self.stations)]
        stays = []

        def job() -> Any:
            came = env.now
            yield from self.make(env, streams["work"], line)
            stays.append(env.now - came)

        def arrive() -> Any:
            while True:
                yield env.timeout(streams["arrivals"].exponential(1))
                env.process(job())

        env.process(arrive())
        env.run(until=150)
        return {"stay": np.mean(stays)}


@benchmark("Intervals of a substituted model")
def replay(quick: bool) -> Iterator[Figure]:
    """Each fit records 8 runs of about 150 jobs, swaps in a replay, and estimates the mean
    stay from 60 runs. The truth is the mean of 2,000 runs of the original. Beside it stands
    Student's interval from the same 60 runs, which ignores the noise of the records.
    """
    simulator, fits = desim.Simulator(workers=1), 2 if quick else 50
    for name, params in CASES.items():
        model, held = Line(**params), np.zeros(2, int)
        true = simulator.sample(model, 50 if quick else 2_000, seed=0)["stay"].mean()
        for seed in range(1, fits + 1):
            passages = desim.record(model, Line.make, n=8, seed=seed)
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                stand_in = surrogate.StandIn.fit(passages, method="replay", seed=seed)
                fast = desim.substitute(model, Line.make, stand_in)
            samples = simulator.sample(fast, 60, seed=seed)
            own, stays = desim.Mean("stay").of(samples), samples["stay"]
            plain = abs(stays.mean() - true) <= 2 * stays.std(ddof=1) / 60**0.5
            held += [own.low <= true <= own.high, plain]
        yield Figure(
            name,
            f"{held[0]} of {fits}",
            "≥ 93%",
            bool(held[0] >= 0.93 * fits),
            f"Student's {held[1]}",
        )


class ByHand(desim.Model):
    """Poisson arrivals at a stand-in, until the last has come."""

    process: Any
    load: float
    jobs: int = 1_000

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        visit, stays = self.process.attach(env, streams), []

        def job() -> Any:
            came = env.now
            yield from visit()
            stays.append(env.now - came)

        def arrive() -> Any:
            for gap in streams["arrivals"].exponential(1 / self.load, self.jobs):
                yield env.timeout(gap)
                env.process(job())

        env.run(env.process(arrive()))
        return {"stay": np.mean(stays)}


def _true_stay(load: float, runs: int) -> float:
    rng, means = np.random.default_rng(0), []
    for run in range(runs):
        entered = np.cumsum(rng.exponential(1 / load, ByHand.jobs))
        left = exits(Plant(), entered, run)
        means.append(np.mean((left - entered)[left <= entered[-1]]))
    return float(np.mean(means))


@benchmark("Intervals of a model that attaches a D-GGMM by hand")
def by_hand(quick: bool) -> Iterator[Figure]:
    """Each of 20 D-GGMMs learns the cell of `benchmarks/cases/plants.py` from few records:
    1,000 to 8,000 jobs, with `spells=True`. A model attaches it, and 30 runs of 1,000 jobs
    estimate the mean stay. The truth is 2,000 runs of a numba copy of the cell. Beside it
    stands Student's interval from the same runs.
    """
    simulator = desim.Simulator(workers=1)
    true = {load: _true_stay(load, 20 if quick else 2_000) for load in LOADS}
    found: dict[float, list[Any]] = {load: [] for load in LOADS}
    for seed in range(20, 21 if quick else 40):
        plant = Plant(jobs=500 * 2 ** (seed % 4))
        passages = desim.record(plant, Plant.cell, n=2, seed=seed, spells=True)
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            process = surrogate.DGGMM.fit(passages, seed=seed)
            for load, stay in true.items():
                with contextlib.suppress(desim.SimulationError, ValueError):
                    model = ByHand(process=process, load=load)
                    samples = simulator.sample(model, 3 if quick else 30, seed=seed)
                    own, error = desim.Mean("stay").of(samples), samples["stay"] - stay
                    plain = abs(error.mean()) <= 2.05 * error.std(ddof=1) / 30**0.5
                    shares = abs(error.mean()) / stay, own.half_width / stay
                    found[load].append([own.low <= stay <= own.high, plain, *shares])
    for load, rows in found.items():
        held, plain, errors, widths = np.reshape(rows, (-1, 4)).T
        what = f"load {load}: of the fits that were not refused"
        if not rows:
            yield Figure(what, "all were refused")
        else:
            yield Figure(
                what,
                f"{held.sum():.0f} of {len(rows)}",
                "≥ 93%",
                bool(held.mean() >= 0.93),
                f"Student's {plain.sum():.0f}; median error {np.median(errors):.0%}, "
                f"half-width {np.median(widths):.0%}",
            )


HABITS = {
    "overloaded, from two recorded runs": ("", 0.55, 2),
    "opens every four minutes": ("opens", 1.0, 8),
    "hurries after a long wait": ("hurries", 1.0, 8),
    "serves the last first": ("last first", 1.0, 8),
}


class Till(desim.Model):
    """One server, with a habit that a replay only approximates."""

    habit: str
    gap: float

    def pay(self, env: simpy.Environment, rng: Any, till: Any) -> Any:
        came = env.now
        if self.habit == "opens":
            yield env.timeout(-env.now % 4)
        order = (0, -came) if self.habit == "last first" else 0
        with till.request(priority=order) as turn:
            yield turn
            hurries = self.habit == "hurries" and env.now - came > 2
            yield env.timeout(rng.exponential(0.45 if hurries else 0.7))

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        till, stays = simpy.PriorityResource(env), []

        def customer() -> Any:
            came = env.now
            yield from self.pay(env, streams["work"], till)
            stays.append(env.now - came)

        def arrive() -> Any:
            while True:
                yield env.timeout(streams["arrivals"].exponential(self.gap))
                env.process(customer())

        env.process(arrive())
        env.run(until=150)
        return {"stays": stays}


@benchmark("Intervals where a replay is not exact")
def approximate(quick: bool) -> Iterator[Figure]:
    """Each fit records 8 runs of a till, or 2, and swaps in a replay. From 30 runs it
    estimates the mean, median and 0.95 quantile of the stays. The truth is from 1,000 runs
    of the original. A refused swap gives no intervals.
    """
    simulator, fits = desim.Simulator(workers=1), 1 if quick else 25
    quantiles = [desim.Quantile("stays", q) for q in (0.5, 0.95)]
    statistics = [desim.Mean("stays"), *quantiles]
    for name, (habit, gap, runs) in HABITS.items():
        model, held, refused = Till(habit=habit, gap=gap), list[bool](), 0
        real = simulator.sample(model, 50 if quick else 1_000, seed=0)
        truths = [statistic.of(real).value for statistic in statistics]
        for seed in range(1, fits + 1):
            passages = desim.record(model, Till.pay, n=runs, seed=seed)
            with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
                stand_in = surrogate.StandIn.fit(passages, method="replay", seed=seed)
                try:
                    fast = desim.substitute(model, Till.pay, stand_in)
                except ValueError:
                    refused += 1
                    continue
                samples = simulator.sample(fast, 30, seed=seed)
            for statistic, truth in zip(statistics, truths, strict=True):
                estimate = statistic.of(samples)
                held.append(bool(estimate.low <= truth <= estimate.high))
        yield Figure(
            name,
            f"{sum(held)} of {len(held)}",
            "≥ 93%",
            sum(held) >= 0.93 * len(held),
            f"{refused} of {fits} swaps refused",
        )
