"""A distribution for observed times: a constant, a known family, or a table."""

from __future__ import annotations

import bisect
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from desim.compiled.packing import can_pack
from desim.core.types import Array
from desim.extraction.estimation.rounding import rounded
from desim.inputs.distributions import (
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Triangular,
    Uniform,
)
from desim.inputs.families import FAMILIES, Arguments
from desim.inputs.family_fit import ks_distance

CONTINUOUS = "exponential", "uniform", "triangular", "normal", "lognormal", "gamma"
# Times 1/sqrt(n): a fitted family that is right seldom does worse. Fitting the ends
# of a uniform one brings it no nearer.
MOST_KS, MOST_UNIFORM_KS = 1.3, 1.7
MOST_LEVELS, TABLE_SIZE = 500, 60
LEVEL = 1e-3  # of the tests that tell distributions apart


def denoised(times: Array, clock: float) -> Array:
    """Differences of readings of a clock, without the error of the subtraction."""
    return np.round(times, 11 - math.floor(math.log10(max(clock, 1e-9))))


def completed(
    whole: Array, cut: Array, rng: np.random.Generator
) -> tuple[Array, NDArray[np.int64]]:
    """Full times for those that a run's end cut, and the whole ones that they copy.

    Each takes a longer time at random, which gives Kaplan and Meier's estimate. One
    that outlasts all goes on for the mean excess of the longest tenth.
    """
    order = np.argsort(whole)
    known = list(zip(whole[order].tolist(), order.tolist(), strict=True))
    tail = whole[order[-max(2, len(order) // 10) :]]
    times, donors = np.empty(len(cut)), np.empty(len(cut), dtype=np.int64)
    for i in np.argsort(-cut).tolist():
        first = bisect.bisect_left(known, (cut[i], -1))
        if first < len(known):
            drawn = known[rng.integers(first, len(known))]
        else:
            drawn = cut[i] + tail.mean() - tail[0], int(rng.choice(order))
        bisect.insort(known, drawn)
        times[i], donors[i] = drawn
    return times, donors


def are_alike(some: Array, others: Array) -> bool:
    """Whether two samples may well come from one distribution."""
    if some.min() == some.max() and others.min() == others.max():
        return bool(some[0] == others[0])
    error = math.sqrt(some.var() / len(some) + others.var() / len(others))
    if abs(some.mean() - others.mean()) > -stats.norm.ppf(LEVEL / 2) * error:
        return False
    return bool(stats.ks_2samp(some, others, method="asymp").pvalue > LEVEL)


def distribution_of(times: Array) -> Any:
    """The simplest distribution that the times do not contradict.

    >>> distribution_of(np.random.default_rng(0).exponential(3, 10_000))
    Exponential(mean=3.0)
    >>> distribution_of(np.array([2.0, 2.0]))
    2.0
    """
    levels, counts = np.unique(times, return_counts=True)
    if len(levels) == 1:
        return float(levels[0])
    if len(levels) <= min(MOST_LEVELS, len(times) / 4) or len(levels) < 5:
        is_even = stats.chisquare(counts).pvalue > 10 * LEVEL and counts.min() > 20
        return Empirical(levels, weights=None if is_even else counts)
    return _family(times) or _table(times)


def _family(times: Array) -> Any:
    fits = []
    for name in CONTINUOUS:
        family = FAMILIES[name]
        if family.suits(times):
            arguments = family.estimate(times)
            likelihood = family.law.logpdf(times, *arguments).sum()
            # Beyond its usual price, a parameter must bring strong evidence.
            bic = family.size * (math.log(len(times)) + 6) - 2 * likelihood
            fits.append((bic, name, arguments))
    _, name, arguments = min(fits)
    distance = ks_distance(FAMILIES[name], arguments, times) * math.sqrt(len(times))
    if distance > (MOST_UNIFORM_KS if name == "uniform" else MOST_KS):
        return None
    found = _with_round_numbers(name, arguments, times)
    mean = found.mean() if name == "normal" else found.mean
    is_near = abs(mean - times.mean()) <= 3 * stats.sem(times)
    return found if is_near and can_pack(found) else None


def _with_round_numbers(name: str, arguments: Arguments, times: Array) -> Any:
    root = math.sqrt(len(times))
    if name in ("uniform", "triangular"):
        *mode, low, width = arguments
        error = width / root * (0.5 if mode else 2 / root)
        ends = {
            "low": rounded(low, error) if low > 2 * error else 0.0,
            "high": rounded(low + width, error),
        }
        if not mode:
            return Uniform(**ends)
        # The mode that gives the observed mean, which is what queues depend on.
        peak = rounded(3 * times.mean() - sum(ends.values()), 3 * stats.sem(times))
        return Triangular(mode=min(max(peak, ends["low"]), ends["high"]), **ends)
    mean = rounded(times.mean(), stats.sem(times), or_reciprocal=name == "exponential")
    if name == "exponential":
        return Exponential(mean=mean)
    kurtosis = stats.kurtosis(times, fisher=False)
    sd = rounded(times.std(), times.std() * math.sqrt(kurtosis - 1) / (2 * root))
    if name == "normal":
        return stats.truncnorm(float(f"{-mean / sd:.6g}"), math.inf, mean, sd)
    return (Lognormal if name == "lognormal" else Gamma)(mean=mean, sd=sd)


def _table(times: Array) -> Empirical:
    """The means of slices of the sorted times, which are thinner in the tails."""
    ordered = np.sort(times)
    shares = (1 - np.cos(np.linspace(0, np.pi, TABLE_SIZE + 1))) / 2
    edges = np.unique(np.round(shares * len(times)).astype(int))
    sizes = np.diff(edges)
    means = np.add.reduceat(ordered, edges[:-1]) / sizes
    values, at = np.unique([float(f"{m:.5g}") for m in means], return_inverse=True)
    return Empirical(values, weights=np.bincount(at, sizes))
