"""Estimates of arithmetic on statistics, from runs or from an evaluator's answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from desim.core.estimation.arithmetic import Expression, terms_of
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.intervals import mean_bounds
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.evaluator import Evaluator
from desim.core.model import Model
from desim.core.types import Array

Quantity: TypeAlias = Statistic | Expression  # what a search optimises or bounds

_STEP = 1e-100  # imaginary, so that a derivative loses no digits


def as_quantity(quantity: Any) -> Quantity:
    """An expression as it is, and an output's name as its mean."""
    return quantity if isinstance(quantity, Expression) else as_statistic(quantity)


def all_terms(quantities: Sequence[Quantity]) -> list[Statistic]:
    """The different statistics that some quantities are made of."""
    return list(dict.fromkeys(t for each in quantities for t in terms_of(each)))


def slope(
    expression: Expression, values: Mapping[Statistic, Any], term: Statistic
) -> float:
    """The derivative by one term, by the complex-step method."""
    moved = {**values, term: values[term] + _STEP * 1j}
    return float(np.imag(expression.evaluate(moved)) / _STEP)


def linearized(expression: Expression, observed: Mapping[Statistic, Array]) -> Array:
    """One number for each run, by the delta method, from those of each term.

    Their mean is the expression's estimate, and their spread gives its error. A run
    that lacks any term is NaN.
    """
    good: Any = ~np.isnan(list(observed.values())).any(axis=0)
    if not good.any():
        return np.full(len(good), np.nan)
    means = {term: values[good].mean() for term, values in observed.items()}
    with np.errstate(invalid="ignore"):
        result = expression.evaluate(means) + sum(
            slope(expression, means, term) * (values - means[term])
            for term, values in observed.items()
        )
    return np.where(np.isfinite(result), result, np.nan)


def from_runs(
    expression: Expression,
    estimates: Mapping[Statistic, Estimate],
    observed: Mapping[Statistic, Array],
) -> Estimate:
    """The expression for one design, from each term's estimate and observations.

    The delta method allows for the terms varying together. A term's own interval may be
    wider than its noise, as for missing runs or a rare event. That part is added as if
    every term erred the same way.
    """
    first = next(iter(estimates.values()))
    value = expression.evaluate({term: e.value for term, e in estimates.items()})
    beyond_noise = {}
    for term, own in estimates.items():
        below, above = _half_widths(observed[term], own.level)
        low, high = np.fmin(own.low + below, own.value), own.high - above
        beyond_noise[term] = low, np.fmax(high, own.value)
    low, high = expression.bounds(beyond_noise)
    below, above = _half_widths(linearized(expression, observed), first.level)
    # The delta method does not see a divisor that may be zero.
    widest = expression.bounds({t: (e.low, e.high) for t, e in estimates.items()})
    low, high = np.where(np.isinf(widest), widest, [low - below, high + above])
    missing = max(each.missing for each in estimates.values())
    n = min(each.n for each in estimates.values())
    constant = all(each.constant for each in estimates.values())
    return Estimate(value, low, high, n, first.level, missing, constant=constant)


def estimates_of(
    evaluator: Evaluator,
    models: Sequence[Model],
    quantities: Sequence[Quantity],
    **options: Any,
) -> list[Estimate]:
    """An evaluator's estimates. An expression spans all that its terms' intervals allow."""
    terms = all_terms(quantities)
    found = dict(zip(terms, evaluator.estimate(models, terms, **options), strict=True))
    values = {term: each.value for term, each in found.items()}
    ends = {term: (each.low, each.high) for term, each in found.items()}
    first = found[terms[0]]
    return [
        Estimate(each.evaluate(values), *each.bounds(ends), first.n, first.level)
        if isinstance(each, Expression)
        else found[each]
        for each in quantities
    ]


def _half_widths(observed: Array, level: float) -> tuple[float, float]:
    """How far the interval of a mean reaches below it and above it."""
    mean, low, high = (each[0] for each in mean_bounds(observed[None], level))
    return mean - low, high - mean
