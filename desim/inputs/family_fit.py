"""Fit one family to values, and test the fit by a parametric bootstrap."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.random import Generator

from desim.core.types import Array
from desim.inputs.distributions import Distribution, Empirical
from desim.inputs.families import FAMILIES, Arguments, Family
from desim.inputs.rounding import RoundedValues, unrounded

_RESAMPLES = 199
_RESAMPLE_SIZE = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class FamilyFit:
    """One fitted distribution.

    Attributes:
        family: None for the observed frequencies, which need no test.
        tested: The values that the test of fit sees; rounded ones are imputed.
    """

    name: str
    distribution: Distribution
    bic: float
    family: Family | None
    tested: Array

    @property
    def is_discrete(self) -> bool:
        """Whether its draws are whole numbers."""
        return self.family is None or self.family.is_discrete

    def row(self, rng: Generator) -> dict[str, Any]:
        """Its row of the report, with the test of fit."""
        gap, p = (
            _ks_test(self.family, self.tested, rng) if self.family else (0.0, math.nan)
        )
        mean, sd = self.distribution.mean, self.distribution.sd
        return {
            "family": self.name,
            "mean": mean,
            "sd": sd,
            "BIC": self.bic,
            "KS": gap,
            "p": p,
        }


def fit_family(name: str, x: Array, step: float, rng: Generator) -> FamilyFit | None:
    """Fit a family to values rounded to ``step``; None if it cannot give them."""
    family = FAMILIES[name]
    is_rounded = step > 0 and not family.is_discrete
    values = unrounded(x, step, rng) if is_rounded else x
    if not family.suits(values) or (family.is_discrete and (x % 1).any()):
        return None
    arguments = family.estimate(values)
    if is_rounded:
        rounded = RoundedValues(x, step)
        arguments = rounded.estimate(family, arguments)
        log_likelihood = rounded.log_likelihood(family, arguments)
        values = rounded.imputed(family, arguments, rng)
    else:
        density = family.law.logpmf if family.is_discrete else family.law.logpdf
        log_likelihood = density(x, *arguments).sum()
    bic = _bic(family.size, len(x), log_likelihood)
    return FamilyFit(name, family.distribution(arguments), bic, family, values)


def fit_frequencies(x: Array) -> FamilyFit:
    """The observed values, each as likely as it was frequent."""
    levels, counts = np.unique(x, return_counts=True)
    bic = _bic(int(np.ptp(x)), len(x), counts @ np.log(counts / len(x)))
    return FamilyFit("empirical", Empirical(levels, weights=counts), bic, None, x)


def ks_distance(family: Family, arguments: Arguments, x: Array) -> float:
    """The largest gap between the fitted and the observed distribution function."""
    levels, counts = np.unique(x, return_counts=True)
    seen, fitted = counts.cumsum() / len(x), family.law.cdf(levels, *arguments)
    below = family.law.cdf(levels - 1, *arguments) if family.is_discrete else fitted
    before = seen - counts / len(x)
    return float(max(np.abs(seen - fitted).max(), np.abs(before - below).max()))


def _bic(parameters: int, n: int, log_likelihood: float) -> float:
    return float(parameters * math.log(n) - 2 * log_likelihood)


def _ks_test(family: Family, x: Array, rng: Generator) -> tuple[float, float]:
    """The Kolmogorov-Smirnov distance from the fitted family, and its p-value."""
    arguments = family.estimate(x)
    gap, size = ks_distance(family, arguments, x), min(len(x), _RESAMPLE_SIZE)
    # Besag and Clifford's rule: stop once the p-value is plainly not small.
    beaten, tried = 0, 0
    while beaten < 15 and tried < _RESAMPLES:
        again = family.law.rvs(*arguments, size=size, random_state=rng)
        other = ks_distance(family, family.estimate(again), again)
        beaten += other * math.sqrt(size) >= gap * math.sqrt(len(x))
        tried += 1
    return gap, beaten / tried if tried < _RESAMPLES else (beaten + 1) / (tried + 1)
