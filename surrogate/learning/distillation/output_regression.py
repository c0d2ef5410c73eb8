"""A model's own outputs, as functions of the statistics of a run's stations and routes.

Within one run, an author's mean wait or count is all but equal to one of a trace's
statistics, or to a sum of a few. So a few real runs give the function, and it can then
be applied to any number of compiled ones.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from desim.core.types import Array
from surrogate.metamodels.data.support import Support

MOST_TERMS = 8
RUNS_FOR_A_TERM = 10
UNKNOWN_SHARE = 0.02  # of the runs with an output, in which a term may be NaN


@dataclasses.dataclass(frozen=True)
class OutputRegression:
    """An output as a weighted sum of statistics, plus one of the observed residuals."""

    weights: Mapping[str, float]
    intercept: float
    residuals: Array
    support: Support

    @classmethod
    def fit(cls, values: Array, statistics: Mapping[str, Array]) -> OutputRegression:
        """Add terms one by one, while the Bayesian information criterion falls."""
        known = np.isfinite(values)
        y = values[known]
        columns = {
            name: column[known]
            for name, column in statistics.items()
            if np.isnan(column[known]).mean() <= UNKNOWN_SHARE
            and np.nanstd(column[known]) > 0
        }
        chosen: list[str] = []
        weights, residuals = _regressed(y, [])
        # A dearer term than usual, since the best of many is taken.
        gain = math.exp(-(math.log(len(y)) + 2 * math.log(len(columns) + 1)) / len(y))
        for _ in range(min(MOST_TERMS, len(y) // RUNS_FOR_A_TERM)):
            if residuals.std() <= 1e-9 * np.abs(y).mean():
                break
            fits = {
                name: _regressed(y, [columns[each] for each in (*chosen, name)])
                for name in columns
                if name not in chosen
            }
            best = min(fits, key=lambda name: fits[name][1].var(), default=None)
            if best is None or fits[best][1].var() > gain * residuals.var():
                break
            chosen.append(best)
            weights, residuals = fits[best]
        terms = dict(zip(chosen, weights[1:].tolist(), strict=True))
        return cls(terms, float(weights[0]), residuals, Support.of(y))

    def __call__(
        self,
        statistics: Mapping[str, Array],
        shape: tuple[int, ...],
        rng: np.random.Generator,
    ) -> Array:
        """The output in runs with these statistics."""
        values = self.intercept + rng.choice(self.residuals, shape)
        for name, weight in self.weights.items():
            values = values + weight * statistics[name]
        return np.round(values, 9)

    def within_support(self, values: Array, rng: np.random.Generator) -> Array:
        """Values as the output can take them. Counts are rounded up or down at random."""
        if self.support.integer:
            values = np.floor(values + rng.random(values.shape))
        return values.clip(self.support.low, self.support.high)


def _regressed(values: Array, columns: list[Array]) -> tuple[Array, Array]:
    """Least squares, with an intercept first, on the runs in which all are known."""
    design = np.column_stack([np.ones(len(values)), *columns])
    rows = np.isfinite(design).all(axis=1)
    weights = np.linalg.lstsq(design[rows], values[rows])[0]
    return weights, values[rows] - design[rows] @ weights
