"""Intervals for the true statistic, from errors on designs that were held out.

This is split conformal prediction, with two changes. An error is measured in units of
the surrogate's own uncertainty, so intervals widen where it is unsure. And the part
of the errors that is the labels' known noise is taken off, with a margin for how well
that part is known.

The designs that a fit holds out can be far easier than new ones: on a grid, each of
their values is in the training data too. So until it is calibrated on other designs, a
surrogate's interval is at least as wide as its regressor's own.

Labels of a few runs are often so noisy that the errors show nothing but that noise. A
Gaussian process knows its own error far better, since it pools all the labels. Its
posterior then gives the interval, provided that the held-out errors agree with it.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy import special

from desim.core.errors import DesimWarning
from desim.core.estimation.intervals import t_quantile
from desim.core.types import Array, Integers
from surrogate.metamodels.data.support import Support

ASSURANCE = 0.9  # the chance that taking off the noise leaves enough
FEWEST_ERRORS = 19  # that can bound a 95% interval, or check a posterior
NOISE_OVER_POSTERIOR = (
    2.0  # from this ratio of variances, labels say little of the error
)
# A posterior takes its hyperparameters for known. Student's tails allow for their error.
POSTERIOR_FREEDOM = 15


class UncalibratedWarning(DesimWarning):
    """Too few designs were held out to bound a surrogate's error."""


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A surrogate's predictions for m models, before calibration.

    Attributes:
        value: The statistic, (m,).
        uncertainty: Anything proportional to the likely error after the link, (m,).
        support: The link under which errors of ``value / unit`` are alike.
        unit: The scale of each value.
        is_sd: Whether the uncertainty is the regressor's own standard deviation.
        is_posterior: Whether that is a Gaussian process's.
    """

    value: Array
    uncertainty: Array
    support: Support = dataclasses.field(default_factory=Support)
    unit: Array | float = 1.0
    is_sd: bool = False
    is_posterior: bool = False


@dataclasses.dataclass(frozen=True)
class Errors:
    """A surrogate's errors on held-out designs, for one statistic.

    Attributes:
        scores: The errors after the link, in units of uncertainty, in rising order.
        floor: The typical uncertainty; no design counts as much surer than this.
        most: The largest uncertainty among those designs.
        own_share: An upper bound on the share of their size that is not label noise.
        noise_share: The share of their variance that label noise explains; NaN if
            the noise is unknown.
        shared_noise: Noise that all labels had in common, and that no error shows.
        shared_runs: The independent runs from which that noise is known.
        at_least_sd: Whether no interval is narrower than the regressor's own.
        inherited: The standard error that a fitted model has from its data.
        by_posterior: Whether the intervals are the posterior's, since the labels are
            too noisy to measure the error and agree with it.
        correlation: That of the errors at two designs, as the held-out pairs show it.
    """

    scores: Array
    floor: float
    most: float
    own_share: float
    noise_share: float
    shared_noise: float
    at_least_sd: bool = False
    inherited: float = 0.0
    by_posterior: bool = False
    correlation: float = 0.0
    shared_runs: float = math.inf

    @classmethod
    def measure(
        cls,
        prediction: Prediction,
        labels: Array,
        noise: Array,
        *,
        common: bool = False,
        shared: float = 0.0,
        inherited: Array | float = 0.0,
    ) -> Errors:
        """Compare predictions with labels whose variances are ``noise``.

        The labels may have all of that noise in ``common``, or share a further error
        whose variance is ``shared`` times as large. If they come from a fitted model,
        the variance of its own error is ``inherited`` times as large.
        """
        known = np.isfinite(labels) & np.isfinite(prediction.value)
        if not known.any():
            return cls(np.zeros(0), 1.0, math.inf, 1.0, math.nan, 0.0)
        support, uncertainty = prediction.support, prediction.uncertainty[known]
        value = (prediction.value / prediction.unit)[known]
        labels, noise = (
            (labels / prediction.unit)[known],
            (noise / prediction.unit**2)[known],
        )
        floor = float(np.median(uncertainty)) or 1.0
        units = np.hypot(uncertainty, floor)
        signed = (support.link(labels) - support.link(value)) / units
        # Noise is additive only before the link, so it is compared there.
        slope = np.minimum(support.slope(value), 1e100) / units
        squares, noise = ((labels - value) * slope) ** 2, noise * slope**2
        is_known = not np.isnan(noise).all()
        share = np.nansum(noise) / (squares.sum() or 1.0) if is_known else math.nan
        own = 1.0 if common else _own_share(squares, np.nan_to_num(noise))
        hidden = math.inf if common else 0.0
        if is_known:
            hidden = math.sqrt((common + shared) * np.nanmean(noise))
        # Where the noise is unknown, the whole error bounds it.
        bound = np.where(np.isnan(noise), squares, noise) * units**2
        fitted = math.sqrt(
            np.mean(bound * np.broadcast_to(inherited, len(known))[known])
        )
        checkable = prediction.is_posterior and is_known and not common
        return cls(
            np.sort(np.abs(signed)),
            floor,
            float(uncertainty.max()),
            own,
            float(share),
            hidden,
            inherited=fitted,
            by_posterior=checkable
            and _agree(squares, noise, (uncertainty / units) ** 2),
            correlation=_pair_correlation(signed) if share < 0.5 else 0.0,
        )

    def width(self, level: float) -> float:
        """The half-width in units of uncertainty; infinite with too few errors."""
        rank = math.ceil((len(self.scores) + 1) * level - 1e-9)
        if rank > len(self.scores):
            return math.inf
        shared = t_quantile(self.shared_runs, level) * self.shared_noise
        return math.hypot(self.scores[rank - 1] * self.own_share, shared)

    def half_widths(self, prediction: Prediction, level: float) -> tuple[Array, Array]:
        """Each half-width after the link, and the part that is the regressor's own."""
        z, sd = special.ndtri((1 + level) / 2), prediction.uncertainty
        units = np.hypot(sd, self.floor)
        if self.by_posterior:
            own = t_quantile(POSTERIOR_FREEDOM + 1, level) * sd
            half = np.hypot(own, z * self.shared_noise * units)
        else:
            half, own = self.width(level) * units, z * sd * prediction.is_sd
            half = np.maximum(half, own) if self.at_least_sd else half
        return np.hypot(half, z * self.inherited), np.minimum(own, half)

    def correlations(
        self, prediction: Prediction, pairs: Integers, posterior: Array | None
    ) -> Array:
        """The correlation of the errors of each pair of predictions, (p, 2).

        ``posterior`` is what a Gaussian process says of them. It holds for the part of
        each error that the process accounts for.
        """
        if posterior is None:
            return np.full(len(pairs), self.correlation)
        half, own = self.half_widths(prediction, 0.95)
        share = (own / np.maximum(half, 1e-300))[pairs].prod(axis=1)
        return share * posterior + (1 - share) * self.correlation

    def interval(self, prediction: Prediction, level: float) -> tuple[Array, Array]:
        """The ends of the interval about each prediction."""
        if self.why_unbounded(level):
            endless = np.full_like(prediction.value, np.inf)
            return -endless, endless
        half = self.half_widths(prediction, level)[0]
        centre = prediction.support.link(prediction.value / prediction.unit)
        low = prediction.support.inverse(centre - half) * prediction.unit
        high = prediction.support.inverse(centre + half) * prediction.unit
        return np.minimum(low, prediction.value), np.maximum(high, prediction.value)

    def why_unbounded(self, level: float) -> str | None:
        """The reason that the interval is unbounded, if it is."""
        if math.isinf(self.shared_noise):
            return "its labels shared their random numbers, and their noise is unknown"
        if math.isinf(self.width(level)) and not self.by_posterior:
            needed = math.ceil(level / (1 - level) - 1e-9)
            return (
                f"too few designs to calibrate: {len(self.scores)} held-out designs have "
                f"a label, and a {level * 100:g}% interval needs {needed}"
            )
        return None


