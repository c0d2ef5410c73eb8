"""Whether the intervals of a substituted model hold the original's mean."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.harness import Figure, benchmark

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
