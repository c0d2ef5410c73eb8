"""What the latent variables of the GGMM and the D-GGMM add, and what a run shares."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from unittest import mock

import numpy as np
import pandas as pd

import desim
import surrogate
from benchmarks.cases.treatment import OUTPUTS, treatment_centre
from benchmarks.harness import Figure, benchmark, cpu_timed
from benchmarks.surrogates.path_distances import NAMES, Paths, distances
from surrogate.metamodels.heads import distribution
from surrogate.metamodels.heads.paths import training

JOBS = 30
RUNS = 1_000  # in each of the two samples that a distance compares
TARGET = 1.5

Runs = dict[str, Paths]


class Line(desim.Model):
    """Machines in a row, with Gamma(4) service, that work off a day's Poisson jobs.

    On a share ``slow_days`` of the days the first machine takes three times as long.
    The day's arrival rate is lognormal, with median 1 and log deviation ``swing``. Phone
    calls come at the same rate, and share nothing else with the jobs.
    """

    minutes: tuple[float, ...] = (0.5,)
    slow_days: float = 0.0
    swing: float = 0.0

    def as_graph(self) -> desim.Graph:
        nodes = {i: {"minutes": mean} for i, mean in enumerate(self.minutes)}
        edges = [(i - 1, i) for i in range(1, len(nodes))]
        whole = {"slow_days": self.slow_days, "swing": self.swing}
        return desim.Graph(nodes, edges, whole)

    def days(self, n: int, rng: np.random.Generator) -> Runs:
        """n runs at once, by Lindley's recursion."""
        rate = rng.lognormal(0, self.swing, (n, 1))
        came = left = (rng.exponential(1, (n, JOBS)) / rate).cumsum(axis=1)
        work = rng.gamma(4, 1 / 4, (len(self.minutes), n, JOBS))
        work *= np.reshape(self.minutes, (-1, 1, 1))
        work[0] *= np.where(rng.random((n, 1)) < self.slow_days, 3, 1)
        for service in work:
            done = service.cumsum(axis=1)
            left = done + np.maximum.accumulate(left - done + service, axis=1)
        return {
            "stay": (left - came).mean(axis=1),
            "work": work.sum(axis=(0, 2)),
            "end": left[:, -1],
            "stays": left - came,
            "gaps": np.diff(came, prepend=0),
            "calls": rng.spawn(1)[0].exponential(1, (n, JOBS)) / rate,
        }


def lines(count: int, seed: int, **ranges: tuple[float, float]) -> list[Line]:
    """Lines of one to four machines, with the named parameters drawn from ranges."""
    rng = np.random.default_rng(seed)
    return [
        Line(
            minutes=rng.uniform(0.3, 0.6, rng.integers(1, 5)).tolist(),
            **{name: rng.uniform(*ends) for name, ends in ranges.items()},
        )
        for _ in range(count)
    ]


def simulated(
    models: Sequence[Line], n: int, outputs: Sequence[str], seed: int
) -> desim.Samples:
    rng = np.random.default_rng(seed)
    days = [model.days(n, rng) for model in models]
    return desim.Samples(
        models, {name: np.array([each[name] for each in days]) for name in outputs}
    )


def sliced_wasserstein(a: Paths, b: Paths) -> float:
    """The mean Wasserstein distance along 50 directions, after whitening by ``b``."""
    directions = np.random.default_rng(0).standard_normal((b.shape[1], 50))
    directions /= np.linalg.norm(directions, axis=0)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(b.T)))
    along = np.linalg.solve(root.T, directions)
    return float(np.abs(np.sort(a @ along, axis=0) - np.sort(b @ along, axis=0)).mean())


def over_the_floor(
    net: surrogate.GGMM,
    models: Sequence[Line],
    measure: Callable[[Runs, Runs], Sequence[float]],
    pairs: int,
) -> Paths:
    """Distances to simulation over those between simulations, (models, distances)."""
    rng, ratios = np.random.default_rng(5), []
    for k, model in enumerate(models):
        own, floor = [], []
        for pair in range(pairs):
            with warnings.catch_warnings(
                action="ignore", category=surrogate.ExtrapolationWarning
            ):
                made = net.sample(
                    model, RUNS, seed=k, start=pair * RUNS, extrapolate=True
                )
            truth = model.days(RUNS, rng)
            own.append(measure(dict(made), truth))
            floor.append(measure(model.days(RUNS, rng), truth))
        ratios.append(np.mean(own, axis=0) / np.mean(floor, axis=0))
    return np.array(ratios)


