"""Queueing networks: speed beside the peers, and a surrogate across topologies."""

from __future__ import annotations

import functools
import json
import subprocess
import sys
import time
from collections.abc import Iterator

import numpy as np

import desim
from benchmarks.harness import ROOT, Figure, benchmark, best_seconds, cpu_timed
from benchmarks.peers.queueing import GRIDS, Grid, in_ciw, in_desim, in_simpy
from desim.models import QueueingNetwork
from desim.models.queueing.theory import approximation

FIRST_ANSWER = """
import resource, sys, time
began = time.perf_counter()
import desim
from desim.models import QueueingNetwork, Station
model = QueueingNetwork(
    stations={"a": Station(service=desim.Exponential(mean=0.8))},
    arrivals={"a": desim.Exponential(mean=1)},
    horizon=float(sys.argv[1]),
)
desim.Simulator(engine=sys.argv[2]).estimate(model, "sojourn", n=int(sys.argv[3]), seed=1)
seconds = time.perf_counter() - began
try:  # on Linux, ru_maxrss starts from the parent's peak
    peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(seconds, peak)
"""


@benchmark("Queueing engine: speed", timed=True, needs=["ciw", "cimba"])
def speed(quick: bool) -> Iterator[Figure]:
    """Station visits in a processor second, on one core, in one replication.

    Every station has one server, exponential service and a load of 0.8. The largest
    network has ten layers of five, with random routes between them. desim runs through
    `Simulator` and gathers all its outputs; the SimPy and cimba models only count
    visits. Each figure is the best of three runs, with compilation left out.
    """
    size, repeats = (0.2, 1) if quick else (1, 3)
    cimba = _cimba_speeds(1e6 * size, repeats)
    for name, grid in GRIDS.items():
        horizon = size / grid.size
        model = in_desim(grid, 1e7 * horizon)
        ours = _best_speed(functools.partial(_visits, model), max(repeats, 2))
        peers = {"SimPy": (functools.partial(in_simpy, grid, 5e4 * horizon), 100)}
        peers["Ciw"] = in_ciw(grid, 1e4 * horizon), 300
        speeds = {
            p: (_best_speed(run, repeats), goal) for p, (run, goal) in peers.items()
        }
        speeds["cimba"] = cimba[name], 3
        for peer, (theirs, goal) in speeds.items():
            yield Figure(
                f"{name}, over {peer}",
                f"{ours / theirs:,.1f} times ({ours / 1e6:.1f} M)",
                f"≥ {goal} times",
                ours / theirs >= goal,
                f"{peer}: {theirs / 1e6:.3g} M",
            )


@benchmark("Queueing engine: cores, memory and start", timed=True)
def resources(quick: bool) -> Iterator[Figure]:
    """Two cores are timed on 200 runs of the 10-station line, as the best of three.

    Memory is the peak of a fresh process that runs M/M/1. The start is the best of
    three fresh processes with the compilation cached, from `import desim` to an
    estimate from 100 runs of 1,000 customers.
    """
    model = in_desim(GRIDS["10-station line"], 3e3 if quick else 4e4)
    _visits(model)
    one, two = (
        best_seconds(functools.partial(desim.Simulator(workers=w).sample, model, 200))
        for w in (1, 2)
    )
    gain = one / two
    yield Figure("Two cores over one", f"{gain:.2f} times", "≥ 1.7 times", gain >= 1.7)
    for engine, horizon in [("auto", 3e6)] + [("simpy", 1e4)] * (not quick):
        short, long = (_fresh_process(horizon * k, engine, 1)[1] for k in (1, 10))
        yield Figure(
            f'Memory at a horizon of {10 * horizon:,.0f} over a tenth, engine="{engine}"',
            f"{long / short:.3f} times",
            "flat",
            long / short < 1.02,
        )
    start = min(_fresh_process(1e3, "auto", 100)[0] for _ in range(1 if quick else 3))
    yield Figure(
        "From import to the first answer", f"{start:.2f} s", "< 2 s", start < 2
    )