def _agree(squares: Array, noise: Array, posterior: Array) -> bool:
    """Whether squared errors are mostly noise, and no larger than the variances allow."""
    noises, own = float(np.nanmean(noise)), float(posterior.mean())
    if len(squares) < FEWEST_ERRORS or noises < NOISE_OVER_POSTERIOR * own:
        return False
    # One wild run of a skewed output must not decide, so the largest counts as the next.
    mean = squares.clip(max=np.sort(squares)[-2]).mean()
    # A square has a variance of 2, and noise that is estimated from three runs adds 1.
    return bool(mean < (noises + own) * (1 + 3 * math.sqrt(3 / len(squares))))


def _pair_correlation(errors: Array) -> float:
    """The correlation that gives the held-out differences their 95% quantile."""
    if len(errors) < FEWEST_ERRORS or not (single := np.quantile(np.abs(errors), 0.95)):
        return 0.0
    first, second = np.triu_indices(min(len(errors), 1000), 1)
    paired = np.quantile(np.abs(errors[first] - errors[second]), 0.95)
    return float(np.clip(1 - (paired / single) ** 2 / 2, -1, 0.5))


def _own_share(squares: Array, noise: Array) -> float:
    """Bound the root of (mean squared error - noise) / mean squared error."""
    excess = squares - noise
    if len(excess) < 2 or not noise.any() or not excess.std() or not squares.any():
        return 1.0
    # Much more noise than error is chance or misjudged noise, not a perfect fit.
    mean, error = max(excess.mean(), 0.0), excess.std(ddof=1) / math.sqrt(len(excess))
    # The ASSURANCE quantile of a normal that is known not to be negative.
    bound = mean - error * special.ndtri((1 - ASSURANCE) * special.ndtr(mean / error))
    return math.sqrt(min(bound / squares.mean(), 1.0))
