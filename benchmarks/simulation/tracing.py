"""Tracing code that others wrote: is it right, and what does it cost?"""

from __future__ import annotations

import functools
import random
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import simpy

import desim
from benchmarks.cases import foreign
from benchmarks.harness import Figure, benchmark, cpu_timed
from desim.tracing.silence import silenced

Work = Callable[..., Any]


PACKAGES = ("treat_sim", "ns", "factorysimpy")
LIBRARIES = {
    "treat-sim 3.0.0": (foreign.treatment_centre, foreign.TREATMENT_ROUTES),
    "ns.py": (foreign.packet_network, foreign.PACKET_ROUTES),
    "factorysimpy": (foreign.factory, foreign.FACTORY_ROUTES),
}


def _traced(work: Work, *, log: bool = True) -> tuple[Any, Any]:
    with (
        warnings.catch_warnings(action="ignore"),
        silenced(),
        desim.trace(log=log) as t,
    ):
        return work(), t


def _plain(work: Work) -> Any:
    with silenced():
        return work()


def _line(until: float = 2000) -> None:
    """Five single servers in a row, with nothing but SimPy's own work."""
    env, rng = simpy.Environment(), random.Random(1)
    machines = [simpy.Resource(env) for _ in range(5)]

    def job() -> Iterator[Any]:
        for machine in machines:
            with machine.request() as turn:
                yield turn
                yield env.timeout(rng.expovariate(1.5))

    def arrivals() -> Iterator[Any]:
        while True:
            yield env.timeout(rng.expovariate(1))
            env.process(job())

    env.process(arrivals())
    env.run(until=until)


@benchmark("Tracing other people's code", needs=PACKAGES)
def fidelity(quick: bool) -> Iterator[Figure]:
    """Each library is used unchanged, as are the seven examples in SimPy's source
    distribution. The edges of each traced graph are compared with those read from the
    source (benchmarks/cases/foreign.py), and the results, or all that an example prints, with
    those of an untraced run. For treat-sim, each station's mean wait is compared with
    the model's own on 20 seeds. Memory is the peak that tracemalloc sees on a line of
    five servers.
    """
    groups = {name: [case] for name, case in LIBRARIES.items()}
    groups["SimPy's examples"] = [
        (functools.partial(foreign.simpy_example, name), routes)
        for name, routes in foreign.EXAMPLE_ROUTES.items()
    ]
    for name, cases in groups.items():
        right = 0
        for work, routes in cases:
            result, t = _traced(work)
            right += result == _plain(work) and set(t.runs[-1].graph.edges) == routes
        yield Figure(
            f"{name}: the right graph and identical results",
            f"{right} of {len(cases)}",
            "all",
            right == len(cases),
        )
    gaps = []
    for seed in range(3 if quick else 20):
        own, t = _traced(functools.partial(foreign.treatment_centre, seed))
        waits = t.stations["mean_wait"]
        gaps += [abs(waits[s] - own[o]) for s, o in foreign.TREATMENT_WAITS.items()]
    worst = max(gaps)
    yield Figure(
        "treat-sim: largest gap to its own waits",
        f"{worst:.0e} minutes",
        "equal",
        bool(worst < 1e-9),
    )
    length = 200 if quick else 1000
    _, short, long = (_peak(n) for n in (10, length, 10 * length))
    yield Figure(
        "peak memory at ten times the length, log off",
        f"{long / 1e3:,.0f} kB, from {short / 1e3:,.0f} kB",
        "flat",
        long < 1.5 * short,
        f"{_peak(10 * length, log=True) / 1e3:,.0f} kB with the log",
    )


def _peak(until: float, *, log: bool = False) -> int:
    tracemalloc.start()
    _traced(lambda: _line(until), log=log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@benchmark("The cost of tracing", timed=True, needs=PACKAGES)
def cost(quick: bool) -> Iterator[Figure]:
    """Processor time with `desim.trace()` and its log, over the time without: the least
    of seven alternating runs each. A trace adds a fixed amount to each visit, so it
    weighs most on models that do little else. The line of five servers has no code but
    SimPy's; ns.py has little more, and its visits are to stores, which cost more to
    follow. SimPy's examples are timed together; most of that is the machine shop.
    """
    works = {name: work for name, (work, _) in LIBRARIES.items()}
    works["SimPy's examples"] = lambda: [
        foreign.simpy_example(name) for name in foreign.EXAMPLE_ROUTES
    ]
    works["a bare line of five servers"] = _line
    for name, work in works.items():
        both = [functools.partial(run, work) for run in (_plain, _traced)]
        times = [[cpu_timed(run)[1] for run in both] for _ in range(2 if quick else 7)]
        plain, traced = map(min, zip(*times, strict=True))
        ratio = traced / plain
        yield Figure(name, f"{ratio:.2f} times", "≤ 1.5 times", ratio <= 1.5)