def nats_of(net: surrogate.GGMM) -> float:
    """What the report says that the latent variable carries."""
    return float(re.findall(r"([\d.]+) nats", " ".join(net.report.notes))[0])


def _figure(what: str, on: Paths, off: Paths) -> Figure:
    return Figure(
        f"{what}, over the noise floor",
        f"mean {on.mean():.2f}, worst {on.max():.2f}",
        f"mean ≤ {TARGET}",
        bool(on.mean() <= TARGET),
        f"latent off: mean {off.mean():.2f}, worst {off.max():.2f}",
    )


def _gain(what: str, on: Paths, off: Paths) -> Figure:
    ratio = off.mean() / on.mean()
    return Figure(f"{what}: latent off over on", f"{ratio:.2f}", "> 1", bool(ratio > 1))


@benchmark("The GGMM on outputs with two regimes")
def regimes(quick: bool) -> Iterator[Figure]:
    """Lines of one to four machines serve 30 jobs a day. On 10 to 50% of the days the
    first machine takes three times as long. The outputs are a day's mean stay, its
    total work and its end. A GGMM learns from the graphs of 2,000 lines, with 100 runs
    each. On each of 20 new lines, 1,000 generated runs are set against 1,000 simulated
    ones, in 20 pairs. The distance is the sliced Wasserstein distance of the whitened
    outputs, and the noise floor is that between two simulations. With the latent off,
    the same decoder is trained alone.
    """
    designs, unseen, pairs = (100, 2, 2) if quick else (2_000, 20, 20)
    train = lines(designs, 0, slow_days=(0.1, 0.5))
    test = lines(unseen, 1, slow_days=(0.1, 0.5))
    for what, outputs in (
        ("three outputs", ["stay", "work", "end"]),
        ("the mean stay alone", ["stay"]),
    ):

        def measure(a: Runs, b: Runs, outputs: Sequence[str] = outputs) -> list[float]:
            tables = (np.column_stack([x[name] for name in outputs]) for x in (a, b))
            return [sliced_wasserstein(*tables)]

        samples = simulated(train, 100, outputs, 2)
        net, seconds = cpu_timed(lambda s=samples: surrogate.GGMM.fit(s, seed=0))
        with mock.patch.object(distribution, "REGIMES", 0):
            plain = surrogate.GGMM.fit(samples, seed=0)
        on, off = (over_the_floor(each, test, measure, pairs) for each in (net, plain))
        yield _figure(what, on, off)
        yield _gain(what, on, off)
        yield Figure(f"{what}: the latent", f"{nats_of(net):.2f} nats a run")
        yield Figure(f"{what}: training", f"{seconds:.0f} s")


