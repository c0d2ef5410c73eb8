"""Replays in closed loop: their errors beside two baselines, and their speed."""

from __future__ import annotations

import bisect
import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.harness import Figure, Skip, benchmark, cpu_timed
from benchmarks.treatment import OUTPUTS, treatment_centre
from desim.models import QueueingNetwork
from desim.substitution.observations import network_run
from surrogate.standin.replay.itineraries import from_observations
from surrogate.standin.replay.run import replay

RECORDED, OVERLOAD, DESK = 0.7, 1.3, 0.7
LOADS = {0.3: 0.03, 0.7: 0.03, 0.8: 0.05, 0.9: 0.10}  # and the target for the mean
LINE = desim.Part(enter="inbox", leave="done")
Exits = Callable[[np.ndarray], np.ndarray]


class Works(desim.Model):
    """Plain SimPy for the stations of ``layout``, with a real desk after them."""

    layout: Any
    stores: bool = False
    desk: bool = True
    gap: float = 1.0
    customers: int = 5_000

    def route(self, env, rng, stations, specs):
        here = 0
        while here < len(stations):
            _, draw, edges = specs[here]
            with stations[here].request() as turn:
                yield turn
                yield env.timeout(draw())
            here = bisect.bisect(edges, rng.random()) if edges else here + 1

    def server(self, env, rng, here, stores, specs):
        _, draw, edges = specs[here]
        while True:
            item = yield stores[here].get()
            yield env.timeout(draw())
            to = bisect.bisect(edges, rng.random()) if edges else here + 1
            yield stores[to].put(item)

    def run(self, env, streams):
        rng, log = streams["part"], []
        specs = [
            (c, _sampler(rng, *service), edges) for c, service, edges in self.layout
        ]
        desk, paperwork = simpy.Resource(env), streams["desk"]
        stations = [] if self.stores else [simpy.Resource(env, c) for c, *_ in specs]
        inbox, done = simpy.Store(env), simpy.Store(env)
        stores = [inbox, *(simpy.Store(env) for _ in specs[1:] if self.stores), done]

        def customer(came):
            if not self.stores:
                yield from self.route(env, rng, stations, specs)
            left = env.now
            if not self.desk:
                return log.append((came, left, 0.0))
            with desk.request() as turn:
                yield turn
                log.append((came, left, env.now - left))
                yield env.timeout(paperwork.gamma(4, DESK * self.gap / 4))

        def arrive():
            gaps = streams["arrivals"]
            while True:
                yield env.timeout(gaps.exponential(self.gap))
                if self.stores:
                    inbox.put([env.now])
                else:
                    env.process(customer(env.now))

        def collect():
            while True:
                (came,) = yield done.get()
                if self.desk:
                    env.process(customer(came))
                else:
                    log.append((came, env.now, 0.0))

        for here, (servers, *_) in enumerate(specs if self.stores else ()):
            for _ in range(servers):
                env.process(self.server(env, rng, here, stores, specs))
        env.process(arrive())
        env.process(collect())
        env.run(until=self.customers * self.gap)
        return dict(zip(["came", "left", "wait"], np.array(log).T, strict=True))


def _sampler(rng, mean, cv):
    sigma = math.sqrt(math.log1p(cv**2))
    mu = math.log(mean) - sigma**2 / 2
    return lambda: rng.lognormal(mu, sigma)


# Servers, the mean and variation of a service, and shares for the next station.
_PLANT = [
    (1, (0.55, 0.5), {1: 0.6, 2: 0.4}),
    (2, (1.90, 1.0), {3: 1.0}),
    (3, (4.20, 0.7), {3: 1.0}),
    (1, (0.595, 0.8), {4: 1.0}),
    (2, (1.00, 0.4), {3: 0.15, 5: 0.85}),
    (4, (2.40, 1.2), {6: 0.7, 7: 0.3}),
    (1, (0.80, 0.3), {7: 1.0}),
    (1, (0.50, 0.6), {}),
]


def plant() -> tuple[Any, QueueingNetwork]:
    """Eight stations with branches and rework, as a layout and as a network."""
    layout = [
        (c, service, np.cumsum([to.get(i, 0) for i in range(8)]).tolist() if to else [])
        for c, service, to in _PLANT
    ]
    stations = {
        i: desim.models.Station(desim.Lognormal(mean=mean, sd=mean * cv), servers=c)
        for i, (c, (mean, cv), _) in enumerate(_PLANT)
    }
    routing = {i: to for i, (*_, to) in enumerate(_PLANT) if to}
    arrivals = {0: desim.Exponential(mean=1)}
    return layout, QueueingNetwork(
        stations=stations, arrivals=arrivals, routing=routing
    )


def at_load(network: QueueingNetwork, load: float, customers: int) -> QueueingNetwork:
    """The network with its arrivals scaled, for as long as that many take to come."""
    stretch = max(network.loads.values()) / load
    arrivals = {
        name: desim.Exponential(mean=gaps.mean * stretch)
        for name, gaps in network.arrivals.items()
    }
    return network.replace(arrivals=arrivals, horizon=customers * stretch, warm_up=0)


