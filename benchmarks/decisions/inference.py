"""Posteriors of unknown parameters against simulated truths, beside ABC and sbi."""

from __future__ import annotations

import contextlib
import functools
import io
import tempfile
import warnings
from collections.abc import Iterator

import numpy as np

import desim
import surrogate
from benchmarks.cases import treatment_copy
from benchmarks.harness import Figure, benchmark
from desim.optimize.space.space import coded

SIMULATOR = desim.Simulator(workers=1)
BUDGET, DAYS, LEVEL = 600, 20, 0.9
SBI_TRUTHS = 60


class Queue(desim.Model):
    """A day of 100 customers at one server, with exponential gaps and services."""

    gap: float = 1.5
    service: float = 0.6

    def run(self, env, streams):
        gaps, work = streams["day"].exponential([[self.gap], [self.service]], (2, 100))
        walk = np.r_[0, np.cumsum(work[:-1] - gaps[1:])]
        waits = walk - np.minimum.accumulate(walk)
        return {"wait": waits.mean(), "busy": work.sum() / gaps.sum()}


class Centre(desim.Model):
    """treat-sim with its usual capacities, and two of its durations times a factor."""

    exam: float = 1.0
    treatment: float = 1.0

    def run(self, env, streams):
        day = treatment_copy.day_of(int(streams["day"].integers(4_000))).copy()
        day[4] *= self.exam
        day[6] *= self.treatment
        found = treatment_copy.outputs_of(day, (1, 1, 3, 2, 1, 1))
        return {"time": found[9], "exam wait": found[5]}


QUEUE = desim.Space(Queue, gap=desim.Real(1, 2), service=desim.Real(0.3, 0.9))
CENTRE = desim.Space(Centre, exam=desim.Real(0.6, 1.3), treatment=desim.Real(0.6, 1.3))


def table(runs: desim.Samples) -> np.ndarray:
    """The outputs along a last axis."""
    return np.stack([runs[name] for name in runs.outputs], axis=-1)


def drawn(space: desim.Space, n: int, seed: int):
    """Values from the prior, (n, d), and their models."""
    rows = coded(space)
    values = rows.from_unit(np.random.default_rng(seed).random((n, rows.width)))
    return values, [rows.model(row) for row in values]


def ours(space, days: desim.Samples, raw: bool, seed: int) -> np.ndarray:
    """The posterior from some days, or from their means and standard errors."""
    observed = {
        name: days[name]
        if raw
        else (days[name].mean(), days[name].std(ddof=1) / DAYS**0.5)
        for name in days
    }
    return posterior(space, observed, seed)


def posterior(space, observed, seed: int) -> np.ndarray:
    """Each parameter's mean, and the ends of its interval: (3, d); NaN if none fits."""
    with warnings.catch_warnings(action="ignore", category=desim.DesimWarning):
        found = surrogate.infer_parameters(
            space, observed, SIMULATOR, budget=BUDGET, seed=seed
        )
    if not found.fits:
        return np.full((3, len(space.variables)), np.nan)
    estimates = [found.estimate(name, level=LEVEL) for name in space.variables]
    return np.transpose([[e.value, e.low, e.high] for e in estimates])


