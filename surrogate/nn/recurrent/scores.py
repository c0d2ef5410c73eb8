"""Normal scores: a monotone map between data of any shape and a standard normal."""

from __future__ import annotations

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import boxcox, ndtr, ndtri

from desim.core.types import Array

EDGE = 7.0  # the table ends here, where the normal tail holds 1e-12
_ATOM_SHARE, _ATOM_COUNT = 0.01, 5
_MAX_WHOLE_ATOMS = 200
_FEWEST_EXCESSES = 10
# A Pareto tail goes on to values this many times rarer than the largest, and no further:
# a network may draw such scores more often than it should.
_FURTHEST = 100
# A Pareto tail's skewness is infinite from a shape of 1/3. So a shape above this one is
# lowered towards it by up to its standard error.
_HEAVY_SHAPE = 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class NormalScores:
    """A piecewise linear map from scores to values, which keeps the data's support.

    A value that recurs, such as a wait of zero or a count, is an atom: a flat piece,
    which a whole interval of scores maps to.

    Attributes:
        knots: Scores, ascending from ``-EDGE`` to ``EDGE``.
        values: The value at each knot.
        whole: Whether values are rounded to whole numbers.

    >>> waits = NormalScores.fit([0] * 50 + list(np.linspace(0.1, 9, 50)))
    >>> waits.value([-2.0, -0.1]).tolist(), bool(waits.value(0.1) > 0)
    ([0.0, 0.0], True)
    """

    knots: Array
    values: Array
    whole: bool = False

    @classmethod
    def fit(
        cls,
        data: ArrayLike,
        low: float | None = None,
        high: float | None = None,
        *,
        pareto_tails: bool = False,
    ) -> NormalScores:
        """The map for finite data. Data that is never negative stays so by default.

        Past the extremes the tails are a normal's, or with ``pareto_tails`` as heavy as
        those of the data.
        """
        seen, counts = np.unique(np.asarray(data, dtype=float), return_counts=True)
        if len(seen) == 1:
            return cls(np.array([-EDGE, EDGE]), seen.repeat(2))
        low = (0.0 if seen[0] >= 0 else -math.inf) if low is None else low
        high = math.inf if high is None else high
        whole = bool((seen == seen.round()).all())
        if whole:
            low, high = np.ceil(low), np.floor(high)
        atom = counts >= max(_ATOM_COUNT, _ATOM_SHARE * counts.sum())
        atom |= (seen == low) | (seen == high)
        atom |= whole and len(seen) <= _MAX_WHOLE_ATOMS
        knots, values = _body(seen, counts, atom)
        # An extreme that keeps recurring is a limit, so nothing lies beyond it.
        low = seen[0] if atom[0] and counts[0] >= _ATOM_COUNT else low
        high = seen[-1] if atom[-1] and counts[-1] >= _ATOM_COUNT else high
        lower = upper = None
        if pareto_tails:
            ordered = seen.repeat(counts)
            lower, upper = _pareto_fit(-ordered[::-1]), _pareto_fit(ordered)
        below = _tail(-knots[::-1], -values[::-1], -low, lower)
        above = _tail(knots, values, high, upper)
        knots = np.r_[-below[0][::-1], knots, above[0]]
        values = np.r_[-below[1][::-1], values, above[1]]
        return cls(knots, values + 0.0, whole)  # adding zero turns -0.0 into 0.0

    @classmethod
    def of_classes(cls, counts: ArrayLike) -> NormalScores:
        """The map for the codes 0, 1, ... that occur in proportion to ``counts``."""
        shares = np.cumsum(counts) / np.sum(counts)
        cuts = ndtri(shares[:-1]).clip(-EDGE, EDGE)
        codes = np.arange(len(shares), dtype=float)
        return cls(np.r_[-EDGE, cuts.repeat(2), EDGE], codes.repeat(2), True)

    def value(self, scores: ArrayLike) -> Array:
        """The values at these scores."""
        values = np.interp(np.asarray(scores), self.knots, self.values)
        return values.round() if self.whole else values

    def interval(self, values: ArrayLike) -> tuple[Array, Array]:
        """The least and greatest score of each value. They differ only at an atom."""
        x = np.asarray(values, dtype=float).clip(self.values[0], self.values[-1])
        first = self.values.searchsorted(x, "left")
        last = self.values.searchsorted(x, "right") - 1
        between = np.interp(x, self.values, self.knots)
        atom = last > first
        return (
            np.where(atom, self.knots[first], between),
            np.where(atom, self.knots[last], between),
        )

    def score(self, values: ArrayLike) -> Array:
        """One score for each value: for an atom, the median of its interval."""
        low, high = self.interval(values)
        atom = high > low
        low[atom] = ndtri((ndtr(low[atom]) + ndtr(high[atom])) / 2)
        return low

    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the value at a normal score."""
        cuts = np.union1d(self.knots, np.linspace(-EDGE, EDGE, 4001))
        values, weights = self.value((cuts[1:] + cuts[:-1]) / 2), np.diff(ndtr(cuts))
        mean = float(np.average(values, weights=weights))
        return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for ``from_dict``."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> NormalScores:
        """The map that ``to_dict`` described."""
        knots, values = (np.array(data[key], float) for key in ("knots", "values"))
        if knots.ndim != 1 or len(knots) < 2 or knots.shape != values.shape:
            raise ValueError("a table of scores needs one value for each knot")
        return cls(knots, values, bool(data["whole"]))


def _body(
    seen: Array, counts: NDArray[np.intp], atom: NDArray[np.bool_]
) -> tuple[Array, Array]:
    """Knots at both ends of each atom, and evenly spaced in score elsewhere."""
    n, upto = counts.sum(), counts.cumsum()
    before, middle, after = (
        ndtri((rank + 0.5) / (n + 1))
        for rank in (upto - counts, upto - counts / 2, upto)
    )
    grid = np.linspace(middle[0], middle[-1], min(300, int(3 * n**0.4)))
    plain = np.zeros(len(seen), dtype=bool)
    plain[middle.searchsorted(grid).clip(max=len(seen) - 1)] = True
    for a, b in itertools.pairwise(np.flatnonzero(plain)):
        gaps = np.diff(seen[a : b + 1])
        if len(gaps) >= 20 and gaps.max() > gaps.sum() / 3:
            # A gap between modes needs a knot on each side, or draws would fill it.
            plain[a + gaps.argmax() + np.arange(2)] = True
    plain &= ~atom
    keep = np.c_[atom, plain, atom]
    return np.c_[before, middle, after][keep], np.c_[seen, seen, seen][keep]


def _pareto_fit(ordered: Array) -> tuple[float, float] | None:
    """The shape of a generalised Pareto tail, and its scale at the largest value.

    It is fitted to the peaks over a threshold by probability-weighted moments (Hosking
    and Wallis, 1987). None if there are too few different peaks.
    """
    count = int(min(len(ordered) / 5, 4 * math.sqrt(len(ordered))))
    excess = ordered[len(ordered) - count :] - ordered[-count - 1]
    if len(np.unique(excess)) < _FEWEST_EXCESSES:
        return None
    mean, weighted = excess.mean(), np.mean(excess * np.linspace(1, 0, count))
    shape = 2 - mean / (mean - 2 * weighted)
    shape = min(shape, max(_HEAVY_SHAPE, shape - (1 + shape) / math.sqrt(count)))
    return shape, max(mean * (1 - shape) + shape * excess[-1], 0.0)


def _tail(
    knots: Array, values: Array, bound: float, pareto: tuple[float, float] | None
) -> tuple[Array, Array]:
    """Knots past the largest value: on at its slope or steeper, never past the bound."""
    further = np.linspace(knots[-1], EDGE, 25 if pareto else 9)[1:]
    rarity = ndtr(-knots[-1]) / ndtr(-further)
    slope = values[-1] - np.interp(knots[-1] - 1, knots, values)
    rise = slope * (further - knots[-1])
    if pareto:
        shape, scale = pareto
        rise = np.maximum(rise, scale * boxcox(np.minimum(rarity, _FURTHEST), shape))
    if math.isfinite(bound):
        rise = np.minimum(rise, (bound - values[-1]) * (1 - 1 / rarity))
    return further, np.minimum(values[-1] + rise, bound)