def summary(came, left, end, wait=None) -> np.ndarray:
    """The mean stay, its 0.9 quantile, the wait at a desk after it, and throughput."""
    stays = (left - came)[np.isfinite(left) & (came > 0.02 * end)]
    exits = np.sort(left[left <= end])
    if wait is None:  # Lindley's recursion
        work = np.random.default_rng(0).gamma(4, DESK * end / len(came) / 4, len(exits))
        walk = np.cumsum(np.append(0, work[:-1] - np.diff(exits)))
        wait = walk - np.minimum.accumulate(walk)
    late = np.count_nonzero(exits > end / 2) / (end / 2)
    return np.array([stays.mean(), np.quantile(stays, 0.9), wait.mean(), late])


def simulated(network: QueueingNetwork, seed: int) -> tuple[np.ndarray, np.ndarray]:
    table = network.customers(seed=seed)
    return table["entered"].to_numpy(), table["left"].to_numpy()


def replayed(plan: Any) -> Exits:
    rng = np.random.default_rng(0)
    return lambda came: replay(plan, came, came[-1], rng)


def baselines(network: QueueingNetwork, customers: int) -> list[Exits]:
    """Resampled stays, and the best single queue, from this network at load 0.7."""
    run = network_run(at_load(network, RECORDED, customers), desim.Streams(7), 1)
    stays = np.diff(run.times(), axis=0)[0]
    stays, rng = stays[np.isfinite(stays)], np.random.default_rng(0)
    short = [dataclasses.replace(run, passages=run.passages[:5000])]
    fits = []
    for servers in (1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45):
        if len(fits) < 4 and (served := from_observations.as_queue([run], servers)):
            plan = from_observations.plan_of(served)
            fits.append((from_observations.misfit_of(short, plan, 0), servers, plan))
    queue = min(fits)[2]
    return [lambda came: came + rng.choice(stays, len(came)), replayed(queue)]


def error_figures(errors: dict[float, list[np.ndarray]]) -> Iterator[Figure]:
    """``errors[load]`` holds, for each case, rows for the stand-in and the baselines."""
    wanted = [(0, "mean stay", load, target) for load, target in LOADS.items()]
    for column, what in [(1, "0.9 quantile of the stay"), (2, "wait downstream")]:
        wanted += [(column, what, load, 0.07) for load in (0.3, 0.7, 0.8)]
    for column, what, load, target in [*wanted, (3, "throughput", OVERLOAD, 0.03)]:
        table = np.abs(errors[load])[:, :, column]
        own, resampled, queue = table.mean(axis=0)
        yield Figure(
            f"error of the {what} at load {load}",
            f"{own:.1%} (worst {table[:, 0].max():.1%})",
            f"≤ {target:.0%}",
            bool(own <= target),
            f"resampling {resampled:.1%}; one queue {queue:.1%}",
        )


