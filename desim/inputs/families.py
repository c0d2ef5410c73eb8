"""The families of distributions that are fitted to data, and their estimators."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats

from desim.core.types import Array
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import (
    Distribution,
    Exponential,
    Gamma,
    Lognormal,
    Triangular,
    Uniform,
)

Arguments = tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Family:
    """A SciPy family, with a quick estimator of its positional arguments."""

    law: Any
    size: int  # the number of free parameters
    estimate: Callable[[Array], Arguments]
    suits: Callable[[Array], Any] = lambda x: x.min() > 0
    native: Callable[[Any], Distribution] | None = None

    @property
    def is_discrete(self) -> bool:
        """Whether it is a family of counts."""
        return hasattr(self.law, "pmf")

    def distribution(self, arguments: Arguments) -> Distribution:
        """One of desim's own distributions where there is one; else SciPy's."""
        frozen = self.law(*(float(f"{each:.6g}") for each in arguments))
        return self.native(frozen) if self.native else as_distribution(frozen)


def _weibull(x: Array) -> Arguments:
    """Maximum likelihood by one root search. SciPy's is too slow for a bootstrap."""
    logs = np.log(x / x.max())

    def score(shape: float) -> float:
        powers = np.exp(shape * logs)
        return float(powers @ logs / powers.sum() - 1 / shape - logs.mean())

    guess = 1 / logs.std()
    shape = optimize.brentq(score, guess / 1e3, guess * 1e6, rtol=1e-6)
    return shape, 0, x.max() * np.exp(shape * logs).mean() ** (1 / shape)


def _uniform(x: Array) -> Arguments:
    margin = np.ptp(x) / (len(x) - 1)
    low = max(x.min() - margin, 0)
    return low, x.max() + margin - low


def _triangular(x: Array) -> Arguments:
    """The likeliest of a grid of ends, each with its likeliest mode."""
    x, n = np.sort(x), len(x)
    best = (-np.inf, 0.5, 0.0, 1.0)
    margins = np.ptp(x) * np.array([1 / n, 0.4 / np.sqrt(n), 1 / np.sqrt(n)])
    for low in np.maximum(x[0] - margins, 0):
        for width in x[-1] + margins - low:
            u = np.clip((x - low) / width, 1e-12, 1 - 1e-12)
            rise, fall, left = np.log(u), np.log1p(-u), np.arange(1, n + 1)
            fits = rise.cumsum() - left * rise - n * np.log(width)
            fits += fall.sum() - fall.cumsum() - (n - left) * fall
            best = max(best, (fits.max(), u[fits.argmax()], low, width))
    return best[1:]


def _negative_binomial(x: Array) -> Arguments:
    mean = max(x.mean(), 1e-9)
    share = min(mean / max(x.var(ddof=1), 1e-9), 0.999)
    return mean * share / (1 - share), share


def _not_negative(x: Array) -> Any:
    return x.min() >= 0


def _triangle(frozen: Any) -> Distribution:
    share, low, width = frozen.args
    return Triangular(low=low, mode=low + share * width, high=low + width)


FAMILIES = {
    "exponential": Family(
        stats.expon,
        1,
        lambda x: (0, x.mean()),
        _not_negative,
        lambda f: Exponential(mean=f.mean()),
    ),
    "gamma": Family(
        stats.gamma,
        2,
        lambda x: stats.gamma.fit(x, floc=0),
        lambda x: x.min() > 0 and x.std() > 1e-5 * x.mean(),
        lambda f: Gamma(mean=f.mean(), sd=f.std()),
    ),
    "lognormal": Family(
        stats.lognorm,
        2,
        lambda x: stats.lognorm.fit(x, floc=0),
        lambda x: x.min() > 0 and np.log(x).std() < 10,
        lambda f: Lognormal(mean=f.mean(), sd=f.std()),
    ),
    "weibull": Family(stats.weibull_min, 2, _weibull),
    "uniform": Family(
        stats.uniform,
        2,
        _uniform,
        _not_negative,
        lambda f: Uniform(low=f.support()[0], high=f.support()[1]),
    ),
    "triangular": Family(stats.triang, 3, _triangular, _not_negative, _triangle),
    # Data that are never negative get a normal that is cut off at zero.
    "normal": Family(
        stats.truncnorm,
        2,
        lambda x: (-x.mean() / x.std() if x.min() >= 0 else -40, 40, x.mean(), x.std()),
        lambda x: x.min() < 0 or x.mean() > 2 * x.std(),
    ),
    "poisson": Family(stats.poisson, 1, lambda x: (x.mean(),), _not_negative),
    "negative binomial": Family(stats.nbinom, 2, _negative_binomial, _not_negative),
}
