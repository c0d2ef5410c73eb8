"""The warnings of output analysis, and the test for correlated values."""

from __future__ import annotations

import math

import numpy as np

from desim.core.errors import DependenceWarning, DesimWarning, warn
from desim.core.types import Array


class ShortRunWarning(DesimWarning):
    """A run is too short to show its steady state."""


class PrecisionWarning(DesimWarning):
    """The precision that was asked for was not reached."""


class ControlWarning(DesimWarning):
    """A control variate does not have the mean that it is said to have."""


def check_independence(values: Array) -> None:
    """Warn if neighbours are alike, as successive customers of one run are."""
    n = len(values)
    if n < 20 or (values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all():
        return  # too few to tell, or sorted, which hides the order that they came in
    # Ranks, so that two large neighbours in a heavy tail raise no false alarm.
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[which] - n / 2
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks))
    if correlation > max(0.05, 3.3 / math.sqrt(n)):
        warn(
            f"neighbouring values are correlated ({correlation:.2f}), so the interval "
            "is too narrow. Pass one value from each replication; for the observations "
            "of one run, use batch_means",
            DependenceWarning,
        )
