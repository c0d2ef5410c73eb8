"""Choosing a distribution for observed values."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import stats

from desim.core.errors import (
    DependenceWarning,
    DesimWarning,
    fraction,
    unknown_name,
    warn,
)
from desim.core.report import Report, Reported
from desim.core.streams import resolve_seed
from desim.core.types import Array
from desim.inputs.distributions import Constant, Distribution
from desim.inputs.families import FAMILIES, Family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_VALUES = 5
_RESAMPLES = 199
_RESAMPLE_SIZE = 1000


class PoorFitWarning(DesimWarning):
    """Every family that was tried is rejected."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DistributionFit(Reported):
    """Fitted distributions, the best first, and the values that they were fitted to."""

    distributions: Mapping[str, Distribution]
    report: Report
    values: Array

    @property
    def best(self) -> Distribution:
        """The distribution with the least BIC. It can be used in any model."""
        return next(iter(self.distributions.values()))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A QQ plot of the three best against the data."""
        from desim.plots.inputs import plot_qq

        return plot_qq(self, ax=ax)


def fit_distribution(
    values: ArrayLike,
    *,
    families: Sequence[str] | None = None,
    level: float = 0.95,
    seed: int | None = 0,
) -> DistributionFit:
    """Fit several families to values of shape (n,), in the order of observation.

    They are ranked by BIC. Each has a Kolmogorov-Smirnov distance, whose p-value
    comes from a parametric bootstrap: the textbook one is far too large for a
    distribution that was fitted to the same data. Rounded values are allowed for.

    Args:
        families: Any of exponential, gamma, lognormal, weibull, uniform, triangular
            and normal, which are the default; and for counts, poisson and
            negative binomial.

    >>> times = np.random.default_rng(2).lognormal(2, 0.8, 300)
    >>> type(fit_distribution(times, families=["gamma", "lognormal"]).best).__name__
    'Lognormal'
    """
    x, alpha = _checked(values), 1 - fraction("level", level)
    if np.ptp(x) <= 1e-12 * abs(x[0]):
        report = Report("Every value is the same", [{"family": "constant"}])
        return DistributionFit({"constant": Constant(x[0])}, report, x)
    rng, step = np.random.default_rng(resolve_seed(seed)), rounding_step(x)
    smooth = unrounded(x, step, rng)
    fits, skipped = [], []
    for name in _chosen(families):
        family = FAMILIES[name]
        data = x if family.is_discrete else smooth
        if family.suits(data) and not (family.is_discrete and (x % 1).any()):
            fits.append(_fit(name, data, step, rng))
        else:
            skipped.append(name)
    if not fits:
        raise ValueError(
            f"none of {skipped} can give these values, which run from {x.min():g} to "
            f"{x.max():g}; try other families, or desim.Empirical"
        )
    fits.sort(key=lambda fit: fit[0]["BIC"])
    found_warnings = _warnings(x, max(row["p"] for row, _ in fits), alpha)
    for category, message in found_warnings.items():
        warn(message, category)
    notes = [
        f"{message[0].upper()}{message[1:]}." for message in found_warnings.values()
    ]
    notes += [f"The values are rounded to steps of {step:g}."] * (step > 0)
    notes += [f"Not suited to these values: {', '.join(skipped)}."] * bool(skipped)
    title = f"Fits to {len(x):,} values, of mean {x.mean():.4g} and sd {x.std():.4g}"
    rows = [{**row, "rejected": row["p"] <= alpha} for row, _ in fits]
    found = {row["family"]: distribution for row, distribution in fits}
    return DistributionFit(found, Report(title, rows, notes), x)


def rounding_step(x: Array) -> float:
    """The grid on which tied values lie, such as whole minutes; else 0."""
    levels = np.unique(np.round(x, 7))
    if not 1 < len(levels) < len(x):
        return 0.0
    step = np.diff(levels).min()
    step = np.ptp(levels) / np.round(np.ptp(levels) / step)
    off_grid = np.abs(levels / step - np.round(levels / step)).max()
    return float(step) if off_grid < 0.01 and step > 1e-6 else 0.0


def unrounded(x: Array, step: float, rng: Generator) -> Array:
    """Spread rounded values over their steps, without making any negative."""
    spread = x + step * rng.uniform(-0.5, 0.5, len(x))
    return np.abs(spread) if x.min() >= 0 else spread


def ks_distance(family: Family, arguments: tuple[float, ...], x: Array) -> float:
    """The largest gap between the fitted and the observed distribution function."""
    levels, counts = np.unique(x, return_counts=True)
    seen, fitted = counts.cumsum() / len(x), family.law.cdf(levels, *arguments)
    below = family.law.cdf(levels - 1, *arguments) if family.is_discrete else fitted
    before = seen - counts / len(x)
    return float(max(np.abs(seen - fitted).max(), np.abs(before - below).max()))


def _fit(
    name: str, x: Array, step: float, rng: Generator
) -> tuple[dict[str, Any], Distribution]:
    family = FAMILIES[name]
    arguments = family.estimate(x)
    density = family.law.logpdf if not family.is_discrete else family.law.logpmf
    bic = family.size * np.log(len(x)) - 2 * density(x, *arguments).sum()
    gap, size = ks_distance(family, arguments, x), min(len(x), _RESAMPLE_SIZE)
    # Besag and Clifford's rule: stop once the p-value is plainly not small.
    beaten, tried = 0, 0
    while beaten < 15 and tried < _RESAMPLES:
        again = family.law.rvs(*arguments, size=size, random_state=rng)
        if step and not family.is_discrete:
            again = unrounded(np.round(again / step) * step, step, rng)
        other = ks_distance(family, family.estimate(again), again)
        beaten += other * np.sqrt(size) >= gap * np.sqrt(len(x))
        tried += 1
    p = beaten / tried if tried < _RESAMPLES else (beaten + 1) / (tried + 1)
    distribution = family.distribution(arguments)
    row = {"family": name, "mean": distribution.mean, "sd": distribution.sd}
    return row | {"BIC": float(bic), "KS": gap, "p": float(p)}, distribution


def _warnings(x: Array, best_p: float, alpha: float) -> dict[type[Warning], str]:
    found_warnings: dict[type[Warning], str] = {}
    n = len(x)
    if (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all():
        if n > 8:
            found_warnings[DependenceWarning] = (
                "the values are sorted, so their independence cannot be checked; "
                "pass them in the order of observation"
            )
    elif dependence := _autocorrelation(x, alpha / 5):
        found_warnings[DependenceWarning] = (
            f"the values are not independent ({dependence}), and independent draws "
            "will misjudge queues; look for a trend or a daily cycle, or learn the "
            "sequence with surrogate.NIM"
        )
    if best_p <= alpha:
        found_warnings[PoorFitWarning] = (
            "every family is rejected; look at the QQ plot, and consider "
            "desim.Empirical(values)"
        )
    return found_warnings


def _autocorrelation(x: Array, alpha: float) -> str | None:
    """The largest rank correlation, if the Ljung-Box test finds dependence."""
    from statsmodels.tsa.stattools import acf, q_stat

    rho = acf(stats.rankdata(x), nlags=min(10, len(x) // 4))[1:]
    if q_stat(rho, len(x))[1][-1] >= alpha:
        return None
    worst = np.abs(rho).argmax()
    return f"rank correlation {rho[worst]:.2f} at lag {worst + 1}"


def _chosen(families: Sequence[str] | None) -> list[str]:
    if families is None:
        return [name for name, family in FAMILIES.items() if not family.is_discrete]
    names = [families] if isinstance(families, str) else list(families)
    for name in names:
        if str(name).lower() not in FAMILIES:
            raise unknown_name("family", name, FAMILIES)
    return list(dict.fromkeys(name.lower() for name in names))


def _checked(values: ArrayLike) -> Array:
    given = np.asarray(values)
    if given.dtype.kind in "mM":
        raise TypeError(
            "values holds dates or time spans; divide spans by their unit, as in "
            "values / pandas.Timedelta(minutes=1), or use fit_schedule for arrivals"
        )
    if given.ndim != 1 or len(given) < LEAST_VALUES:
        raise ValueError(
            f"values has shape {given.shape}; pass a list of {LEAST_VALUES} or more"
        )
    if given.dtype.kind not in "biuf":
        import pandas as pd

        from desim.tables.numbers import as_numbers

        return as_numbers(pd.Series(values, name=getattr(values, "name", "values")))
    if wrong := int((~np.isfinite(given)).sum()):
        raise ValueError(
            f"{wrong} of the values are NaN or infinite; remove them first"
        )
    return given.astype(float)
