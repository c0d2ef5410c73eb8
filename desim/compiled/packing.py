"""Write distributions into one array, from which compiled code draws."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.inputs import distributions as d
from desim.inputs.adapters import Foreign, as_distribution, is_scipy

# A row is (kind, shift, scale, a, b). Tables of values follow the last row.
WIDTH = 5
CONSTANT, EXPONENTIAL, LOGNORMAL, GAMMA, UNIFORM, TRIANGULAR = range(6)
WEIBULL, BETA, LOGLOGISTIC, PARETO, VALUES, WEIGHTED, NORMAL = range(6, 13)

_SCIPY_KINDS = {
    "beta": BETA,
    "erlang": GAMMA,
    "expon": EXPONENTIAL,
    "fisk": LOGLOGISTIC,
    "gamma": GAMMA,
    "lognorm": LOGNORMAL,
    "pareto": PARETO,
    "triang": TRIANGULAR,
    "truncnorm": NORMAL,
    "uniform": UNIFORM,
    "weibull_min": WEIBULL,
}
_LONGEST_TABLE = 10_000
_NEGLIGIBLE = 1e-15
_ROUNDING = 1e-12  # of a lower bound that is meant to be 0

Row = tuple[float, float, float, float, float]


def can_pack(distribution: Any) -> bool:
    """Whether compiled code can draw from this distribution, exactly."""
    return _form(as_distribution(distribution)) is not None


def pack(distributions: Iterable[Any]) -> NDArray[np.float64]:
    """Write distributions into one array; ``draw`` finds each by its position.

    >>> pack([d.Exponential(mean=3), 2.0]).shape
    (10,)
    """
    listed = [as_distribution(each) for each in distributions]
    rows, tables, end = [], [], WIDTH * len(listed)
    for distribution in listed:
        form = _form(distribution)
        if form is None:
            raise TypeError(f"{distribution} has no compiled form")
        if isinstance(form, d.Empirical):
            kind = VALUES if form.weights is None else WEIGHTED
            rows.append((kind, 0.0, 1.0, float(end), float(len(form.values))))
            values = np.array(form.values)
            new = [values] if kind == VALUES else [d.cumulative_shares(form), values]
            tables += new
            end += sum(map(len, new))
        else:
            rows.append(form)  # type: ignore[arg-type]
    return np.concatenate([np.array(rows, dtype=float).ravel(), *tables])


def _form(x: Any) -> Row | d.Empirical | None:
    kind = type(x)  # exactly: a subclass may sample in its own way
    if kind is d.Exponential:
        return EXPONENTIAL, 0, x.mean, 0, 0
    if kind is d.Constant:
        return CONSTANT, x.value, 0, 0, 0
    if kind is d.Lognormal:
        mu, sigma = d.log_moments(x)
        return LOGNORMAL, 0, math.exp(mu), sigma, 0
    if kind is d.Gamma:
        shape, scale = d.shape_and_scale(x)
        return GAMMA, 0, scale, shape, 0
    if kind is d.Uniform:
        return UNIFORM, x.low, x.high - x.low, 0, 0
    if kind is d.Triangular:
        return TRIANGULAR, x.low, x.high - x.low, (x.mode - x.low) / (x.high - x.low), 0
    if kind is d.Empirical:
        return x
    if kind is Foreign and is_scipy(x.source) and hasattr(x.source, "kwds"):
        return _scipy_form(x.source)
    return None


@functools.lru_cache(maxsize=1024)  # SciPy is slow to ask
def _scipy_form(frozen: Any) -> Row | d.Empirical | None:
    family, low = frozen.dist, frozen.support()[0]
    if low < -_ROUNDING or not type(family).__module__.startswith("scipy"):
        return None  # a draw may be negative, which only SimPy checks
    if hasattr(family, "pmf"):
        if hasattr(family, "xk"):
            return d.Empirical(family.xk + (low - family.xk[0]), weights=family.pk)
        values = low + np.arange(_LONGEST_TABLE)
        if frozen.sf(values[-1]) > _NEGLIGIBLE:
            return None
        weights = frozen.pmf(values)
        return d.Empirical(values[weights > 0], weights=weights[weights > 0])
    if family.name not in _SCIPY_KINDS:
        return None
    shapes = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*shapes, "loc", "scale"], frozen.args, strict=False))
    given |= frozen.kwds
    a, b, *_ = *(given[name] for name in shapes), 0, 0
    if family.name == "beta" and max(a, b) < 0.05:
        return None  # both of its gammas could round to zero
    if (
        family.name == "truncnorm"
        and math.erf(b / 2**0.5) - math.erf(a / 2**0.5) < 0.04
    ):
        return None  # under 2% of normal draws would fall between its bounds
    return _SCIPY_KINDS[family.name], given.get("loc", 0), given.get("scale", 1), a, b
