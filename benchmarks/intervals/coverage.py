"""How often the intervals of desim.analysis hold a truth that is known."""

from __future__ import annotations

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import signal, stats

import desim
from benchmarks.harness import Figure, benchmark
from desim import analysis
from desim.core.streams import derive_seed

Rng = np.random.Generator
LOGNORMAL_MEAN, LOGNORMAL_VARIANCE = math.exp(0.5), (math.e - 1) * math.e
RARE = 0.01


def waits(rng: Rng, load: float, n: int, *, empty: bool = False) -> np.ndarray:
    """Waits in an M/M/1 queue with one arrival a time unit, by Lindley's recursion."""
    walk = np.cumsum(rng.exponential(load, n) - rng.exponential(1, n))
    busy = not empty and rng.random() < load
    first = rng.exponential(load / (1 - load)) if busy else 0.0
    return walk - np.minimum(np.minimum.accumulate(walk), -first)


def mean_wait(load: float) -> float:
    return load**2 / (1 - load)


def autoregressive(rng: Rng, n: int, start: float | None = None) -> np.ndarray:
    """AR(1) with coefficient 0.9 and mean 0, stationary unless given a start."""
    first = rng.normal(0, 0.19**-0.5) if start is None else start
    return signal.lfilter([1], [1, -0.9], rng.normal(size=n), zi=[0.9 * first])[0]


def sim_tools(values: Any) -> tuple[float, float]:
    """The interval of sim-tools, from the class behind its replication methods."""
    from sim_tools.output_analysis import OnlineStatistics

    found = OnlineStatistics(data=np.asarray(values, dtype=float), alpha=0.05)
    return found.lci, found.uci


class Drawn:
    """An evaluator whose runs are columns of a table that is already drawn."""

    capabilities, simulated = frozenset({"sample"}), 0

    def __init__(self, values: np.ndarray) -> None:
        self.values = values

    def sample(self, models: Any, n: int, *, start: int = 0, **_: Any) -> desim.Samples:
        runs = self.values[None, start : start + n]
        return desim.Samples(models, {"x": runs}, engine="simpy")

    def estimate(self, *arguments: Any, **options: Any) -> Any:
        raise NotImplementedError


def until_a_tenth(values: np.ndarray) -> Any:
    return analysis.run_until(desim.Model(), "x", Drawn(values), relative=0.1)


def sim_tools_until(values: np.ndarray) -> tuple[float, float]:
    """The rule of sim-tools' confidence_interval_method, without its tables."""
    from sim_tools.output_analysis import OnlineStatistics

    found = OnlineStatistics(alpha=0.05)
    for value in values:
        found.update(value)
        # Its own test is slow, and cannot pass before the one with 1.96 does.
        near = found.n > 5 and 1.96 * found.std_error <= 0.1 * found.mean
        if near and found.deviation <= 0.1:
            break
    return found.lci, found.uci


def scenarios(rng: Rng) -> np.ndarray:
    """Six scenarios with equal means and unequal spreads, on common random numbers."""
    return rng.normal(size=50) + rng.normal(size=(6, 50)) * np.c_[[1, 1, 1, 2, 2, 3]]


def compared(statistic: Any) -> Callable[[np.ndarray], Any]:
    def differences(table: np.ndarray) -> Any:
        samples = desim.Samples([desim.Model()] * len(table), {"x": table})
        return analysis.compare(samples, statistic).differences

    return differences


def pooled(statistic: Any) -> Callable[[np.ndarray], Any]:
    return lambda paths: statistic.of(desim.Samples(desim.Model(), {"x": paths}))


def days(rng: Rng) -> np.ndarray:
    return np.array([waits(rng, 0.5, 200) for _ in range(100)])


def served(rng: Rng) -> np.ndarray:
    """Each day's total and count, when busy days have longer waits: a ratio of 6.5."""
    count = rng.poisson(10, 100)
    return np.array([count * rng.gamma(4, (1 + count / 2) / 4), count])


def long_tailed_days(rng: Rng) -> np.ndarray:
    count = rng.poisson(10, 100)
    return np.array([count * rng.lognormal(size=100), count])


def with_control(rng: Rng) -> np.ndarray:
    control = rng.exponential(size=100)
    return np.array([control + rng.normal(size=100) * np.sqrt(control), control])


