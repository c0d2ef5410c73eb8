"""Replays in closed loop: their errors, and their gain by the size of the part."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import simpy

import desim
import surrogate
from benchmarks.cases.treatment import OUTPUTS, treatment_centre
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim.models import QueueingNetwork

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


def resampled(network: QueueingNetwork, customers: int) -> Exits:
    """The usual shortcut: a delay that is drawn from the stays at load 0.7."""
    came, left = simulated(at_load(network, RECORDED, customers), 7)
    stays, rng = (left - came)[np.isfinite(left)], np.random.default_rng(0)
    return lambda came: came + rng.choice(stays, len(came))


def error_figures(errors: dict[float, list[np.ndarray]]) -> Iterator[Figure]:
    """``errors[load]`` holds, for each case, rows for the stand-in and the baseline."""
    wanted = [(0, "mean stay", load, target) for load, target in LOADS.items()]
    for column, what in [(1, "0.9 quantile of the stay"), (2, "wait downstream")]:
        wanted += [(column, what, load, 0.07) for load in (0.3, 0.7, 0.8)]
    for column, what, load, target in [*wanted, (3, "throughput", OVERLOAD, 0.03)]:
        table = np.abs(errors[load])[:, :, column]
        own, baseline = table.mean(axis=0)
        yield Figure(
            f"error of the {what} at load {load}",
            f"{own:.1%} (worst {table[:, 0].max():.1%})",
            f"≤ {target:.0%}",
            bool(own <= target),
            f"resampling {baseline:.1%}",
        )


@benchmark("A replay of hand-written SimPy code")
def handwritten(quick: bool) -> Iterator[Figure]:
    """A plant of 8 stations with branches and rework is written in plain SimPy twice: as
    a generator that requests resources, and as server loops between stores. Each is
    recorded for 40,000 customers at load 0.7 only, swapped with `desim.substitute`,
    and run with a real desk downstream for 150,000 customers at each load (30,000 at
    load 0.3 and under overload). The truth is the same plant on the compiled engine,
    with 4 times as many. Errors are averaged over the two forms. Beside them is the usual
    shortcut, a delay that is resampled from 15,000 stays at load 0.7.
    """
    recorded, size = (2_000, 5_000) if quick else (40_000, 150_000)
    layout, network = plant()
    errors: dict[float, list[np.ndarray]] = {load: [] for load in [*LOADS, OVERLOAD]}
    rival, swaps, seconds = resampled(network, min(recorded, 15_000)), [], 0.0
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
            other = summary(came, rival(came), came[-1])
            for seed, fast in enumerate(swaps):
                fast = fast.replace(gap=busy.horizon / customers, customers=customers)
                log = fast.run(simpy.Environment(), desim.Streams(seed))
                own = summary(log["came"], log["left"], busy.horizon, log["wait"])
                found.append(np.array([own, other]) / truth - 1)
    yield from error_figures(errors)
    what = "recording and fitting, the slower form, on one core"
    yield Figure(what, f"{seconds:.0f} s", "≤ 300 s", seconds <= 300)


def _fitted(model: desim.Model, part: Any, n: int) -> Any:
    return surrogate.StandIn.fit(
        desim.record(model, part, n=n, seed=1), method="replay", seed=0
    )


@benchmark("The gain of a swap, by the size of the part", timed=True)
def speed(quick: bool) -> Iterator[Figure]:
    """The part is a line of stations with 1 to 3 servers at load 0.7, written as a
    generator or as server loops between stores, and a replay takes its place. The
    arrivals before it and a desk after it stay real. Processor time for a whole run of
    2,000 customers is compared, the best of 3. The ceiling is the gain from a stand-in
    that only waits.
    """
    idle = surrogate.StandIn.delay(_Stay(), "stay", desim.Simulator(), n=100, seed=0)
    cases = [(1, False), (3, False), (10, False), (40, False), (40, True)]
    for visits, stores in cases[:-1] if quick else cases:
        layout = [(1 + i % 3, (0.7 * (1 + i % 3), 0.8), []) for i in range(visits)]
        model = Works(layout=layout, stores=stores, customers=600)
        part = LINE if stores else Works.route
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            stand_ins = _fitted(model, part, 1), idle
            models = [model, *(desim.substitute(model, part, s) for s in stand_ins)]
            real, fast, free = (_best_time(m.replace(customers=2_000)) for m in models)
        yield Figure(
            f"{visits} visit{'s' * (visits > 1)}{', between stores' * stores}",
            f"{real / fast:.1f} times",
            "≥ 10 times" if visits == 40 else "",
            real / fast >= 10 if visits == 40 else None,
            f"ceiling {real / free:.1f} times",
        )


class _Stay(desim.Model):
    def run(self, env, streams):
        return {"stay": streams["stay"].gamma(40, 2.5)}


def _best_time(model: desim.Model) -> float:
    def once() -> Any:
        return model.run(simpy.Environment(), desim.Streams(1))

    return min(cpu_timed(once)[1] for _ in range(3))


@benchmark("A replay in treat-sim", needs=["treat_sim"])
def treat_sim(quick: bool) -> Iterator[Figure]:
    """`NonTraumaPathway.execute` of treat-sim 3.0.0, unedited, is replaced after triage
    by a stand-in fitted to 60 runs. Both are then run 200 times on the same seeds. The
    part has three visits, and writes a result at each. Times are processor times.
    """
    from treat_sim.model import NonTraumaPathway

    model = desim.wrap(treatment_centre)
    part = desim.Part(NonTraumaPathway.execute, after="triage")
    fast, spent = cpu_timed(
        lambda: desim.substitute(model, part, _fitted(model, part, 8 if quick else 60))
    )
    simulator, n = desim.Simulator(workers=1), 10 if quick else 200
    (real, before), (made, after) = (
        cpu_timed(lambda m=m: simulator.sample(m, n, seed=2)) for m in (model, fast)
    )
    yield Figure(
        "speed-up",
        f"{before / after:.2f} times ({1e3 * after / n:.0f} ms a run)",
        beside=f"original {1e3 * before / n:.0f} ms",
    )
    yield Figure("recording, fitting and checking", f"{spent:.0f} s")
    errors = {name: made[name].mean() / real[name].mean() - 1 for name in real}
    for name in OUTPUTS:
        error = errors.pop(name)
        yield Figure(
            f"`{name}`", f"{error:+.1%}", "within 5%", bool(abs(error) <= 0.05)
        )
    worst = np.max(np.abs([*errors.values()]))
    yield Figure(f"the worst of the other {len(errors)} outputs", f"{worst:.1%}")