@benchmark("One surrogate for many queueing networks")
def topologies(quick: bool) -> Iterator[Figure]:
    """A GGMM learns the mean sojourn from 1,500 random networks, with 8 runs each.

    They have 3 to 10 stations of 1 to 4 servers, with splits and loops. Each station's
    load is drawn from 0.4 to 0.85. Service is lognormal, gamma, uniform, triangular or
    constant, and arrivals have gamma gaps with sd from 0.5 to 1.5 times their mean. The
    test is on 150 networks whose routes differ from all of those, each simulated for a
    million customers. Errors are mean absolute relative errors. Allen-Cunneen gets its
    arrival variabilities from Whitt's linear equations.
    """
    import surrogate

    trained, tested, runs = (150, 20, 80) if quick else (1_500, 150, 200)
    rng, simulator = np.random.default_rng(0), desim.Simulator(workers=1)
    models = [busy_network(rng) for _ in range(trained)]
    seen, unseen = set(map(_topology, models)), []
    while len(unseen) < tested:
        if _topology(model := busy_network(rng)) not in seen:
            unseen.append(model)
    samples = simulator.sample(models, 4 if quick else 8, seed=1, common=False)
    began = time.process_time()
    net = surrogate.GGMM.fit(
        samples, outputs=["sojourn"], seed=0, epochs=20 if quick else None
    )
    seconds = time.process_time() - began
    truth = simulator.estimate(unseen, "sojourn", n=runs, seed=2, common=False)
    ours = np.abs(net.estimate(unseen, "sojourn").value / truth.value - 1)
    theirs = np.abs(np.array(list(map(allen_cunneen, unseen))) / truth.value - 1)
    busiest = np.array([max(model.loads.values()) for model in unseen])
    for name, rows in (("all", busiest > 0), ("busiest above 0.8", busiest > 0.8)):
        error, rival = ours[rows].mean(), theirs[rows].mean()
        yield Figure(
            f"Error on unseen topologies, {name}",
            f"{error:.2%} (worst of {rows.sum()}: {ours[rows].max():.1%})",
            "≤ 3%, and below Allen-Cunneen",
            bool(error <= 0.03 and error < rival),
            f"Allen-Cunneen: {rival:.2%} (worst {theirs[rows].max():.1%})",
        )
    scales = np.array([model.as_graph().scales["sojourn"] for model in unseen])
    unaided = np.abs(scales / truth.value - 1).mean()
    yield Figure("Error of the graph's own scale, with no learning", f"{unaided:.2%}")
    noise = (truth.half_width / 1.96 / truth.value).mean()
    yield Figure("Standard error of the test labels", f"{noise:.2%}")
    yield Figure("Training, in processor time", f"{seconds:.0f} s")


def busy_network(rng: np.random.Generator) -> QueueingNetwork:
    """A random network with every station busy and no Poisson arrivals."""
    model = QueueingNetwork.random(rng, horizon=6_000)
    changes = {}
    for name, load in model.loads.items():
        service, factor = model.stations[name].service, rng.uniform(0.4, 0.85) / load
        for field, value in vars(service).items():
            changes[f"stations.{name}.service.{field}"] = value * factor
    for name, gaps in model.arrivals.items():
        spread = rng.uniform(0.5, 1.5)
        changes[f"arrivals.{name}"] = desim.Gamma(mean=gaps.mean, sd=spread * gaps.mean)
    return model.replace(changes)


def allen_cunneen(model: QueueingNetwork) -> float:
    """The mean sojourn by the textbook decomposition."""
    stations = approximation.pooled(model._plan, model._flows)
    variability = approximation.textbook_variability(stations)
    waits = approximation.steady_waits(stations, variability)
    return float(approximation.sojourn(stations, waits).sum())


def _topology(model: QueueingNetwork) -> frozenset[tuple[str, str]]:
    routes = {(a, b) for a, shares in model.routing.items() for b in shares}
    return frozenset(routes | {("", name) for name in model.arrivals})


def _visits(model: QueueingNetwork) -> float:
    samples = desim.Simulator(workers=1).sample(model, 1, seed=1)
    return sum(samples[f"{name}.served"][0] for name in model.stations)


def _best_speed(run: functools.partial[float], repeats: int) -> float:
    return max(np.divide(*cpu_timed(run)) for _ in range(repeats))


def _cimba_speeds(visits: float, repeats: int) -> dict[str, float]:
    def request(grid: Grid) -> str:
        onward = [list(grid.onward(i)) for i in range(grid.size)]
        return json.dumps([grid.width, onward, grid.means, visits / grid.size]) + "\n"

    lines = "".join(request(grid) * repeats for grid in GRIDS.values())
    speeds = np.array(_python("-m", "benchmarks.peers.queueing_cimba", text=lines))
    return dict(zip(GRIDS, speeds.reshape(-1, repeats).max(axis=1), strict=True))


def _fresh_process(horizon: float, engine: str, n: int) -> list[float]:
    return _python("-c", FIRST_ANSWER, str(horizon), engine, str(n))


def _python(*arguments: str, text: str = "") -> list[float]:
    command = [sys.executable, *arguments]
    output = subprocess.check_output(command, input=text, text=True, cwd=ROOT)
    return list(map(float, output.split()))
