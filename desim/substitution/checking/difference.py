"""How far a stand-in's figure is from the original's, in paired runs."""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from desim.core.estimation.intervals import t_quantile

ROUNDING = 1e-8  # a smaller relative difference is none


@dataclasses.dataclass(frozen=True)
class Difference:
    """One figure's means in paired runs, and how far chance could set them apart.

    Attributes:
        noise: The standard error of the difference; NaN with fewer than two pairs.
        spread: The standard deviation of one run of the substituted model.
    """

    original: float
    substituted: float
    noise: float
    spread: float
    runs: int

    @classmethod
    def between(cls, original: ArrayLike, substituted: ArrayLike) -> Self:
        """From the figure in each run of both, which is NaN where a run has none.

        >>> Difference.between([4, 6, math.nan], [5, 9, 7])
        Difference(original=5.0, substituted=7.0, noise=1.0, spread=2.828..., runs=2)
        """
        table = np.array([original, substituted], dtype=float)
        real, made = table[:, np.isfinite(table).all(axis=0)]
        if len(real) < 2:
            finite = (side[np.isfinite(side)] for side in table)
            first, second = (float(x.mean()) if len(x) else math.nan for x in finite)
            return cls(first, second, math.nan, math.nan, len(real))
        noise = float(np.sqrt(np.var(made - real, ddof=1) / len(real)))
        means = float(real.mean()), float(made.mean())
        return cls(*means, noise, float(made.std(ddof=1)), len(real))

    @property
    def size(self) -> float:
        """How far apart the means are."""
        return abs(self.substituted - self.original)

    @property
    def is_constant(self) -> bool:
        """Whether the substituted model gave one value, so that no interval has width."""
        return self.spread <= ROUNDING * abs(self.substituted)

    def margin(self, level: float) -> float:
        """The size that chance alone stays under, by a paired t-test."""
        return float(t_quantile(self.runs, level)) * self.noise

    def with_records(self, runs: float) -> Self:
        """The same, with the noise of so many runs of records counted as chance."""
        noise = math.sqrt(self.noise**2 + self.spread**2 / runs)
        return dataclasses.replace(self, noise=noise)

    def exceeds(self, tolerance: float) -> bool:
        """Whether the relative error is above a tolerance, by chance or not."""
        if self.is_constant and tolerance < math.inf:
            tolerance = ROUNDING
        return self.size > tolerance * (abs(self.original) or self.size)

    def equivalent_runs(self) -> float:
        """How many runs of the original would have as large a mean square error."""
        error = self.size**2 + self.noise**2
        return self.spread**2 / error if error and not self.is_constant else math.inf
