"""Structural edits against the same edits in SimPy code, and how a network's cost grows."""

from __future__ import annotations

import functools
import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

import desim
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim import Exponential, Lognormal
from desim.models import QueueingNetwork, Release, Seize, Station, Step

TIMES = {
    "desk a": Exponential(mean=5),
    "desk b": Exponential(mean=7),
    "triage": Lognormal(mean=3, sd=1),
    "doctor": Lognormal(mean=11, sd=5),
    "review": Exponential(mean=3),
    "fast track": Exponential(mean=6),
    "xray": Lognormal(mean=9, sd=3),
}
GAPS = {"desk a": Exponential(mean=10), "desk b": Exponential(mean=15)}
SERVERS = {
    "desk a": 1,
    "desk b": 1,
    "triage": 1,
    "doctor": 3,
    "fast track": 1,
    "bed": 4,
}


class Clinic(desim.Model):
    """A clinic in plain SimPy, with one of the edits made by hand."""

    edit: str = "none"
    horizon: float = 20_000

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        servers = SERVERS | {"xray": 1, "desk a": 2 if self.edit == "replace" else 1}
        at = {name: simpy.Resource(env, count) for name, count in servers.items()}
        if self.edit == "pool":
            at["desk a"] = at["desk b"] = simpy.Resource(env, 2)
        chance, stays = streams["routes"].random, []

        def visit(station: str, job: str = "") -> Iterator[Any]:
            with at[station].request() as turn:
                yield turn
                yield env.timeout(TIMES[job or station].sample(streams[job or station]))

        def patient(desk: str) -> Iterator[Any]:
            came = env.now
            yield from visit(desk)
            if self.edit != "remove":
                yield from visit("triage")
            if self.edit == "reroute" and chance() < 0.3:
                yield from visit("fast track")
            else:
                with at["bed"].request() as bed:
                    yield bed
                    yield from visit("doctor")
                if self.edit == "insert" and chance() < 0.4:
                    yield from visit("xray")
                if chance() < 0.3:
                    yield from visit("doctor", "review")
            stays.append(env.now - came)

        def arrive(desk: str) -> Iterator[Any]:
            for time in desim.inputs.Arrivals(GAPS[desk]).arrival_times(
                streams["gaps", desk], self.horizon
            ):
                yield env.timeout(time - env.now)
                env.process(patient(desk))

        for desk in GAPS:
            env.process(arrive(desk))
        env.run()
        return {"sojourn": np.mean(stays)}


def edited_networks(horizon: float) -> dict[str, QueueingNetwork]:
    """The clinic as a network, after each of the edits."""
    care = [
        Seize("bed"),
        "doctor",
        Release("bed"),
        Step("doctor", TIMES["review"], share=0.3),
    ]
    clinic = QueueingNetwork(
        stations={
            name: Station(TIMES.get(name), servers=n) for name, n in SERVERS.items()
        },
        arrivals=GAPS,
        routing={"desk a": "triage", "desk b": "triage", "triage": "care"},
        routes={"care": care},
        horizon=horizon,
    )
    return {
        "none": clinic,
        "replace": clinic.replace({"stations.desk a.servers": 2}),
        "insert": clinic.insert("xray", Station(TIMES["xray"]), after="bed", share=0.4),
        "pool": clinic.pool(["desk a", "desk b"], name="desks"),
        "reroute": clinic.reroute("triage", {"fast track": 0.3}),
        "remove": clinic.remove("triage"),
    }


@benchmark("Structural edits")
def by_hand(quick: bool) -> Iterator[Figure]:
    """A clinic of two desks, triage, a bed that is held during the doctor's visit, and a
    review. Each edit of its `QueueingNetwork` stands beside the same edit made by hand in
    its SimPy code: the mean sojourn, over 2,000 compiled runs and 25 runs of 3,300
    patients."""
    simulator, horizon = desim.Simulator(1), 2_000 if quick else 20_000
    for edit, network in edited_networks(horizon).items():
        ours = simulator.estimate(network, "sojourn", n=50 if quick else 2_000, seed=1)
        runs = 3 if quick else 25
        truth = simulator.estimate(
            Clinic(edit=edit, horizon=horizon), "sojourn", n=runs, seed=2
        )
        error = ours.value / truth.value - 1
        beside = f"by hand: {truth.value:.1f} ± {truth.half_width:.1f}"
        measured = f"{ours.value:.1f} ({error:+.1%})"
        yield Figure(f"edit: {edit}", measured, "within 3%", abs(error) < 0.03, beside)


def _line(stations: int, horizon: float) -> float:
    names = [f"s{i}" for i in range(stations)]
    steps = [Step(name, Exponential(mean=0.8), share=0.9) for name in names]
    network = QueueingNetwork(
        stations=dict.fromkeys(names, Station(turnaround=0.05)),
        arrivals={"line": Exponential(mean=1)},
        routes={"line": steps},
        horizon=horizon,
    )
    edited = network.insert("new", Station(0.5), after="s1").pool(
        names[2:4], name="both"
    )
    edited.as_graph()
    return float(desim.Simulator(1).sample(edited, 1, seed=1)["sojourn"][0])


@benchmark("The cost of a larger network", timed=True)
def growth(quick: bool) -> Iterator[Figure]:
    """Building a line of 150 stations with optional steps and turnarounds, making two
    edits, `as_graph()`, and one compiled run of 10,000 customers; then with ten times the
    stations, and ten times the horizon. Time is the best of three. Memory is the peak
    that Python and numpy allocate."""
    stations, horizon = (10, 100) if quick else (150, 10_000)
    _line(5, 10)
    costs = []
    for size in [
        (stations, horizon),
        (10 * stations, horizon),
        (stations, 10 * horizon),
    ]:
        work = functools.partial(_line, *size)
        seconds = min(cpu_timed(work)[1] for _ in range(3))
        tracemalloc.start()
        _line(*size)
        costs.append(np.array([seconds, tracemalloc.get_traced_memory()[1]]))
        tracemalloc.stop()
    yield Figure("the first", f"{costs[0][0]:.2f} s, {costs[0][1] / 1e6:.0f} MB")
    for what, cost in zip(("stations", "horizon"), costs[1:], strict=True):
        time, memory = cost / costs[0]
        measured = f"{time:.1f}x the time, {memory:.1f}x the memory"
        yield Figure(
            f"ten times the {what}", measured, "linear: ≤ 15x", max(time, memory) <= 15
        )
