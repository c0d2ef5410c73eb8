"""``desim.extract``: its error at capacities that were not traced, its speed and its cost."""

from __future__ import annotations

import collections
import contextlib
import csv
import functools
import itertools
import json
import math
import os
import random
import signal
import tracemalloc
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import simpy
from scipy import stats

import desim
from benchmarks.cases.treatment import treatment_centre
from benchmarks.harness import Figure, Skip, benchmark, cpu_timed
from desim.extraction import ExtractionError
from desim.extraction.designs import Changes, plan_designs
from desim.extraction.sampling import Tracer
from desim.tracing.observe import unobserved

SIM = desim.Simulator(workers=1)
MOST_SECONDS = 60  # to extract one public model


class Row(NamedTuple):
    """A mean's error, and how far apart the two can be by chance, as shares."""

    output: str
    error: float
    noise: float
    truth_noise: float

    @property
    def is_near(self) -> bool:
        return abs(self.error) <= max(0.03, self.noise)

    @property
    def is_wrong(self) -> bool:
        """Beyond 3%, and beyond what chance gives once in a thousand."""
        return abs(self.error) > max(0.03, 1.68 * self.noise)


class Verdict(NamedTuple):
    """The errors at some designs, and how many of those the network refused to run."""

    rows: list[Row]
    designs: int
    refused: int


