"""The D-GGMM as a process in closed loop: its errors, its speed, and real input."""

from __future__ import annotations

import collections
import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import simpy

import desim
import surrogate
from benchmarks.cases.plant_copy import exits
from benchmarks.cases.plants import BURSTY, Plant, Shop, gaps, long_line, random_plant
from benchmarks.cases.treatment import OUTPUTS, treatment_centre
from benchmarks.harness import Figure, benchmark, cpu_timed, public_data
from desim.substitution.protocol import Coverage, Prepared
from surrogate.standin.fidelity.standalone import send_through
from surrogate.standin.generative import fitting, training
from surrogate.standin.generative.structure import Structure

# The load, the burstiness of the arrivals, and the jobs that are simulated in all.
CASES = [
    (0.3, 1.0, 20_000),
    (0.6, 1.0, 40_000),
    (0.8, 1.0, 200_000),
    (0.3, 0.25, 50_000),
    (0.8, 0.25, 300_000),
    (0.3, BURSTY, 20_000),
    (0.8, BURSTY, 600_000),
    (0.9, 1.0, 500_000),
]
UNSEEN = {0.3: 10_000, 0.6: 20_000, 0.8: 80_000, 0.9: 150_000}  # jobs at each load
RUNS = 10


class RateByOccupancy:
    """The baseline: one server whose rate is the recorded one at each occupancy."""

    def __init__(self, passages: desim.Passages) -> None:
        departures, time = np.zeros((2, 100_000))
        for _, run in passages.to_frame().groupby("run"):
            times = np.concatenate([run["entered"], run["left"].dropna()])
            order = np.argsort(times, kind="stable")
            steps = np.where(order < len(run), 1, -1)
            counts = np.cumsum(steps)[:-1]
            np.add.at(time, counts, np.diff(times[order]))
            np.add.at(departures, counts, steps[1:] < 0)
        common = departures >= min(500, departures.max())
        top = np.flatnonzero(common).max()  # higher ones share a rate
        departures[top], time[top] = departures[top:].sum(), time[top:].sum()
        self.rates = (departures[: top + 1] / time[: top + 1]).tolist()

    def coverage(self, part: Any, features: Any) -> Coverage:
        return Coverage()

    def prepare(self, model: Any, *_: Any, afresh: bool = False) -> Prepared:
        return Prepared(functools.partial(_Server, self.rates))


class _Server:
    def __init__(self, rates: list[float], env: Any, streams: Any) -> None:
        self.rates, self.env, self.rng = rates, env, streams["baseline"]
        self.entries, self.outside = 0, list[str]()
        self.inside, self.timer = collections.deque[Any](), None

    def visit(self, arguments: Any) -> Any:
        self.entries += 1
        self.inside.append(left := self.env.event())
        self._draw()
        yield left

    def _draw(self) -> None:
        rate = self.rates[min(len(self.inside), len(self.rates) - 1)]
        self.timer = self.env.timeout(self.rng.exponential(1 / rate))
        self.timer.callbacks.append(self._leave)

    def _leave(self, timer: Any) -> None:
        if timer is self.timer:
            self.inside.popleft().succeed()
            if self.inside:
                self._draw()


def recorded(models: Any, n: int) -> desim.Passages:
    return desim.record(models, Plant.cell, n=n, seed=1, spells=True)


def trained(passages: desim.Passages, quick: bool) -> tuple[Any, float]:
    with warnings.catch_warnings(action="ignore" if quick else "default"):
        options = {"epochs": 2} if quick else {}
        return cpu_timed(lambda: surrogate.DGGMM.fit(passages, seed=0, **options))


def sampled(model: desim.Model, n: int = RUNS, seed: int = 2) -> Any:
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return desim.Simulator(workers=1).sample(model, n, seed=seed)


def _error(made: Any, real: Any) -> tuple[float, str]:
    """The relative error of paired runs, and that as text with its standard error."""
    error, noise = np.mean(made - real), np.std(made - real, ddof=1) / len(real) ** 0.5
    share = float(error / np.mean(real))
    return abs(share), f"{share:+.1%} ± {noise / np.mean(real):.1%}"