@functools.cache
def prior_runs(space, runs_each: int, seed: int):
    values, models = drawn(space, BUDGET // runs_each, seed)
    return values, table(SIMULATOR.sample(models, runs_each, seed=seed, common=False))


def rejection(space, days, seed: int, runs_each: int, kept: int) -> np.ndarray:
    """The mean of the designs whose mean outputs are nearest, in logarithms."""
    values, runs = prior_runs(space, runs_each, seed)
    made = np.log(runs.mean(axis=1) + 1e-3)
    gaps = (made - np.log(table(days).mean(axis=0) + 1e-3)) / made.std(axis=0)
    return values[np.argsort((gaps**2).sum(axis=1))[:kept]].mean(axis=0)


def by_sbi(space, days, seed: int) -> np.ndarray:
    """The posterior mean from sbi's neural likelihood of single runs, in logarithms."""
    import torch

    grid, _ = drawn(space, 4_000, 0)
    seen = torch.tensor(np.log(table(days) + 1e-3)).float()
    density = _neural_likelihood(space, seed)
    with torch.no_grad():
        each = seen[:, None].expand(-1, len(grid), -1)
        total = density.log_prob(each, torch.tensor(grid).float()).sum(0)
    return total.double().softmax(0).numpy() @ grid


@functools.cache
def _neural_likelihood(space, seed: int):
    import torch
    from sbi.inference import NLE

    values, runs = prior_runs(space, 1, seed)
    pair = (torch.tensor(each).float() for each in (values, np.log(runs[:, 0] + 1e-3)))
    torch.manual_seed(seed)
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as logs,
        contextlib.chdir(logs),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        return NLE(show_progress_bars=False).append_simulations(*pair).train()


def judged(space, truths: int, raw: bool) -> Iterator[Figure]:
    """The figures for some truths. sbi is slow, and gets only the first of them."""
    true, models = drawn(space, truths, 1_000)
    days = [SIMULATOR.sample(m, DAYS, seed=5_000 + i) for i, m in enumerate(models)]
    value, low, high = np.stack(
        [ours(space, d, raw, i) for i, d in enumerate(days)], axis=1
    )
    scale = np.ptp(drawn(space, 4_000, 0)[0], axis=0)
    covered, refused = (
        np.mean((low <= true) & (true <= high)),
        np.isnan(value[:, 0]).sum(),
    )
    yield Figure(
        "coverage",
        f"{covered:.1%} over {truths} truths; no value fits in {refused}",
        "86 to 96%",
        bool(0.86 <= covered <= 0.96),
    )

    def error(found):
        found = np.asarray(found)
        return np.sqrt(np.nanmean(((found - true[: len(found)]) / scale) ** 2))

    settings = [(1, 5), (1, 15), (1, 40), (4, 3), (4, 8), (20, 1), (20, 3)]
    abc = min(
        error([rejection(space, d, i % 5, *how) for i, d in enumerate(days)])
        for how in settings
    )
    found = [by_sbi(space, d, i % 3) for i, d in enumerate(days[:SBI_TRUTHS])]
    peers = {"rejection ABC": (abc, truths), "sbi": (error(found), len(found))}
    for name, (theirs, count) in peers.items():
        own = error(value[:count])
        yield Figure(
            f"error, against {name}",
            f"{own:.2%} over {count} truths",
            "the best, or within 5%",
            bool(own <= 1.05 * theirs),
            f"{name} {theirs:.2%}",
        )


@benchmark("Inferring parameters: a queue", needs=["sbi"])
def queue(quick: bool) -> Iterator[Figure]:
    """The mean gap and the mean service are drawn from the prior, and 20 days observed.

    Each day gives its mean wait and its load. Every method has 600 runs. Coverage is of
    90% intervals, over both parameters; a refusal counts as a miss. The error is the root
    mean square of the posterior mean's, as a share of each range. ABC has the best of
    seven settings, chosen afterwards. sbi 0.28 learns a neural likelihood in one round,
    and always gets the raw days.
    """
    yield from judged(QUEUE, 1 if quick else 200, False)


@benchmark("Inferring parameters from raw days", needs=["sbi"])
def raw_days(quick: bool) -> Iterator[Figure]:
    """The same queue and peers, but `infer_parameters` gets each day's own figures."""
    yield from judged(QUEUE, 1 if quick else 100, True)


@benchmark("Inferring parameters from a quantile or a probability")
def tails(quick: bool) -> Iterator[Figure]:
    """The queue's mean service alone is unknown, and one statistic of the daily mean wait
    is observed, from 200 days. There are 600 runs. Coverage is of 90% intervals over 20
    truths, so chance moves it by 7 points. The width is the mean half-width over the mean
    error; it is 2.1 for an exact normal posterior.
    """
    space = desim.Space(Queue, service=desim.Real(0.5, 0.9))
    true, models = drawn(space, 1 if quick else 20, 2_000)
    for statistic in (
        desim.Quantile("wait", 0.9),
        desim.Probability("wait", below=0.6),
    ):
        seen = SIMULATOR.estimate(models, statistic, n=200, seed=1, common=False)
        value, low, high = np.hstack(
            [posterior(space, {statistic: each}, i) for i, each in enumerate(seen)]
        )
        covered = np.mean((low <= true[:, 0]) & (true[:, 0] <= high))
        width = np.nanmean(high - low) / 2 / np.nanmean(abs(value - true[:, 0]))
        yield Figure(
            str(statistic), f"covers {covered:.1%}, at {width:.1f} times the error"
        )


@benchmark("Inferring parameters: treat-sim", needs=["sbi", "treat_sim"])
def treat_sim(quick: bool) -> Iterator[Figure]:
    """As for the queue, on the compiled copy of treat-sim.

    The times of examination and of non-trauma treatment are unknown, from 0.6 to 1.3 times
    their defaults. A day gives the total non-trauma time and the wait for examination.
    """
    yield from judged(CENTRE, 1 if quick else 60, False)