def untraced_designs(tracer: Tracer, count: int) -> list[dict[str, int]]:
    """Capacities drawn from one under the tightest to the amplest that was traced."""
    given = {s.name: s.capacities[0][1] for s in tracer.pilots[0].stations}
    learned, checked, *_ = plan_designs(tracer.pilots, tracer.can_set, most_jams=1)
    names = list(
        dict.fromkeys(name for each in learned + checked for name in each.capacities)
    )
    traced = [{}, *(each.capacities for each in learned + checked)]
    seen = [[int((given | d)[n]) for n in names] for d in traced]
    low, high = np.maximum(np.min(seen, axis=0) - 1, 1), np.max(seen, axis=0)
    rng, found = np.random.default_rng(0), []
    for attempt in range(1_000):
        top = np.maximum((low + high) // 2, low + 1) + attempt // 100
        design = rng.integers(low, top + 1).tolist()
        if design not in seen + found and len(found) < count:
            found.append(design)
    return [dict(zip(names, each, strict=True)) for each in found] or [{}]


def judged(model: Any, network: Any, designs: int, runs: int | None) -> Verdict:
    """The stay and the waits over a tenth of it, against new runs of the original."""
    tracer = Tracer(model, SIM, None, seed=1)
    chosen, rows, refused = untraced_designs(tracer, designs), [], 0
    counts = [runs or max(tracer.usual_runs // 4, 10)] * len(chosen)
    for (capacities, *_), real in tracer.trace(
        [*map(Changes, chosen)], counts, "truth"
    ):
        servers = {f"stations.{name}.servers": n for name, n in capacities.items()}
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            edited = network.replace(servers)
        try:
            ours = SIM.sample(edited, min(20 * len(real), 4_000), seed=2)
        except desim.SimulationError as error:
            if "was not checked" not in str(error):
                raise
            refused += 1
            continue

        def truth(output: str, real: Any = real) -> np.ndarray:
            values = np.array([run.outputs.get(output, np.nan) for run in real])
            return values[np.isfinite(values)]

        for name in ["", *network.stations]:
            output, stays = f"{name}.wait" if name else "stay", truth("stay")
            if name and network.stations[name].preemption:
                output, stays = f"{name}.queue", np.ones(1)
            values = truth(output)
            stays = stays if len(stays) else truth(f"{name}.hold")
            if len(values) < 2:
                continue
            own = desim.Mean(output).of(ours)
            if max(values.mean(), own.value) > 0.1 * (stays.mean() if name else 0):
                size = max(values.mean(), 1e-12)
                noise = 1.96 * values.std(ddof=1) / math.sqrt(len(values)) / size
                both = math.hypot(noise, own.half_width / size)
                rows.append(Row(output, own.value / size - 1, both, noise))
    return Verdict(rows, len(chosen), refused)


def speed_gain(model: Any, network: Any) -> float:
    """The processor time of a run of the original, untraced, over that of the network."""

    def seconds(runs: Any, n: int) -> float:
        while (spent := cpu_timed(functools.partial(runs, n))[1]) < 0.3:
            n *= 4
        return spent / n

    inner = unobserved(model)
    lenient = desim.Simulator(workers=1, on_error="record")  # some draw a negative time
    theirs = seconds(lambda n: lenient.sample(inner, n, seed=3), 2)
    return theirs / seconds(lambda n: SIM.sample(network, n, seed=3), 100)


def accuracy(rows: Sequence[Row]) -> Iterator[Figure]:
    for what, is_stay in [("the mean stay", True), ("the waits that matter", False)]:
        own = [row for row in rows if (row.output == "stay") == is_stay]
        errors = np.abs([row.error for row in own])
        near = sum(row.is_near for row in own)
        yield Figure(
            f"error of {what}",
            f"median {np.median(errors):.1%}, worst {errors.max():.1%}; "
            f"{near} of {len(own)} within 3% or the noise",
            "within 3% or the noise, 19 times in 20",
            bool(stats.binom.sf(len(own) - near - 1, len(own), 0.05) > 0.05),
            f"noise of the truth: median {np.median([r.truth_noise for r in own]):.1%}",
        )


@benchmark("Extracting treat-sim", needs=["treat_sim"])
def treat_sim(quick: bool) -> Iterator[Figure]:
    """`desim.extract` with its defaults, on treat-sim 3.0.0 unchanged. The network is
    then given eight sets of capacities that were not traced, and compared with 250 new
    runs of the original at each. A wait matters if it is over a tenth of the stay. The
    noise is the 95% half-width of the difference, with the network's own interval."""
    model = desim.wrap(treatment_centre)
    extract = functools.partial(desim.extract, model, seed=0, simulator=SIM)
    extract(8)  # compiles the engine
    network, seconds = cpu_timed(functools.partial(extract, 8 if quick else None))
    rows, designs, refused = judged(model, network, *((2, 10) if quick else (8, 250)))
    yield from accuracy(rows)
    yield Figure("designs that it refuses as too crowded", f"{refused} of {designs}")
    gain = speed_gain(model, network)
    yield Figure(
        "speed against the original", f"{gain:.0f} times", "≥ 100", gain >= 100
    )
    runs = 2 * network.runs_of_data["stay"]
    yield Figure("the time to extract", f"{seconds:.0f} s, for {runs:.0f} traced runs")


class _TooSlow(BaseException):
    """Ends a run, past any ``except Exception``."""


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def stop(*_: Any) -> None:
        raise _TooSlow(f"stopped after {seconds} s")

    before = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)


def _public_scripts() -> Iterator[tuple[dict[str, str], Path]]:
    if not (index := os.environ.get("DESIM_EXTRACT_INDEX")):
        raise Skip("DESIM_EXTRACT_INDEX does not name a list of scripts")
    with open(index, encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return ((row, Path(index).resolve().parent / row["script"]) for row in rows)


@benchmark("Extracting public models")
def public_models(quick: bool) -> Iterator[Figure]:
    """Scripts with stations from public GitHub repositories, unchanged, which were not read
    until the code was final. One that takes over 60 s to extract, or whose network refuses
    each design below, counts as not taken.
    `DESIM_EXTRACT_INDEX` names a CSV file with their `repository`, `script` and
    `parameters`, as JSON. `desim.extract` has its defaults. Each network is compared at
    two sets of capacities that were not traced, with a quarter as many runs of the original
    at each as it learned from, and at least ten. It is wrong if a stay, or a wait over a
    tenth of it, is off by over 3% and by more than chance gives once in 1,000."""
    rows, gains, verdicts = [], [], collections.Counter[str]()
    designs = collections.Counter[str]()
    for row, path in itertools.islice(_public_scripts(), 2 if quick else None):
        with contextlib.chdir(path.parent), warnings.catch_warnings(action="ignore"):
            try:
                with _cpu_limit(MOST_SECONDS):
                    model = desim.wrap(path, json.loads(row["parameters"] or "{}"))
                    n = 8 if quick else None
                    network = desim.extract(model, n, seed=0, simulator=SIM)
            except (Exception, _TooSlow) as error:
                verdicts["refused"] += 1
                is_refusal = isinstance(error, ExtractionError)
                why = (
                    f"refused: {error.cause}"
                    if is_refusal
                    else f"failed: {error!r:.150}"
                )
                yield Figure(row["repository"], why.split(" (")[0])
                continue
            own, asked, refused = judged(model, network, 2, 10 if quick else None)
            designs.update(asked=asked, refused=refused)
            if refused == asked:
                verdicts["refused"] += 1
                yield Figure(
                    row["repository"], "refused at each design, as too crowded"
                )
                continue
            gains.append(speed_gain(model, network))
        rows += own
        verdicts["wrong" if any(each.is_wrong for each in own) else "right"] += 1
        worst = max(own, key=lambda r: abs(r.error) / max(r.noise, 0.03), default=None)
        found = (
            f"{worst.error:+.1%} ± {worst.noise:.1%}" if worst else "no wait matters"
        )
        yield Figure(
            row["repository"], f"worst: {found}; {gains[-1]:,.0f} times as fast"
        )
    taken, wrong = verdicts["right"] + verdicts["wrong"], verdicts["wrong"]
    total = taken + verdicts["refused"]
    yield Figure(
        "models with stations that are taken",
        f"{taken} of {total}, and {wrong} wrong",
        "two thirds, and none wrong",
        3 * taken >= 2 * total and not wrong,
    )
    yield Figure(
        "designs that the networks refuse as too crowded",
        f"{designs['refused']} of {designs['asked']}",
    )
    if not rows:
        raise Skip("none of the scripts was taken")
    yield from accuracy(rows)
    yield Figure(
        "speed against the original",
        f"median {np.median(gains):,.0f} times, least {min(gains):,.0f}",
        "≥ 100",
        bool(np.median(gains) >= 100),
    )


def line(stations: int = 5, horizon: float = 200) -> None:
    env = simpy.Environment()
    machines = [simpy.Resource(env, 2) for _ in range(stations)]

    def job() -> Iterator[Any]:
        for machine in machines:
            with machine.request() as turn:
                yield turn
                yield env.timeout(random.uniform(0.05, 0.25))

    def arrivals() -> Iterator[Any]:
        while True:
            yield env.timeout(random.expovariate(5))
            env.process(job())

    env.process(arrivals())
    env.run(until=horizon)


@benchmark("The cost of extracting a larger model")
def growth(quick: bool) -> Iterator[Figure]:
    """`desim.extract` with `n=8` on a SimPy line of 5 stations and 200 jobs; then with ten
    times the stations, and ten times the horizon. Memory is the peak that Python and
    numpy allocate."""

    def cost(stations: int, horizon: float) -> np.ndarray:
        model = desim.wrap(line, stations=stations, horizon=horizon)
        work = functools.partial(desim.extract, model, 8, simulator=SIM)
        seconds = cpu_timed(functools.partial(work, seed=0))[1]
        tracemalloc.start()
        work(seed=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([seconds, peak])

    stations, horizon = (2, 10) if quick else (5, 40)
    cost(2, 10)
    first = cost(stations, horizon)
    yield Figure("the first", f"{first[0]:.2f} s, {first[1] / 1e6:.0f} MB")
    for what, size in [
        ("stations", (10 * stations, horizon)),
        ("horizon", (stations, 10 * horizon)),
    ]:
        time, memory = cost(*size) / first
        measured = f"{time:.1f}x the time, {memory:.1f}x the memory"
        yield Figure(
            f"ten times the {what}", measured, "linear: ≤ 15x", max(time, memory) <= 15
        )