@dataclasses.dataclass(frozen=True)
class Case:
    what: str
    draw: Callable[[Rng], Any]
    truth: float
    method: Callable[[Any], Any]
    peer: Callable[[Any], tuple[float, float]] | None = None
    well_posed: bool = True
    may_exceed: bool = False  # discrete or long-tailed, so it may cover more than 97%


def _lognormal(n: int) -> Callable[[Rng], Any]:
    return lambda rng: rng.lognormal(size=n)


def _mean_cases() -> Iterator[Case]:
    def daily(rng: Rng) -> np.ndarray:
        return days(rng)[:30].mean(axis=1)

    yield Case(
        "mean of 30 runs, M/M/1 at 0.5", daily, 0.5, analysis.interval, sim_tools
    )
    for load, length in ((0.5, 200), (0.9, 5000)):
        yield Case(
            f"mean of 100 runs of {length:,} waits, M/M/1 at {load}",
            lambda rng, a=load, t=length: [waits(rng, a, t).mean() for _ in range(100)],
            mean_wait(load),
            analysis.interval,
            sim_tools,
        )
    for n in (30, 100, 1000):
        what, case = f"mean of {n:,} lognormals", (_lognormal(n), LOGNORMAL_MEAN)
        yield Case(what, *case, analysis.interval, sim_tools, may_exceed=n < 1000)
    yield Case(
        "mean of 1,000 AR(1) values, taken for independent",
        lambda rng: autoregressive(rng, 1000),
        0,
        analysis.interval,
        sim_tools,
        well_posed=False,
    )
    for n in (100, 2000):
        yield Case(
            f"an event of probability 0.01 in {n:,} runs",
            lambda rng, n=n: rng.random(n) < RARE,
            RARE,
            analysis.proportion_interval,
            sim_tools,
            may_exceed=True,
        )


def _steady_cases() -> Iterator[Case]:
    def after_warm_up(path: np.ndarray) -> Any:
        return analysis.batch_means(path[analysis.warm_up(path) :])

    for load, n in ((0.5, 20_000), (0.9, 200_000), (0.9, 5000)):
        yield Case(
            f"batch means, M/M/1 at {load}, {n:,} waits",
            functools.partial(waits, load=load, n=n),
            mean_wait(load),
            analysis.batch_means,
            well_posed=n > 5000,
        )
    for n in (10_000, 300):
        draw = functools.partial(autoregressive, n=n)
        what = f"batch means, AR(1), {n:,} values"
        yield Case(what, draw, 0, analysis.batch_means, well_posed=n > 300)
    yield Case(
        "MSER-5 and batch means, M/M/1 at 0.9 from empty, 200,000 waits",
        functools.partial(waits, load=0.9, n=200_000, empty=True),
        mean_wait(0.9),
        after_warm_up,
    )
    for load, n in ((0.9, 5000), (0.95, 1000)):
        what = f"MSER-5 and batch means, M/M/1 at {load} from empty, {n:,} waits"
        draw = functools.partial(waits, load=load, n=n, empty=True)
        yield Case(what, draw, mean_wait(load), after_warm_up, well_posed=False)
    draw = functools.partial(autoregressive, n=10_000, start=100)
    yield Case(
        "MSER-5 and batch means, AR(1) from 100, 10,000 values", draw, 0, after_warm_up
    )


