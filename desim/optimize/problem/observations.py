"""One number a replication for any statistic, so that methods need only know means.

For a mean or a probability these are the runs' own values. For the rest they are
influence values: they average to the estimate, and their spread is its error.
"""

from __future__ import annotations

import numpy as np

from desim.core.estimation.arithmetic import Expression, terms_of
from desim.core.estimation.intervals import moments
from desim.core.estimation.statistics import (
    Probability,
    Quantile,
    Statistic,
    Variance,
    hits_of,
)
from desim.core.samples import Samples, lengths_of
from desim.core.types import Array
from desim.optimize.problem.expressions import Quantity, linearized
from desim.optimize.problem.failures import as_worst
from desim.optimize.problem.objective import Goal

Runs = Array | list[Array | None]  # numbers, NaN if failed; or paths, None if failed
Outputs = dict[str, Runs]  # one design's runs, by output


def runs_of(samples: Samples, output: str) -> list[Runs]:
    """Each model's runs of an output, without padding."""
    table = samples.table(output)
    table = np.where(np.isinf(table), np.nan, table)
    if table.ndim == 2:
        return [row[:n] for row, n in zip(table, samples.counts, strict=True)]
    failed = {(f.index, f.replication - samples.start) for f in samples.failures}
    lengths = lengths_of(samples, output)

    def path(i: int, j: int) -> Array | None:
        values = table[i, j, : lengths[i, j]].copy()
        return None if (i, j) in failed or np.isnan(values).any() else values

    return [[path(i, j) for j in range(n)] for i, n in enumerate(samples.counts)]


def joined(earlier: Outputs, later: Outputs) -> Outputs:
    """Two stretches of a design's runs as one. The first may be empty."""
    return {k: _joined(earlier[k], v) for k, v in later.items()} if earlier else later


def _joined(earlier: Runs, later: Runs) -> Runs:
    if isinstance(earlier, np.ndarray) and isinstance(later, np.ndarray):
        return np.concatenate([earlier, later])
    # A stretch that all failed has no paths to show.
    return [run if isinstance(run, np.ndarray) else None for run in (*earlier, *later)]


def observations(statistic: Statistic, runs: Runs) -> Array:
    """One value for each run, NaN where it failed, whose mean estimates the statistic.

    >>> observations(Variance("x"), np.array([1.0, 2.0, 6.0])).mean().item()
    7.0
    """
    result = np.full(len(runs), np.nan)
    if isinstance(runs, np.ndarray):
        good = ~np.isnan(runs)
        if good.any():
            result[good] = _influence(statistic, runs[good])
        return result
    paths = [run for run in runs if run is not None]
    sizes = np.array([len(path) for path in paths])
    if sizes.sum():
        pooled = _influence(statistic, np.concatenate(paths))
        owner = np.repeat(np.arange(len(paths)), sizes)
        excess = np.bincount(owner, pooled - pooled.mean(), minlength=len(paths))
        result[[run is not None for run in runs]] = (
            pooled.mean() + excess / sizes.mean()
        )
    return result


def observations_of(quantity: Quantity, runs: Outputs, n: int | None = None) -> Array:
    """``observations`` of a statistic or an expression, in a design's first ``n`` runs."""
    each = {t: observations(t, runs[t.output][:n]) for t in terms_of(quantity)}
    if isinstance(quantity, Expression):
        return linearized(quantity, each)
    return each[quantity]


def run_means(runs: Runs) -> Array:
    """Each run's number, or the mean of its path; NaN where it failed.

    An empty path is left out.
    """
    if isinstance(runs, np.ndarray):
        return runs
    paths = (run for run in runs if run is None or len(run))
    return np.array([np.nan if run is None else run.mean() for run in paths])


def summary(seen: Array, goal: Goal) -> tuple[Array, Array]:
    """Means and variances over the runs of shape (m, n, statistics).

    A failed run counts as the worst, and the mean is NaN where most runs failed.
    """
    m, n, k = seen.shape
    rows = as_worst(seen, goal).transpose(0, 2, 1).reshape(-1, n)
    means, variances = np.reshape(moments(rows)[1:], (2, m, k))
    return means, np.nan_to_num(variances)


def _influence(statistic: Statistic, values: Array) -> Array:
    n = len(values)
    if isinstance(statistic, Probability):
        return hits_of(statistic, values)
    if isinstance(statistic, Variance):
        return (values - values.mean()) ** 2 * n / max(n - 1, 1)
    if isinstance(statistic, Quantile):
        q = statistic.q
        half = min(2 * np.sqrt(q * (1 - q) / n), 0.5)
        levels = [max(q - half, 0), q, min(q + half, 1)]
        low, value, high = np.quantile(values, levels)
        above = values > value
        return value + (above - above.mean()) * (high - low) / (levels[2] - levels[0])
    return values
