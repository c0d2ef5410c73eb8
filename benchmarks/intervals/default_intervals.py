"""A surrogate's default intervals, for values and for differences, against the truth."""

from __future__ import annotations

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterator

import numba
import numpy as np

import desim
import surrogate
from benchmarks.cases import treatment_copy
from benchmarks.cases.exact import exact_mean
from benchmarks.cases.treatment import OUTPUTS
from benchmarks.harness import Figure, benchmark
from benchmarks.intervals.coverage import mean_wait, waits
from benchmarks.surrogates.designs import FUNCTIONS
from benchmarks.surrogates.metamodels import random_networks
from desim import analysis
from desim.optimize.space.space import coded

SIMULATOR = desim.Simulator(workers=1)
PAIRS = 60


@numba.njit(cache=True)
def _lost(came, stays, beds):
    lost = np.zeros(len(came))
    for run in range(len(came)):
        free = np.zeros(beds)
        for time, stay in zip(came[run], stays[run]):  # noqa: B905
            bed = free.argmin()
            if free[bed] > time:
                lost[run] += 1
            else:
                free[bed] = time + stay
    return lost


class Ward(desim.Model):
    """Patients who find no free bed are lost."""

    beds: int = 24
    gap: float = 1.0
    stay: float = 22.0

    def run(self, env, streams):
        return {"y": self.lost(*patients(streams["patients"], 1))[0]}

    def lost(self, came, stays):
        return _lost(came * self.gap, stays * self.stay, self.beds)


def patients(rng, runs):
    shape = runs, 400
    return rng.exponential(1, shape).cumsum(axis=1), rng.lognormal(-0.72, 1.2, shape)


class Queue(desim.Model):
    """The mean of 200 waits in an M/M/1 queue that starts in its steady state."""

    load: float = 0.5
    gap: float = 1.0

    def run(self, env, streams):
        return {"y": self.gap * waits(streams["queue"], self.load, 200).mean()}


class Kink(desim.Model):
    """A function with a kink, and 10% of noise that designs do not share."""

    a: float = 0.5
    b: float = 0.5

    def run(self, env, streams):
        return {"y": self.mean * (1 + 0.1 * streams[self.a, self.b].normal())}

    @property
    def mean(self):
        return FUNCTIONS[3](np.array([[self.a, self.b]]))[0]


@dataclasses.dataclass(frozen=True)
class Case:
    """A space, the runs to learn it from, and each output's true means."""

    space: desim.Space
    budget: int
    truths: Callable[[list[desim.Model]], dict[str, np.ndarray]]
    fits: int = 40


def cases(runs: int) -> dict[str, Case]:
    days = patients(np.random.default_rng(0), runs)

    def treated(models):
        found = treatment_copy.many_runs(models, runs, 0)
        return {name: np.nanmean(found[name], axis=1) for name in OUTPUTS}

    def each(truth, output="y"):
        return lambda models: {output: np.array([truth(model) for model in models])}

    real, whole = desim.Real, desim.Integer
    return {
        "ward": Case(
            desim.Space(
                Ward, beds=whole(18, 30), gap=real(0.8, 1.2), stay=real(18, 26)
            ),
            750,
            each(lambda ward: ward.lost(*days).mean()),
        ),
        "queue": Case(
            desim.Space(Queue, load=real(0.3, 0.85), gap=real(1, 3)),
            600,
            each(lambda queue: queue.gap * mean_wait(queue.load)),
        ),
        "kink": Case(
            desim.Space(Kink, a=real(0, 1), b=real(0, 1)), 450, each(lambda k: k.mean)
        ),
        "project": Case(
            desim.Space(random_networks(1, 3, 6)[0], means=real(1, 4, size=6)),
            6_000,
            each(exact_mean, "makespan"),
            fits=16,
        ),
        "treat-sim": Case(treatment_copy.copied_space(), 900, treated, fits=8),
    }


def triples(space: desim.Space) -> list[desim.Model]:
    """Designs; then each with one variable moved by a sixth of its range; then others."""
    rows, rng = coded(space), np.random.default_rng(1)
    first, far = rng.uniform(0.02, 0.98, (2, PAIRS, rows.width))
    near, moved = first.copy(), (np.arange(PAIRS), rng.integers(rows.width, size=PAIRS))
    step = np.where(rows.discrete, 1 / (rows.high - rows.low + 1), 0).clip(min=1 / 6)
    near[moved] += np.where(first[moved] < 0.5, 1, -1) * step[moved[1]]
    return [rows.model(row) for row in rows.from_unit(np.vstack([first, near, far]))]


def judged(net, models, truths) -> dict[str, np.ndarray]:
    """Whether each interval holds, its half-width and its error: (3, outputs, designs)."""
    found = {"values": [], "near differences": [], "far differences": []}
    for name, truth in truths.items():
        found["values"].append(_scores([net.estimate(models, name)], truth))
        for k, kind in enumerate(list(found)[1:], 1):
            pairs = [[models[i], models[i + k * PAIRS]] for i in range(PAIRS)]
            gaps = [analysis.compare(pair, name, net).differences for pair in pairs]
            found[kind].append(
                _scores(gaps, truth[k * PAIRS :][:PAIRS] - truth[:PAIRS])
            )
    return {kind: np.stack(parts, axis=1) for kind, parts in found.items()}


def _scores(estimates, truth) -> np.ndarray:
    value, low, high = np.hstack([[e.value, e.low, e.high] for e in estimates])
    return np.array(
        [(low <= truth) & (truth <= high), (high - low) / 2, abs(value - truth)]
    )


@benchmark(
    "A surrogate's default intervals, for values and differences", needs=["treat_sim"]
)
def defaults(quick: bool) -> Iterator[Figure]:
    """Each model is learned by `learn` with 40 seeds (the project with 16, and treat-sim
    with 8), and never calibrated.

    Each fit is asked about 180 designs and 120 pairs. In a near pair one variable moves by
    a sixth of its range, or by one; a far pair is two random designs. The width is the
    mean half-width over the mean error; for treat-sim, the mean of that over three
    outputs. The median half-width is in brackets, and the target is judged by the mean.
    The truths are exact, or for the ward and treat-sim means of 4,000 runs. A fit's
    errors are alike at many designs, so chance moves a coverage by about 2 points.
    """
    chosen = cases(200 if quick else 4_000)
    for name in ["treat-sim"] if quick else chosen:
        case = chosen[name]
        models = triples(case.space)
        truths = case.truths(models)
        learn = functools.partial(
            surrogate.learn, budget=case.budget, outputs=list(truths), epochs=1
        )  # the epochs are those of the distribution, which no mean depends on
        with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
            fits = [
                judged(learn(case.space, SIMULATOR, seed=seed), models, truths)
                for seed in range(1 if quick else case.fits)
            ]
        for kind in fits[0]:
            held, half, error = np.concatenate([fit[kind] for fit in fits], axis=2)
            ratio = np.mean(half.mean(axis=1) / error.mean(axis=1))
            widths = [np.median(fit[kind][1], axis=1) for fit in fits]
            usual = np.mean(np.median(widths, axis=0) / error.mean(axis=1))
            yield Figure(
                f"{name}: {kind}",
                f"covers {held.mean():.1%}, at {ratio:.1f} times the error "
                f"(median {usual:.1f})",
                "93 to 98%; ≤ 3",
                bool(0.93 <= held.mean() <= 0.98 and ratio <= 3),
            )