def _other_cases() -> Iterator[Case]:
    yield Case(
        "0.9 quantile of 200 lognormals",
        _lognormal(200),
        stats.lognorm(1).ppf(0.9),
        functools.partial(analysis.quantile_interval, q=0.9),
        may_exceed=True,
    )
    variance = analysis.variance_interval
    yield Case("variance of 50 normals", lambda r: r.normal(size=50), 1, variance)
    yield Case(
        "variance of 2,000 exponentials",
        lambda r: r.exponential(size=2000),
        1,
        variance,
    )
    yield Case(
        "variance of 200 lognormals",
        _lognormal(200),
        LOGNORMAL_VARIANCE,
        variance,
        may_exceed=True,
    )
    for n in (10, 30):
        what = f"variance of {n} lognormals"
        yield Case(what, _lognormal(n), LOGNORMAL_VARIANCE, variance, well_posed=False)
    of_paths = pooled(desim.Variance("x"))
    for sigma, shape, method, what in [
        (1.5, 20, variance, "variance of 20 lognormals with sigma 1.5"),
        (1.5, (10, 10), of_paths, "the same, pooled from 10 paths of 10"),
        (2, 100, variance, "variance of 100 lognormals with sigma 2"),
        (2.5, 1000, variance, "variance of 1,000 lognormals with sigma 2.5"),
    ]:
        draw = functools.partial(Rng.lognormal, sigma=sigma, size=shape)
        yield Case(what, draw, stats.lognorm(sigma).var(), method, well_posed=False)
    yield Case(
        "pooled mean of 5 paths, each about its own lognormal level",
        lambda r: r.lognormal(size=(5, 1)) + r.normal(size=(5, 20)),
        LOGNORMAL_MEAN,
        pooled(desim.Mean("x")),
        well_posed=False,
    )
    yield Case(
        "ratio from 100 days",
        served,
        6.5,
        lambda day: analysis.ratio_interval(*day),
    )
    yield Case(
        "ratio from 100 days, with lognormal means",
        long_tailed_days,
        LOGNORMAL_MEAN,
        lambda day: analysis.ratio_interval(*day),
        may_exceed=True,
    )
    yield Case(
        "control variate, 100 runs",
        with_control,
        1,
        lambda runs: analysis.control_variates(*runs, 1),
    )
    what = "of 100 paths of M/M/1 at 0.5"
    yield Case(f"pooled mean {what}", days, 0.5, pooled(desim.Mean("x")))
    yield Case(
        f"pooled 0.9 quantile {what}",
        days,
        math.log(5),
        pooled(desim.Quantile("x", 0.9)),
    )
    late = pooled(desim.Probability("x", above=2))
    yield Case(
        f"pooled P(wait > 2) {what}", days, math.exp(-2) / 2, late, may_exceed=True
    )
    yield Case(
        "run_until 10%, lognormal",
        _lognormal(30_000),
        LOGNORMAL_MEAN,
        until_a_tenth,
        sim_tools_until,
    )
    yield Case("all 15 differences of 6 means, 50 runs", scenarios, 0, compared("x"))
    for name, statistic in (
        ("medians", desim.Quantile("x", 0.5)),
        ("probabilities", desim.Probability("x", above=0)),
    ):
        what = f"all 15 differences of 6 {name}, 50 runs"
        yield Case(what, scenarios, 0, compared(statistic), may_exceed=True)


def _measured(case: Case, trials: int) -> Figure:
    rng = np.random.default_rng(derive_seed(0, case.what))
    held, warned, peer_held = np.zeros((3, trials), dtype=bool)
    for trial in range(trials):
        data = case.draw(rng)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = case.method(data)
        held[trial] = np.all((found.low <= case.truth) & (case.truth <= found.high))
        warned[trial] = any(issubclass(w.category, desim.DesimWarning) for w in caught)
        if case.peer:
            low, high = case.peer(data)
            peer_held[trial] = low <= case.truth <= high
    covers = held.mean()
    fits = covers >= 0.93 and (case.may_exceed or covers <= 0.97)
    measured = f"covers {covers:.1%}, warns {warned.mean():.1%}"
    if case.well_posed:
        target = f"{'≥ 93%' if case.may_exceed else '93 to 97%'}; warns ≤ 10%"
        met = fits and warned.mean() <= 0.1
    else:
        target, met = "≥ 93%", covers >= 0.93
    beside = f"sim-tools {peer_held.mean():.1%}" if case.peer else ""
    return Figure(case.what, measured, target, bool(met), beside)


@benchmark("Coverage of 95% intervals", needs=["sim_tools"])
def intervals(quick: bool) -> Iterator[Figure]:
    """Each row is 1,000 seeded trials against a truth in closed form, so chance alone
    moves a figure by about 0.7 points. Lognormals have sigma 1, and AR(1) has the
    coefficient 0.9. The peer is sim-tools 1.3, where it has such an interval.

    Where there is enough data, an interval must cover, and seldom warn. Where there is
    not, it must still cover, and may do so by being unbounded.
    """
    for case in (*_mean_cases(), *_steady_cases(), *_other_cases()):
        figure = _measured(case, 30 if quick else 1000)
        yield dataclasses.replace(figure, met=None) if quick else figure