@benchmark("Stand-ins for unseen queueing networks")
def networks(quick: bool) -> Iterator[Figure]:
    """One stand-in is fitted to 10 random networks and attached to 6 others, of 5 to 12
    stations with several servers, branches and loops. It reads a network's itineraries
    from its graph, so this checks its queues and its sampling, not a generalisation.
    At each load it gets the arrivals of a compiled run of 120,000 customers (40,000
    at load 0.3 and under overload), and the errors, averaged over the networks, include the
    noise of both runs. The wait downstream is at a single server with load 0.7. The
    baselines have more to go on: 15,000 stays in the very network at load 0.7, which one
    resamples, and to which the other fits the best single multi-server queue.
    """
    count, size = (1, 8_000) if quick else (6, 120_000)
    rng = np.random.default_rng(1)
    every = [
        QueueingNetwork.random(rng, stations=(5, 12), load=(0.3, 0.9), horizon=2_000)
        for _ in range(10 + count)
    ]
    stand_in = surrogate.StandIn.fit(desim.record(every[:10], n=1, seed=1), seed=0)
    errors: dict[float, list[np.ndarray]] = {load: [] for load in [*LOADS, OVERLOAD]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", desim.DesimWarning)  # overload is meant
        for network in every[10:]:
            plan = stand_in._fitted.plan(network)
            rivals = [replayed(plan), *baselines(network, size // 8)]
            for load, found in errors.items():
                busy = at_load(network, load, size if 0.5 < load < 1 else size // 3)
                came, left = simulated(busy, 2)
                truth = summary(came, left, came[-1])
                made = [summary(came, exits(came), came[-1]) for exits in rivals]
                found.append(np.array(made) / truth - 1)
    yield from error_figures(errors)


@benchmark("Stand-ins for hand-written SimPy code")
def handwritten(quick: bool) -> Iterator[Figure]:
    """A plant of 8 stations with branches and rework is written in plain SimPy twice: as
    a generator that requests resources, and as server loops between stores. Each is
    recorded for 40,000 customers at load 0.7 only, swapped with `desim.substitute`,
    and run with a real desk downstream for 150,000 customers at each load (30,000 at
    load 0.3 and under overload). The truth is the same plant on the compiled engine,
    with 4 times as many. Errors are averaged over the two forms, and the baselines are
    those of the table above.
    """
    recorded, size = (2_000, 5_000) if quick else (40_000, 150_000)
    layout, network = plant()
    errors: dict[float, list[np.ndarray]] = {load: [] for load in [*LOADS, OVERLOAD]}
    rivals, swaps, seconds = baselines(network, min(recorded, 15_000)), [], 0.0
    for stores, part in [(False, Works.route), (True, LINE)]:
        model = Works(layout=layout, stores=stores, customers=recorded // 4)
        stand_in, spent = cpu_timed(lambda m=model, p=part: _fitted(m, p, 4))
        swaps.append(desim.substitute(model, part, stand_in))
        seconds = max(seconds, spent)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", desim.DesimWarning)  # unseen loads are meant
        for load, found in errors.items():
            customers = size if 0.5 < load < 1 else size // 5
            busy = at_load(network, load, customers)
            runs = [simulated(busy, seed) for seed in range(4)]
            truth = np.mean([summary(*run, busy.horizon) for run in runs], axis=0)
            came = runs[0][0]
            others = [summary(came, exits(came), came[-1]) for exits in rivals]
            for seed, fast in enumerate(swaps):
                fast = fast.replace(gap=busy.horizon / customers, customers=customers)
                log = fast.run(simpy.Environment(), desim.Streams(seed))
                own = summary(log["came"], log["left"], busy.horizon, log["wait"])
                found.append(np.array([own, *others]) / truth - 1)
    yield from error_figures(errors)
    what = "recording and fitting, the slower form, on one core"
    yield Figure(what, f"{seconds:.0f} s", "≤ 300 s", seconds <= 300)


def _fitted(model: desim.Model, part: Any, n: int) -> Any:
    return surrogate.StandIn.fit(
        desim.record(model, part, n=n, seed=1), method="replay", seed=0
    )


@benchmark("The speed of a substituted model", timed=True)
def speed(quick: bool) -> Iterator[Figure]:
    """The same SimPy model with 40 stations in line, of 1 to 3 servers at load 0.7. Its
    arrivals stay real, and it is timed with and without the real desk after the line.
    Processor time for a whole run of 2,000 customers is compared, the best of 3. The
    ceiling is the gain from a stand-in that only waits.
    """
    visits = 8 if quick else 40
    layout = [(1 + i % 3, (0.7 * (1 + i % 3), 0.8), []) for i in range(visits)]
    idle = surrogate.StandIn.delay(_Stay(), "stay", desim.Simulator(), n=100, seed=0)
    forms = [("a generator", False, Works.route), ("a line of stores", True, LINE)]
    for form, stores, part in forms:
        model = Works(layout=layout, stores=stores, customers=150 if quick else 600)
        stand_ins = _fitted(model, part, 1), idle
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", desim.DesimWarning)
            models = [model, *(desim.substitute(model, part, s) for s in stand_ins)]
            for desk in (False, True):
                real, fast, free = (
                    _best_time(
                        m.replace(customers=150 if quick else 2_000, desk=desk), quick
                    )
                    for m in models
                )
                yield Figure(
                    f"speed-up with {visits} visits as {form}{', and a real desk' * desk}",
                    f"{real / fast:.1f} times",
                    "≥ 10 times",
                    real / fast >= 10,
                    f"ceiling {real / free:.0f} times",
                )


class _Stay(desim.Model):
    def run(self, env, streams):
        return {"stay": streams["stay"].gamma(40, 2.5)}


def _best_time(model: desim.Model, quick: bool) -> float:
    def once() -> Any:
        return model.run(simpy.Environment(), desim.Streams(1))

    return min(cpu_timed(once)[1] for _ in range(1 if quick else 3))


@benchmark("A swap in treat-sim")
def treat_sim(quick: bool) -> Iterator[Figure]:
    """`NonTraumaPathway.execute` of treat-sim 3.0.0, unedited, is replaced after triage
    by a stand-in fitted to 60 runs. Both are then run 200 times on the same seeds. This
    tests fidelity only: the part has three visits, so there is no time to gain.
    """
    try:
        from treat_sim.model import NonTraumaPathway
    except ImportError:
        raise Skip("treat-sim is not installed") from None
    model = desim.wrap(treatment_centre)
    part = desim.Part(NonTraumaPathway.execute, after="triage")
    fast = desim.substitute(model, part, _fitted(model, part, 8 if quick else 60))
    simulator = desim.Simulator(workers=1)
    real, made = (
        simulator.sample(m, 10 if quick else 200, seed=2) for m in (model, fast)
    )
    missing = sum(int(np.isnan(made[name]).sum()) for name in real)
    yield Figure("outputs that are NaN, in all runs", str(missing), "0", missing == 0)
    for name in real:
        value, original = made[name].mean(), real[name].mean()
        error, judged = value / original - 1, name in OUTPUTS
        yield Figure(
            f"`{name}`",
            f"{value:.4g} ({error:+.1%})",
            "within 5%" if judged else "",
            bool(abs(error) <= 0.05) if judged else None,
            f"original {original:.4g}",
        )
