"""Optimal computing budget allocation."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.types import Array
from desim.optimize.selection.base import Selection, SelectionRuns


@dataclasses.dataclass(frozen=True, kw_only=True)
class OCBA(Selection):
    """Spend the whole budget where it most raises the chance of a correct selection.

    That is on the leader, and on rivals that are close or noisy (Chen, Lin, Yücesan
    and Chick 2000). It guarantees nothing.
    """

    initial: int = 10

    def _select(self, observed: SelectionRuns, designs: Array, first: int) -> None:
        problem = observed.problem
        problem.notes["guarantee"] = "none; Rinott and KN give one"
        designs, values = observed.begin(designs, first, common=False)
        runs = list(values)
        while problem.left and len(designs) > 1:
            counts = np.array([len(each) for each in runs])
            means = np.array([each.mean() for each in runs])
            shares = _shares(means, np.array([each.var(ddof=1) for each in runs]))
            step = min(problem.left, max(len(designs), counts.sum() // 8))
            short = np.maximum(shares * (counts.sum() + step) - counts, 0)
            more = np.diff(np.round(np.cumsum([0, *short]) / short.sum() * step))
            for i in np.flatnonzero(more):
                runs[i] = observed.extend(designs[[i]], int(more[i]), common=False)[0]
            problem.recommend(designs[np.argmin([each.mean() for each in runs])])
            ran = [i for i, each in enumerate(runs) if np.isfinite(each).all()]
            designs, runs = designs[ran], [runs[i] for i in ran]


def _shares(means: Array, variances: Array) -> Array:
    """Each design's share of all the runs."""
    if not variances.any():
        return np.full(len(means), 1 / len(means))
    best = means.argmin()
    variances = np.maximum(variances / variances.max(), 1e-9)
    gaps = np.maximum((means - means[best]) / (np.ptp(means) or 1.0), 1e-6)
    shares = variances / gaps**2
    shares[best] = 0
    shares[best] = np.sqrt(variances[best] * np.sum(shares**2 / variances))
    return shares / shares.sum()
