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
TINY = 1e-300  # in place of a positive value that underflowed to 0
_UNCUT = 40  # standard deviations, beyond which a normal has no mass


@dataclasses.dataclass(frozen=True)
class Family:
    """A SciPy family, with a quick estimator of its positional arguments.

    Attributes:
        free: The positions of the arguments that are estimated.
        suits: Whether the family can give these values.
        native: Converts a frozen SciPy distribution to desim's own.
        constrain: Makes arguments valid after the free ones were changed.
    """

    law: Any
    free: tuple[int, ...]
    estimate: Callable[[Array], Arguments]
    suits: Callable[[Array], Any] = lambda x: x.min() > 0
    native: Callable[[Any], Distribution] | None = None
    constrain: Callable[..., Arguments] = lambda *arguments: arguments

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return len(self.free)

    @property
    def is_discrete(self) -> bool:
        """Whether it is a family of counts."""
        return hasattr(self.law, "pmf")

    def distribution(self, arguments: Arguments) -> Distribution:
        """One of desim's own distributions where there is one; else SciPy's."""
        short = (a if isinstance(a, int) else float(f"{a:.6g}") for a in arguments)
        frozen = self.law(*short)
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


def _normal(x: Array) -> Arguments:
    """Data that are never negative get a normal that is cut off at zero."""
    low = -x.mean() / x.std() if x.min() >= 0 else -_UNCUT
    return low, _UNCUT, x.mean(), x.std()


def _cut_as_before(low: float, high: float, mean: float, sd: float) -> Arguments:
    return (low if low == -_UNCUT else -mean / sd), high, mean, sd


FAMILIES = {
    "exponential": Family(
        stats.expon,
        free=(1,),
        estimate=lambda x: (0, x.mean()),
        suits=_not_negative,
        native=lambda f: Exponential(mean=f.mean()),
    ),
    "gamma": Family(
        stats.gamma,
        free=(0, 2),
        estimate=lambda x: stats.gamma.fit(np.maximum(x, TINY), floc=0),
        suits=lambda x: x.min() > 0 and x.std() > 1e-5 * x.mean(),
        native=lambda f: Gamma(mean=f.mean(), sd=f.std()),
    ),
    "lognormal": Family(
        stats.lognorm,
        free=(0, 2),
        estimate=lambda x: stats.lognorm.fit(x, floc=0),
        suits=lambda x: x.min() > 0 and np.log(x).std() < 10,
        native=lambda f: Lognormal(mean=f.mean(), sd=f.std()),
    ),
    "weibull": Family(stats.weibull_min, free=(0, 2), estimate=_weibull),
    "uniform": Family(
        stats.uniform,
        free=(0, 1),
        estimate=_uniform,
        suits=_not_negative,
        native=lambda f: Uniform(low=f.support()[0], high=f.support()[1]),
        constrain=lambda low, width: (abs(low), width),
    ),
    "triangular": Family(
        stats.triang,
        free=(0, 1, 2),
        estimate=_triangular,
        suits=_not_negative,
        native=_triangle,
        constrain=lambda mode, low, width: (min(abs(mode), 1), abs(low), width),
    ),
    "normal": Family(
        stats.truncnorm,
        free=(2, 3),
        estimate=_normal,
        suits=lambda x: x.min() < 0 or x.mean() > 2 * x.std(),
        constrain=_cut_as_before,
    ),
    "poisson": Family(
        stats.poisson, free=(0,), estimate=lambda x: (x.mean(),), suits=_not_negative
    ),
    "negative binomial": Family(
        stats.nbinom, free=(0, 1), estimate=_negative_binomial, suits=_not_negative
    ),
    "shifted negative binomial": Family(  # for counts that begin at 1
        stats.nbinom,
        free=(0, 1),
        estimate=lambda x: (*_negative_binomial(x - 1), 1),
        suits=lambda x: x.min() == 1,
    ),
    "discrete uniform": Family(
        stats.randint,
        free=(0, 1),
        estimate=lambda x: (int(x.min()), int(x.max()) + 1),
        suits=_not_negative,
    ),
}