def _swapped(model: Any, stand_in: Any, change: dict[str, Any]) -> Any:
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        return desim.substitute(
            model, Plant.cell, stand_in, tolerance=math.inf
        ).replace(change)


@benchmark("A D-GGMM process on the structure that it learned")
def trained_structure(quick: bool) -> Iterator[Figure]:
    """`benchmarks/cases/plants.py` is hand-written SimPy. Its cell has 12 visits to 6 tools,
    with re-entry, pre-emptive breakdowns, a batch oven and a parallel branch, and a real
    packer follows it. 24 runs are recorded with `spells=True`. The original and the
    swapped model then run 10 times on the same arrivals, 20,000 to 600,000 jobs in all;
    ± is the standard error. The variance of the gaps is 0.25 (smooth) or 4 (bursty)
    times their squared mean. Overload is 3,000 jobs at load 1.2. The baseline is one
    server with the recorded rate of departures at each occupancy.
    """
    size = 50 if quick else 1
    passages = recorded(Plant(jobs=10_000 // size), 24)
    process, seconds = trained(passages, quick)
    what = f"training on {len(passages):,} passages, one core"
    yield Figure(what, f"{seconds:.0f} s", "≤ 300 s", seconds <= 300)
    small = Plant(jobs=300)
    swaps = [_swapped(small, each, {}) for each in (process, RateByOccupancy(passages))]

    def runs(**change: Any) -> list[Any]:
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            return [sampled(model.replace(change)) for model in (*swaps, small)]

    totals = np.zeros(2)
    for load, burstiness, jobs in CASES:
        made, plain, real = runs(
            load=load, burstiness=burstiness, jobs=max(jobs // RUNS // size, 300)
        )
        kind = {0.25: ", smooth", BURSTY: ", bursty"}.get(burstiness, "")
        targets = (
            {"stay": 0.08} if load > 0.8 else {"stay": 0.03, "tail": 0.06, "wait": 0.06}
        )
        names = {"stay": "mean stay", "tail": "0.9 quantile", "wait": "wait downstream"}
        for output, target in targets.items():
            (error, text), (other, beside) = (
                _error(each[output], real[output]) for each in (made, plain)
            )
            totals += np.array([error, other]) * (output == "stay") / len(CASES)
            what = f"{names[output]}, load {load}{kind}"
            yield Figure(
                what, text, f"≤ {target:.0%}", error <= target, f"baseline {beside}"
            )
    closed = {f"at most {cap} inside": {"cap": cap} for cap in (3, 10, 30)}
    for name, change in ({"overload": {"load": 1.2}} | closed).items():
        made, plain, real = (
            s["throughput"] for s in runs(**change, jobs=300 if quick else 3000)
        )
        error, text = _error(made, real)
        beside = f"baseline {_error(plain, real)[1]}"
        yield Figure(f"throughput, {name}", text, "≤ 4%", error <= 0.04, beside)
    yield Figure(
        "mean error of the mean stay",
        f"{totals[0]:.1%}",
        "≤ half the baseline's",
        bool(totals[0] <= totals[1] / 2),
        f"baseline {totals[1]:.1%}",
    )


def without_graph(passages: desim.Passages, quick: bool) -> Any:
    """The same training, with every design given one and the same graph to embed."""

    def train(windows: Any, structures: list[Structure], *rest: Any) -> Any:
        return real(windows, structures[:1] * len(structures), *rest)

    real = training.train
    with (
        mock.patch.object(training, "train", train),
        mock.patch.object(fitting, "check_fit", lambda *_: []),
    ):
        return trained(passages, quick)[0]


def _arrivals(plant: Plant, seed: int) -> np.ndarray:
    """Those of ``sampled(plant, 1, seed)``."""
    stream = gaps(desim.Streams(seed)["arrivals"], plant.burstiness)
    return np.cumsum(np.fromiter(stream, float, plant.jobs)) / plant.load


def _mean_stay(entered: np.ndarray, left: np.ndarray) -> float:
    return float(np.mean((left - entered)[left > entered[-1] / 10]))


def _true_stay(plant: Plant, seed: int, runs: int = 8) -> float:
    """What ``sampled(plant, 1, seed)`` estimates, given its arrivals."""
    entered = _arrivals(plant, seed)
    left = np.array([exits(plant, entered, 8 * seed + run) for run in range(runs)])
    return _mean_stay(entered, left)


def _network_stay(process: Any, design: Any, plant: Plant, seed: int) -> float:
    """The mean stay that a network alone gives, with no calibration."""
    design, entered = dataclasses.replace(design, speeds={}), _arrivals(plant, seed)
    start = functools.partial(process._fitted.new_run, design=design)
    rng, traits = np.random.default_rng(seed), [{}] * len(entered)
    return _mean_stay(
        entered, send_through(start, entered, traits, entered[-1], rng)[0]
    )


def _unseen_errors(
    process: Any, blind: Any, fast: Any, plant: Plant, jobs: int, seed: int
) -> list[float]:
    """Errors in a long run: in use, of the network alone, and with no embedding.

    Then whether the interval for runs of the plant's own length holds their true mean,
    and its relative half-width.
    """
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        fast = fast.replace(load=plant.load, jobs=plant.jobs)
        found = desim.Simulator(workers=1).estimate(fast, "stay", n=RUNS, seed=seed)
    true = np.mean([_true_stay(plant, 100 * seed + run, 1) for run in range(100)])
    design, long = process._fitted.design(plant, None, None), plant.replace(jobs=jobs)
    plain = dataclasses.replace(design, embedded=blind._fitted.weights["embedded"][0])
    in_use = _swapped(plant.replace(jobs=100), _Fixed(process, design), {"jobs": jobs})
    stays = [
        sampled(in_use, 1, seed)["stay"][0],
        _network_stay(process, design, long, seed),
        _network_stay(blind, plain, long, seed),
    ]
    errors = np.abs(np.array(stays) / _true_stay(long, seed) - 1)
    return [*errors, found.low <= true <= found.high, found.half_width / true]


@benchmark("A D-GGMM process on structures that it has not seen")
def unseen_structures(quick: bool) -> Iterator[Figure]:
    """200 random cells of 3 to 10 tools, each with re-entry, breakdowns, a batch step and
    a parallel branch, are recorded once with `spells=True`. The process is then swapped
    into 20 others, for 10,000 to 150,000 jobs at each load. As always, a pilot of about
    5,000 jobs gives each design's graph and calibrates its speed; the network alone stands
    beside that. That many jobs leave noise of about 1.5% at load 0.8 and 4% at 0.9 in each
    error. The truth is 8 runs on the same arrivals of a numba copy of the cell, which the
    first row checks against SimPy. The network without its embedding keeps the two time
    scales that the graph gives. Intervals are from 10 runs of 2,000 jobs.
    """
    rng, size = np.random.default_rng(0), 30 if quick else 1
    plants = [
        random_plant(rng, jobs=2_500 // size * 4**quick) for _ in range(200 // size)
    ]
    rng = np.random.default_rng(2)
    others = [random_plant(rng, jobs=300) for _ in range(2 if quick else 20)]
    checked = [plant.replace(jobs=6_000 // size, load=0.6) for plant in others]
    ratios = [
        sampled(p, 1, s)["stay"][0] / _true_stay(p, s) for s, p in enumerate(checked)
    ]
    yield Figure(
        "SimPy against the numba copy",
        _error(np.array(ratios), np.ones(len(ratios)))[1],
    )
    passages = recorded(plants, 1)
    process, seconds = trained(passages, quick)
    what = f"training on {len(passages):,} passages, one core"
    yield Figure(what, f"{seconds:.0f} s", "≤ 300 s", seconds <= 300)
    blind, rows, seconds = without_graph(passages, quick), [], []
    for seed, plant in enumerate(others):
        fast, spent = cpu_timed(functools.partial(_swapped, plant, process, {}))
        seconds.append(spent)
        for load, jobs in UNSEEN.items():
            own = plant.replace(load=load, jobs=200 if quick else 2_000)
            rows.append(_unseen_errors(process, blind, fast, own, jobs // size, seed))
    used, alone, blinded, covered, width = np.reshape(rows, (-1, len(UNSEEN), 5)).T
    for row, load in enumerate(UNSEEN):
        target = 0.12 if load > 0.8 else 0.05
        yield Figure(
            f"mean stay at load {load}: mean error",
            f"{used[row].mean():.1%} (worst {used[row].max():.1%})",
            f"≤ {target:.0%}",
            bool(used[row].mean() <= target),
            f"network alone {alone[row].mean():.1%} (worst {alone[row].max():.1%}); "
            f"no embedding {blinded[row].mean():.1%}",
        )
    ratio = blinded.mean() / alone.mean()
    yield Figure(
        "error of the network alone, without its embedding",
        f"{ratio:.1f} times",
        "≥ 2 times",
        bool(ratio >= 2),
    )
    yield Figure(
        "95% intervals that hold the original's mean stay",
        f"{covered.sum():.0f} of {covered.size}",
        "≥ 93%",
        bool(covered.mean() >= 0.93),
        "median half-width " + ", ".join(f"{w:.0%}" for w in np.median(width, axis=1)),
    )
    yield Figure("`substitute`, with its pilots", f"{np.median(seconds):.1f} s")


class _Fixed(RateByOccupancy):
    """A process with one design's embedding, so that a longer run needs no new pilot."""

    def __init__(self, process: Any, design: Any) -> None:
        self.start = functools.partial(process._fitted.start, design, "cell")

    def prepare(self, model: Any, part: Any, features: Any, **_: Any) -> Prepared:
        return Prepared(self.start)


class _Bare(desim.Model):
    """Arrivals at a cell and nothing else. With no cell, each job waits once."""

    plant: Plant
    with_cell: bool = True

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, float]:
        shop = Shop(env, streams, self.plant.tools)

        def wait() -> Any:
            yield env.timeout(1)

        def arrive() -> Any:
            for _, gap in zip(
                range(self.plant.jobs), gaps(streams["in"], 1), strict=False
            ):
                yield env.timeout(gap / self.plant.load)
                env.process(self.plant.cell(env, shop) if self.with_cell else wait())

        env.run(env.process(arrive()))
        return {"end": env.now}


@benchmark("The speed of a D-GGMM process", timed=True)
def speed(quick: bool) -> Iterator[Figure]:
    """Poisson arrivals at load 0.7 enter a re-entrant line with one failing tool, and
    nothing follows it. The time is the whole model's processor time for each job, the best
    of three runs. It includes the source and each job's own SimPy process, whose cost
    alone stands beside it.
    """
    for visits, target in ((15, None), (60, 15), (300, 60)):
        jobs = (300 if quick else 3_000) + 4 * visits
        model = _Bare(plant=long_line(visits, jobs=jobs))
        passages = desim.record(model, Plant.cell, n=1, seed=1)
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            process = surrogate.DGGMM.fit(passages, seed=0)
            fast = desim.substitute(model, Plant.cell, process)
            real, made, bare = (
                min(cpu_timed(functools.partial(_run, m))[1] for _ in range(3))
                / jobs
                * 1e6
                for m in (model, fast, model.replace(with_cell=False))
            )
        beside = f"source alone {bare:.1f} µs"
        yield Figure(
            f"{visits} visits: a job", f"{made:.1f} µs", "≤ 30 µs", made <= 30, beside
        )
        yield Figure(
            f"{visits} visits: speed-up",
            f"{real / made:.0f} times",
            f"≥ {target} times" if target else "",
            real / made >= target if target else None,
            f"SimPy {real:,.0f} µs",
        )


def _run(model: desim.Model) -> Any:
    return model.run(simpy.Environment(), desim.Streams(1))


@benchmark("A D-GGMM process in treat-sim", needs=["treat_sim"])
def treat_sim(quick: bool) -> Iterator[Figure]:
    """`NonTraumaPathway.execute` of treat-sim 3.0.0, unedited, is replaced after triage by
    a D-GGMM fitted to 200 runs. Both models then run 200 times on other seeds; ± is the
    standard error. The part has three visits, so this tests fidelity and not speed.
    """
    from treat_sim.model import NonTraumaPathway

    model, n = desim.wrap(treatment_centre), 10 if quick else 200
    part = desim.Part(NonTraumaPathway.execute, after="triage")
    process, _ = trained(desim.record(model, part, n=n, seed=1), quick)
    real, made = sampled(model, n), sampled(desim.substitute(model, part, process), n)
    for name in real:
        error, text = _error(made[name], real[name])
        verdict = ("within 5%", error <= 0.05) if name in OUTPUTS else ("", None)
        yield Figure(f"`{name}`", text, *verdict, f"original {real[name].mean():.4g}")


class _Ward(desim.Model):
    """Patients come at the log's own times, pass through a stand-in, and are billed."""

    process: Any
    entered: Any

    def run(self, env: simpy.Environment, streams: desim.Streams) -> dict[str, Any]:
        # The replay beside it would refuse its own crowds, and its error is wanted too.
        strict, clerk = self.process.method == "dggmm", simpy.Resource(env)
        visit = self.process.attach(env, streams, strict=strict)
        stays = np.zeros(len(self.entered))

        def patient(number: int, time: float) -> Any:
            yield env.timeout(time)
            yield from visit()
            stays[number] = env.now - time
            with clerk.request() as turn:
                yield turn
                yield env.timeout(1)

        for number, time in enumerate(self.entered):
            env.process(patient(number, time))
        env.run()
        return {"stays": stays}


@benchmark("A D-GGMM process from a hospital's log")
def patients_log(quick: bool) -> Iterator[Figure]:
    """Of each of the 500 patients in `patients-log.csv` (Gert Janssenswillen, eventdataR),
    only the first start and the check-out are kept. A process is fitted to the first 350
    as the log stood when the next came. It then gets all 500 arrivals inside a SimPy
    model, 100 times. ± is the standard deviation between those runs, which is what one
    log can differ by. Beside it is the replay, fitted to the same passages.
    """
    log = pd.read_csv(public_data("patients-log.csv"), parse_dates=["time"])
    log["hours"] = (log["time"] - log["time"].min()) / pd.Timedelta(hours=1)
    out = log[log["handling"] == "Check-out"].groupby("patient")["hours"].max()
    table = pd.DataFrame(
        {"entered": log.groupby("patient")["hours"].min(), "left": out}
    )
    table = table.sort_values("entered")
    now, stays = (
        table["entered"].iloc[350],
        (table["left"] - table["entered"]).to_numpy(),
    )
    known = table[table["entered"] < now]
    known = known.assign(left=known["left"].where(known["left"] <= now))
    passages, found = desim.Passages.from_frame(known, end=now), []
    for method in ("dggmm", "replay"):
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            process = surrogate.StandIn.fit(passages, method=method, seed=0)
        ward = _Ward(process=process, entered=table["entered"].to_numpy())
        found.append(sampled(ward, 5 if quick else 100)["stays"])
    measures = {
        "mean stay": np.mean,
        "0.9 quantile": functools.partial(np.quantile, q=0.9),
    }
    for who, first, last in (
        ("the first 350", 0, 350),
        ("the last 150", 350, math.inf),
    ):
        rows = [i for i in np.flatnonzero(~np.isnan(stays)) if first <= i < last]
        for name, measure in measures.items():
            ratios = [
                measure(made[:, rows], axis=1) / measure(stays[rows]) for made in found
            ]
            own, other = (f"{r.mean() - 1:+.1%} ± {r.std():.1%}" for r in ratios)
            yield Figure(f"{name} of {who}", own, beside=f"replay {other}")
