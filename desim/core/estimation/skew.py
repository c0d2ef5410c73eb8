"""The warning that a tail is too long for a bounded interval of the variance."""

from __future__ import annotations

import warnings

import numpy as np

from desim.core.errors import MissingValuesWarning, SkewWarning, warn
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Statistic, Variance
from desim.core.samples import Samples

_FEWEST = 8  # with fewer values an interval is unbounded for their number alone


def warn_if_unbounded(variance: Estimate, what: str = "the values") -> None:
    """Say why the interval of a variance has no upper end, if that is so for most models."""
    if np.mean(np.isposinf(variance.high) & (variance.n >= _FEWEST)) >= 0.5:
        warn(
            f"{what} have a long tail: most of their variance lies in one or two runs, or "
            "beyond them, so its interval has no upper end. Make more runs, or describe "
            "the spread by quantiles",
            SkewWarning,
        )


def check_typical_shape(samples: Samples, statistic: Statistic) -> None:
    """Give that warning for a statistic of some runs, if it is a variance."""
    if isinstance(statistic, Variance):
        with warnings.catch_warnings(action="ignore", category=MissingValuesWarning):
            variance = statistic.of(samples)
        warn_if_unbounded(variance, f"the values of {statistic.output!r}")
