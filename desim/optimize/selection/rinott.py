"""Rinott's two-stage selection of the best."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from scipy import optimize, special

from desim.core.types import Array
from desim.optimize.selection.base import IndifferenceZone, SelectionRuns


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rinott(IndifferenceZone):
    """Estimate each variance, and then run each design as often as that calls for.

    The runs are independent, and the guarantee is for normal outputs (Rinott 1978).
    ``KN`` usually needs far fewer runs, but many more calls.
    """

    def _select(self, observed: SelectionRuns, designs: Array, first: int) -> None:
        problem = observed.problem
        count = len(designs)
        self._begin(problem)
        designs, values = observed.begin(designs, first, common=False)
        delta, means = self._delta(values), values.mean(axis=1)
        h = rinott_constant(count, first, self.level)
        needed = np.ceil(values.var(axis=1, ddof=1) * (h / delta) ** 2)
        wanted = np.maximum(needed - first, 0)
        share = min(1.0, problem.left / max(wanted.sum(), 1))
        for i, more in enumerate(np.floor(share * wanted).astype(int).tolist()):
            if more:
                means[i] = observed.extend(designs[[i]], more, common=False).mean()
                problem.recommend(designs[means.argmin()])
        if share == 1:
            self._finish(observed, count, delta)


@functools.lru_cache(maxsize=64)
def rinott_constant(designs: int, first: int, level: float) -> float:
    """The root of Rinott's double integral over two chi-squared variables.

    >>> round(rinott_constant(10, 20, 0.95), 2)
    3.88
    """
    # Dense at both ends, where the quantile function is steep.
    edges = (1 - np.cos(np.linspace(0, np.pi, 301))) / 2
    weights = np.diff(edges)
    x = special.chdtri(first - 1, (edges[1:] + edges[:-1]) / 2)
    scale = np.sqrt((first - 1) * (1 / x + 1 / x[:, None]))

    def shortfall(h: float) -> float:
        return (special.ndtr(h / scale) @ weights) ** (designs - 1) @ weights - level

    return float(optimize.brentq(shortfall, 0, 1e7)) if shortfall(0) < 0 else 0.0
