"""Choose a distribution for observed values."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from desim.core.errors import (
    DependenceWarning,
    DesimWarning,
    fraction,
    unknown_name,
    warn,
)
from desim.core.io.report import Report, Reported
from desim.core.streams import resolve_seed
from desim.core.types import Array
from desim.inputs.distributions import Constant, Distribution, Empirical
from desim.inputs.families import FAMILIES
from desim.inputs.family_fit import FamilyFit, fit_family, fit_frequencies
from desim.inputs.rounding import TO_MIDDLE, rounding_step
from desim.tables.durations import as_seconds, holds_durations, unit_seconds
from desim.tables.numbers import as_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LEAST_VALUES = 5
_SMALL_COUNT = 12
_STRONG_EVIDENCE, _VERY_STRONG_EVIDENCE = 6, 10  # as differences in BIC
_COARSE = 0.05  # a step under this share of the mean makes no rounding matter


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
        """The first in the report. It can be used in any model."""
        return next(iter(self.distributions.values()))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """A QQ plot of the three best against the data."""
        from desim.plots.inputs import plot_qq

        return plot_qq(self, ax=ax)


def fit_distribution(
    values: ArrayLike,
    *,
    families: Sequence[str] | None = None,
    counts: bool | None = None,
    rounded: str | None = None,
    unit: str | None = None,
    level: float = 0.95,
    seed: int | None = 0,
) -> DistributionFit:
    """Fit several families to values of shape (n,), in the order of observation.

    They are ranked by BIC. Each has a Kolmogorov-Smirnov distance, whose p-value
    comes from a parametric bootstrap: the textbook one is far too large for a
    distribution that was fitted to the same data. A rounded value stands for the
    interval around it. If all are rejected, and none was named, the best is the
    empirical distribution.

    Args:
        families: Any of exponential, gamma, lognormal, weibull, uniform, triangular
            and normal; and for counts, poisson, negative binomial, shifted negative
            binomial (which begins at 1) and discrete uniform.
        counts: Whether whole numbers are counts, or rounded measurements. By default
            the values decide, and the report says how.
        rounded: How measurements were rounded: "nearest", "down" or "up". By default it
            is to the nearest step, and values that clearly suggest otherwise are refused.
        unit: For durations such as 0:06:01, the model's unit of time: "minutes".

    >>> times = np.random.default_rng(2).lognormal(2, 0.8, 300)
    >>> type(fit_distribution(times, families=["gamma", "lognormal"]).best).__name__
    'Lognormal'
    """
    x, alpha = _checked(values, unit), 1 - fraction("level", level)
    step = rounding_step(x)
    if rounded is not None:
        if counts:
            raise ValueError("counts are exact; pass counts=True or rounded, not both")
        if _is_whole(x) and np.ptp(x):  # known to be rounded, so no ties need show it
            step = float(np.gcd.reduce(x.astype(np.int64)))
        x = _middles(x, step, rounded)
    if np.ptp(x) <= 1e-12 * abs(x[0]):
        report = Report("Every value is the same", [{"family": "constant"}])
        return DistributionFit({"constant": Constant(x[0])}, report, x)
    rng = np.random.default_rng(resolve_seed(seed))
    may_count = _is_whole(x) and step <= 1 and rounded is None
    names = _chosen(families, counts, may_count)
    found = [fit for name in names if (fit := fit_family(name, x, step, rng))]
    if not found:
        raise ValueError(
            f"none of {names} can give these values, which run from {x.min():g} to "
            f"{x.max():g}; try other families, or desim.Empirical"
        )
    skipped = [name for name in names if name not in {fit.name for fit in found}]
    notes: list[str] = []
    continuous = [fit for fit in found if not fit.is_discrete]
    if families is None and any(fit.is_discrete for fit in found):
        found, notes = _counts_or_measurements(found, x, counts)
    found.sort(key=lambda fit: fit.bic)
    if step and rounded is None and not found[0].is_discrete:
        _require_nearest(found, x, step, alpha)
    rows = [fit.row(rng) for fit in found]
    rows = [{**row, "rejected": row["p"] <= alpha} for row in rows]
    all_rejected = all(row["rejected"] for row in rows)
    if all_rejected and families is None:
        found.insert(0, FamilyFit("empirical", Empirical(x), np.nan, None, x))
        rows.insert(0, {**found[0].row(rng), "rejected": False})
    for category, message in _warnings(x, all_rejected, found[0], alpha).items():
        warn(message, category)
        notes.append(f"{message[0].upper()}{message[1:]}.")
    if step and not found[-1].is_discrete:
        notes.append(
            f"The values are in steps of {step:g}, and were read with "
            f"rounded={rounded or 'nearest'!r}."
        )
    if families is None:  # name only those of the kind that was chosen
        kind = found[-1].is_discrete
        skipped = [name for name in skipped if FAMILIES[name].is_discrete == kind]
    notes += [f"Not suited to these values: {', '.join(skipped)}."] * bool(skipped)
    title = f"Fits to {len(x):,} values, of mean {x.mean():.4g} and sd {x.std():.4g}"
    # The continuous fits can be had by name even if the values were read as counts.
    distributions = {fit.name: fit.distribution for fit in [*found, *continuous]}
    return DistributionFit(distributions, Report(title, rows, notes), x)


def _middles(x: Array, step: float, rounded: str) -> Array:
    """The middle of the interval that each value stands for."""
    way = str(rounded).lower()
    if way not in TO_MIDDLE:
        raise unknown_name("way of rounding", rounded, TO_MIDDLE)
    if way != "nearest" and not step:
        raise ValueError(f"rounded is {rounded!r}, but the values show no common step")
    if way == "up" and x.min() == 0:
        raise ValueError(
            "rounded is 'up', but then no positive value can be written as 0"
        )
    return x + TO_MIDDLE[way] * step


def _require_nearest(
    fits: list[FamilyFit], x: Array, step: float, alpha: float
) -> None:
    """Refuse values that fit far better if they were rounded down or up.

    That is a doubt and no proof: a time with a fixed minimum looks as if rounded up.
    """
    rng = np.random.default_rng(0)
    for way in ("down", "up") if step > _COARSE * x.mean() else ():
        if (moved := x + TO_MIDDLE[way] * step).min() <= 0:
            continue
        others = (fit_family(fit.name, moved, step, rng) for fit in fits)
        best = min(filter(None, others), key=lambda fit: fit.bic, default=fits[0])
        is_better = best.bic < fits[0].bic - _VERY_STRONG_EVIDENCE
        if is_better and best.row(rng)["p"] > alpha:
            raise ValueError(
                f"the values are in steps of {step:g}, and fit far better if they were "
                f"rounded {way}. Their mean is then {best.distribution.mean:.3g} and not "
                f"{fits[0].distribution.mean:.3g}. Say how they were rounded: "
                "rounded='nearest', 'down' or 'up'"
            )


def _counts_or_measurements(
    fits: list[FamilyFit], x: Array, counts: bool | None
) -> tuple[list[FamilyFit], list[str]]:
    """The fits for one of the two readings of whole numbers, and a note on the choice."""
    discrete = [*(fit for fit in fits if fit.is_discrete), fit_frequencies(x)]
    continuous = [fit for fit in fits if not fit.is_discrete]
    if counts:
        return discrete, []
    # Once it is rounded, a uniform is a discrete uniform, and so no evidence against one.
    rivals = [fit.bic for fit in continuous if fit.name != "uniform"]
    evidence = min(fit.bic for fit in discrete) - min(rivals, default=np.inf)
    # Small whole numbers stay whole. That keeps their mean even if they were rounded,
    # unless many were rounded down to zero.
    needed = 0.0
    if x.max() <= _SMALL_COUNT:
        needed = _STRONG_EVIDENCE if np.mean(x == 0) > 1 / 3 else np.inf
    if evidence > needed:
        return continuous, ["If these whole numbers are counts, pass counts=True."]
    return discrete, [
        "The whole numbers were read as counts; if they are rounded measurements, "
        "pass counts=False."
    ]


def _warnings(
    x: Array, all_rejected: bool, best: FamilyFit, alpha: float
) -> dict[type[Warning], str]:
    found: dict[type[Warning], str] = {}
    n = len(x)
    if (np.diff(x) >= 0).all() or (np.diff(x) <= 0).all():
        if n > 8:
            found[DependenceWarning] = (
                "the values are sorted, so their independence cannot be checked; "
                "pass them in the order of observation"
            )
    elif dependence := _autocorrelation(x, alpha / 5):
        found[DependenceWarning] = (
            f"the values are not independent ({dependence}), and independent draws "
            "will misjudge queues; look for a trend or a daily cycle, or learn the "
            "sequence with surrogate.NIM"
        )
    if all_rejected:
        found[PoorFitWarning] = (
            "every family that was named is rejected; try others, or "
            "desim.Empirical(values)"
            if best.family
            else "every family is rejected, so the best draws from the observed values"
        )
    return found


def _autocorrelation(x: Array, alpha: float) -> str | None:
    """The largest rank correlation, if the Ljung-Box test finds dependence."""
    from statsmodels.tsa.stattools import acf, q_stat

    rho = acf(stats.rankdata(x), nlags=min(10, len(x) // 4))[1:]
    if q_stat(rho, len(x))[1][-1] >= alpha:
        return None
    worst = np.abs(rho).argmax()
    return f"rank correlation {rho[worst]:.2f} at lag {worst + 1}"


def _is_whole(x: Array) -> bool:
    return bool(x.min() >= 0 and not (x % 1).any())


def _chosen(
    families: Sequence[str] | None, counts: bool | None, may_count: bool
) -> list[str]:
    if families is None:
        kinds = {False, may_count} if counts is None else {bool(counts)}
        return [
            name for name, family in FAMILIES.items() if family.is_discrete in kinds
        ]
    names = [families] if isinstance(families, str) else list(families)
    for name in names:
        if str(name).lower() not in FAMILIES:
            raise unknown_name("family", name, FAMILIES)
    return list(dict.fromkeys(name.lower() for name in names))


def _checked(values: ArrayLike, unit: str | None) -> Array:
    if np.ndim(values) != 1 or np.size(values) < LEAST_VALUES:
        raise ValueError(
            f"values has shape {np.shape(values)}; pass a list of {LEAST_VALUES} or more"
        )
    column = values if isinstance(values, pd.Series) else pd.Series(values)
    column = column.rename("values") if column.name is None else column
    if column.dtype.kind == "M":
        raise TypeError("values holds dates; use fit_schedule for times of arrival")
    if not holds_durations(column):
        return as_numbers(column)
    if unit is None:
        raise ValueError(
            f"{column.name!r} holds durations; name the model's unit of time, as in "
            "unit='minutes'"
        )
    lengths = as_seconds(column) / unit_seconds(unit)
    return as_numbers(pd.Series(lengths, column.index, name=column.name))