@benchmark("The D-GGMM on paths whose rate differs from run to run")
def busy_days(quick: bool) -> Iterator[Figure]:
    """The same lines, with no slow days. Each day has its own arrival rate, which is
    lognormal with a log deviation of 0.3 to 0.6. The paths are the 30 gaps between
    arrivals, the 30 stays, and 30 gaps between phone calls, which share only the day's
    rate. One D-GGMM learns them from the graphs of 2,000 lines, with 20 runs each. On
    each of 10 new lines, 1,000 generated runs are set against 1,000 simulated ones, in
    10 pairs. The gaps and stays have the four distances of the benchmark on unseen
    networks. A joint distance is the sliced Wasserstein distance of the logarithms of
    two paths' means. With the latent off, the same networks are trained without it. The
    stays are then still tied to the gaps, step by step.
    """
    designs, unseen, pairs = (100, 2, 2) if quick else (2_000, 10, 10)
    outputs = ["gaps", "stays"]
    joint = {"gaps and stays": outputs, "calls and stays": ["calls", "stays"]}
    samples = simulated(lines(designs, 0, swing=(0.3, 0.6)), 20, [*outputs, "calls"], 2)
    test = lines(unseen, 1, swing=(0.3, 0.6))

    def measure(a: Runs, b: Runs) -> list[float]:
        means = [
            [np.log([x[name].mean(axis=1) for name in pair]).T for x in (a, b)]
            for pair in joint.values()
        ]
        each = [d for name in outputs for d in distances(a[name], b[name])]
        return [*itertools.starmap(sliced_wasserstein, means), *each]

    def fit() -> surrogate.DGGMM:
        return surrogate.DGGMM.fit(samples, seed=0, epochs=2 if quick else None)

    net, seconds = cpu_timed(fit)
    with mock.patch.object(training, "MAX_LATENT", 0):
        plain = fit()
    on, off = (over_the_floor(each, test, measure, pairs) for each in (net, plain))
    names = [f"{output}: {name}" for output in outputs for name in NAMES]
    for k, name in enumerate([*joint, *names]):
        yield _figure(name, on[:, k], off[:, k])
    for k, name in enumerate(joint):
        yield _gain(name, on[:, k], off[:, k])
    yield Figure("the latent", f"{nats_of(net):.2f} nats a run")
    yield Figure("training", f"{seconds:.0f} s")


@benchmark("Whole generated runs of treat-sim", needs=["treat_sim"])
def whole_runs(quick: bool) -> Iterator[Figure]:
    """The observed treat-sim has three to five examination rooms, and one to three
    triage cubicles and registration clerks. A surrogate learns three of its own results,
    the mean wait for triage and four paths, from 27 designs with 30 runs each. At two
    designs, 500 generated runs are set against 500 simulated ones, by the rank
    correlations between outputs. A path stands for its run by its mean, and for a step
    by its value halfway. The baseline makes the outputs independent, and the floor is
    a second simulation.
    """
    paths = ["triage.waits", "triage.queues", "exam.waits", "stays"]
    scalars = [*OUTPUTS, "triage.wait"]
    model = desim.observe(desim.wrap(treatment_centre))
    designs = [
        model.replace(n_triage=triage, n_reg=clerks, n_exam=rooms)
        for triage, clerks, rooms in itertools.product((1, 2, 3), (1, 2, 3), (3, 4, 5))
    ]
    runs, compared = (3, 30) if quick else (30, 500)
    simulator = desim.Simulator(workers=1)
    samples = simulator.sample(designs, runs, seed=0, common=False)
    net = surrogate.fit(
        samples, outputs=[*scalars, *paths], seed=0, epochs=2 if quick else None
    )

    def correlations(made: desim.Samples) -> list[Paths]:
        numbers = [made[name] for name in scalars]
        means = [np.nanmean(made[name], axis=1) for name in paths]
        halfway = [made[p][np.arange(compared), made.lengths[p] // 2] for p in paths]
        whole, step = (
            pd.DataFrame(np.column_stack(each)).corr("spearman").fillna(0).to_numpy()
            for each in ([*numbers, *means], halfway)
        )
        k, pairs = len(scalars), np.triu_indices(len(paths), 1)
        return [whole[:k, k:].ravel(), whole[k:, k:][pairs], step[pairs]]

    found = [
        [
            correlations(evaluator.sample(designs[i], compared, seed=seed))
            for evaluator, seed in ((simulator, 1), (simulator, 2), (net, 3))
        ]
        for i in (3, 13)
    ]
    for k, what in enumerate(
        ["scalars with paths", "paths as wholes", "paths at a step"]
    ):
        truth, again, own = np.hstack([[each[k] for each in at] for at in found])
        error, floor = np.abs(own - truth), np.abs(again - truth)
        yield Figure(
            f"{what}: error of a correlation",
            f"mean {error.mean():.2f}, worst {error.max():.2f}",
            beside=f"independent: mean {np.abs(truth).mean():.2f}, worst "
            f"{np.abs(truth).max():.2f}; floor: mean {floor.mean():.2f}",
        )
