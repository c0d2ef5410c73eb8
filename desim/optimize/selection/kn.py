"""Kim and Nelson's fully sequential selection of the best."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.types import Array
from desim.optimize.selection.base import IndifferenceZone, SelectionRuns


@dataclasses.dataclass(frozen=True, kw_only=True)
class KN(IndifferenceZone):
    """Run the designs side by side, and drop each as soon as it is clearly behind.

    It gains from common random numbers, and the guarantee is for normal outputs (Kim
    and Nelson 2001).
    """

    def _select(self, observed: SelectionRuns, designs: Array, first: int) -> None:
        problem = observed.problem
        count = len(designs)
        self._begin(problem)
        designs, values = observed.begin(designs, first, common=True)
        delta, sums, n = self._delta(values), values.sum(axis=1), first
        odds = 2 * (1 - self.level) / (count - 1)
        h_squared = (odds ** (-2 / (first - 1)) - 1) * (first - 1)
        covariance = np.atleast_2d(np.cov(values))
        variances = covariance.diagonal()
        reach = h_squared * (variances + variances[:, None] - 2 * covariance) / delta
        while True:
            allowance = np.maximum(reach - delta * n, 0) / 2
            alive = (sums[:, None] <= sums + allowance).all(axis=1)
            designs, sums, reach = designs[alive], sums[alive], reach[alive][:, alive]
            problem.recommend(designs[sums.argmin()])
            if len(designs) == 1 or delta * n >= reach.max():
                self._finish(observed, count, delta)
                return
            # Looking less often than after every run keeps the guarantee.
            more = max(1, min(n // 8, problem.left // len(designs)))
            sums = observed.extend(designs, more, common=True).sum(axis=1)
            if np.isinf(sums).all():  # by now most runs of each have failed
                problem.notes["guarantee"] = "some runs failed"
                return
            n += more
