"""Whether paths may go on past the longest in training, where a network's level stays put."""

from __future__ import annotations

import numpy as np

from surrogate.storage import AnyArray

PATHS = 200  # to generate for the test
LEEWAY = 1.25  # times the longest path, within which a trend that stops matters little


def ends_in_trend(paths: AnyArray) -> bool:
    """Whether the level of (paths, steps, ...) still moves in their last quarter.

    The change from the quarter before must be sure, and over 0.15 standard deviations.

    >>> noise = np.random.default_rng(0).normal(size=(200, 40))
    >>> ends_in_trend(noise), ends_in_trend(noise + np.arange(40) / 20)
    (False, True)
    """
    quarter = paths.shape[1] // 4
    if not quarter:
        return False
    before, last = paths[:, -2 * quarter : -quarter], paths[:, -quarter:]
    changes = last.mean(axis=1) - before.mean(axis=1)
    error = changes.std(axis=0) / np.sqrt(len(paths))
    least = 3 * error + 0.15 * last.std(axis=(0, 1))
    return bool(np.any(np.abs(changes.mean(axis=0)) > least))
