"""Four distances between two samples of paths, each of shape (paths, steps)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Paths = NDArray[np.float64]

NAMES = ("correlation matrix", "mean by position", "Wasserstein", "autocorrelation")
LAGS = 10


def distances(a: Paths, b: Paths) -> NDArray[np.float64]:
    """The mean absolute differences that ``NAMES`` lists.

    The Wasserstein distance is taken at each position. The autocorrelation at a lag is
    the mean of that diagonal of the correlation matrix, for lags 1 to 10.
    """
    varies = (a.std(axis=0) > 0) & (b.std(axis=0) > 0)
    gap = np.corrcoef(a[:, varies].T) - np.corrcoef(b[:, varies].T)
    return np.array(
        [
            np.abs(gap).mean(),
            np.abs(a.mean(axis=0) - b.mean(axis=0)).mean(),
            np.abs(np.sort(a, axis=0) - np.sort(b, axis=0)).mean(),
            np.mean([abs(gap.diagonal(lag).mean()) for lag in range(1, LAGS + 1)]),
        ]
    )


def ratios(
    model: Callable[[], Paths], truth: Callable[[], Paths], pairs: int
) -> NDArray[np.float64]:
    """Model against truth over truth against truth, each averaged over fresh pairs."""
    found, floor = [], []
    for _ in range(pairs):
        real = truth()
        found.append(distances(model(), real))
        floor.append(distances(truth(), real))
    return np.mean(found, axis=0) / np.mean(floor, axis=0)
