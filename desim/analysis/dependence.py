"""Correlation between successive values, and what it does to an interval."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import DependenceWarning, warn
from desim.core.estimation.intervals import t_quantile
from desim.core.types import Array

FEWEST_INDEPENDENT = 6  # values that are worth fewer may be a trend, and have no mean


def correlations(values: Array) -> Array:
    """The autocorrelation at every lag."""
    from statsmodels.tsa.stattools import acf

    return acf(values / np.abs(values).max(), nlags=len(values) - 1, fft=True)


def effective_size(values: Array) -> float:
    """How many independent values these are worth, by Geyer's initial monotone sequence."""
    n = len(values)
    if values.min() == values.max():
        return float(n)
    # Sums of neighbouring lags are positive and fall; where they do not, it is noise.
    pairs = correlations(values)[: n - n % 2].reshape(-1, 2).sum(axis=1)
    pairs = np.minimum.accumulate(pairs)
    return float(n / max(1.0, 2 * pairs[pairs > 0].sum() - 1))


def dependence_inflation(values: Array) -> float:
    """The factor on an estimate's variance if neighbours are alike, with a warning.

    Successive customers of one run are. It is 1 for values that look independent.
    """
    n = len(values)
    if n < 20 or (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return (
            1.0  # too few to tell, or sorted, which hides the order that they came in
        )
    # Ranks, so that two large neighbours in a heavy tail raise no false alarm.
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which] - n / 2
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    if correlation <= max(0.05, 3.3 / math.sqrt(n)):
        return 1.0
    worth = min(map(effective_size, (ranks, values[np.isfinite(values)])))
    warn(
        f"neighbouring values are correlated ({correlation:.2f}), so the {n} are worth "
        f"about {worth:.0f} independent ones, and the interval is widened to match. Pass "
        "one value from each replication; for the observations of one run, use batch_means",
        DependenceWarning,
    )
    if worth < FEWEST_INDEPENDENT:
        return math.inf
    # That worth is itself estimated, with about a quarter as many degrees of freedom.
    return n / worth * float(t_quantile(1 + worth / 4, 0.95) / t_quantile(n, 0.95)) ** 2
