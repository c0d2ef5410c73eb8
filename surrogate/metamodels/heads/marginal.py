"""One output's predicted distribution: its statistics and its samples."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from desim.core.estimation.statistics import Probability, Quantile, Statistic, hits_of
from desim.core.types import Array
from surrogate.metamodels.data.support import Support
from surrogate.nn.mixture import NumpyMixtures, solve

FEW_COUNTS = 40  # whole numbers up to this far from zero are summed over exactly


@dataclasses.dataclass(frozen=True)
class Shape:
    """How one output varies from run to run, as far as that is the same everywhere.

    Attributes:
        support: The values of the output over its scale.
        spread: The typical standard deviation after the link; 0 if it is not random.
        reach: How far above its centre, after the link, a value may lie.
        least: The closest that a mean comes to a bound.
        few: Whether it takes only a few whole values.
    """

    support: Support
    spread: float = 1.0
    reach: float = math.inf
    least: float = 0.0
    few: bool = False

    def centre(self, mean: Array) -> Array:
        """The link of a mean over its scale. It takes a tensor too."""
        support = self.support
        return support.link(
            mean.clip(support.low + self.least, support.high - self.least)
        )


@dataclasses.dataclass(frozen=True)
class Marginals:
    """An output's distributions for m models.

    ``standard`` is the network's mixture, in spreads from the centre. It gives the
    form, and is then moved until its mean is ``mean``, which regression knows better.
    """

    shape: Shape
    standard: NumpyMixtures
    mean: Array
    scale: Array

    def statistic(self, statistic: Statistic) -> Array:
        """A quantile, a probability or the variance, (m,)."""
        if isinstance(statistic, Quantile):
            linked = self.standard.at_scores(special.ndtri(statistic.q))
            linked = self._location + self.shape.spread * linked
            return self._values(linked[:, None])[:, 0] * self.scale
        if isinstance(statistic, Probability):
            return self._probability(statistic)
        values, weights = self._atoms(self._location)
        deviations = values - (values * weights).sum(axis=1, keepdims=True)
        variance = (deviations**2 * weights).sum(axis=1) * self.scale**2
        return variance * bool(self.shape.spread)

    def values_of(self, i: int, standard: Array) -> Array:
        """Model i's values, from draws of ``standard``."""
        linked = self._location[i] + self.shape.spread * standard
        top = self._centre[i] + self.shape.reach
        return self.shape.support.values(np.minimum(linked, top)) * self.scale[i]

    def standardized(self, values: Array) -> tuple[Array, Array]:
        """The stretch of ``standard`` that gives each of n values: two ends, (m, n)."""
        lower, upper = self.shape.support.interval(values / self.scale[:, None])
        location, spread = self._location[:, None], self.shape.spread
        return (lower - location) / spread, (upper - location) / spread

    @functools.cached_property
    def _centre(self) -> Array:
        return self.shape.centre(self.mean / self.scale)

    @functools.cached_property
    def _placed(self) -> NumpyMixtures:
        return self._stretched.shifted(self._location)

    @functools.cached_property
    def _stretched(self) -> NumpyMixtures:
        standard, spread = self.standard, self.shape.spread or 1e-300
        return NumpyMixtures(
            standard.weights, spread * standard.means, spread * standard.sds
        )

    @functools.cached_property
    def _location(self) -> Array:
        """Where, after the link, the zero of ``standard`` must lie to give the mean."""
        shape, support = self.shape, self.shape.support
        if not shape.spread:
            return self._centre

        def excess(location: Array) -> Array:
            values, weights = self._atoms(location)
            return shape.centre(np.vecdot(values, weights)) - self._centre

        guess = self._centre - excess(self._centre)
        is_linear = not support.offset and (support.low < 0 or support.high > 1)
        if is_linear and not shape.few:  # a shift moves the mean's link one for one
            return guess - excess(guess)
        room = 2 * shape.spread * (1 + self.standard.sds.max(axis=1))
        return solve(excess, guess, guess - room, guess + room)

    def _probability(self, event: Probability) -> Array:
        if not self.shape.spread:
            values = self._values(self._centre[:, None])[:, 0] * self.scale
            return hits_of(event, values)
        below = 1.0 if event.below is None else self._cdf(event.below, strict=True)
        above = 0.0 if event.above is None else self._cdf(event.above, strict=False)
        return np.clip(below - above, 0.0, 1.0)

    @functools.cached_property
    def _quadrature(self) -> tuple[Array, Array]:
        return self._stretched.quadrature()

    def _atoms(self, location: Array) -> tuple[Array, Array]:
        """Values over the scale with their probabilities, for a given ``_location``."""
        support = self.shape.support
        if not (self.shape.few and self.shape.spread):
            points, weights = self._quadrature
            points = points + location[:, None]
            np.minimum(points, self._centre[:, None] + self.shape.reach, out=points)
            return support.inverse(points), weights
        limit = 2 * FEW_COUNTS
        values = np.arange(
            max(support.low, -limit), min(support.high, limit) + 1, dtype=float
        )
        cuts = np.tile(support.link(values[:-1] + 0.5), (len(self.mean), 1))
        mixtures = self._stretched.shifted(location)
        return values[None], np.diff(
            self._capped_cdf(mixtures, cuts), prepend=0, append=1
        )

    def _values(self, linked: Array) -> Array:
        top = self._centre[:, None] + self.shape.reach
        return self.shape.support.values(np.minimum(linked, top))

    def _capped_cdf(self, mixtures: NumpyMixtures, cuts: Array) -> Array:
        is_top = cuts >= self._centre[:, None] + self.shape.reach
        return np.where(is_top, 1.0, mixtures.cdf(cuts))

    def _cdf(self, bound: float, *, strict: bool) -> Array:
        """P(Y < bound) if ``strict``, else P(Y <= bound)."""
        support, x = self.shape.support, bound / self.scale
        if support.integer:
            x = np.ceil(x) - 0.5 if strict else np.floor(x) + 0.5
        inner = self._capped_cdf(self._placed, support.link(x)[:, None])[:, 0]
        if strict:
            return np.where(
                x <= support.low, 0.0, np.where(x > support.high, 1.0, inner)
            )
        return np.where(x < support.low, 0.0, np.where(x >= support.high, 1.0, inner))
