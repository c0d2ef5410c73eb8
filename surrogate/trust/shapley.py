"""Shapley values of a function that is costly to evaluate."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array

ValueFunction = Callable[[NDArray[np.int64], NDArray[np.bool_]], Array]


def shapley(
    score: ValueFunction,
    features: int,
    baselines: int,
    evaluations: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, float, float]:
    """The values, their standard errors, and the scores with no feature and with all.

    ``score(which, included)`` scores rows: a baseline, and the features included.
    The values are exact if ``evaluations`` allows, and else from random orders. Either
    way they add up to the difference between the two scores.
    """
    if baselines * 2**features <= evaluations:
        return _exact(score, features, baselines)
    pairs = baselines * max(2, evaluations // (2 * baselines * (features + 1)))
    forward = rng.permuted(np.tile(np.arange(features), (pairs, 1)), axis=1)
    # Each order, and its reverse.
    places = np.stack([forward, features - 1 - forward], axis=1)
    included = places[:, :, None, :] < np.arange(features + 1)[:, None]
    which = np.repeat(np.arange(pairs) % baselines, 2 * (features + 1))
    scores = score(which, included.reshape(-1, features)).reshape(
        pairs, 2, features + 1
    )
    gains = np.take_along_axis(np.diff(scores, axis=2), places, axis=2).mean(axis=1)
    within = gains.reshape(-1, baselines, features).var(axis=0, ddof=1).mean(axis=0)
    ends = scores.mean(axis=(0, 1))
    return gains.mean(axis=0), np.sqrt(within / pairs), float(ends[0]), float(ends[-1])


def _exact(
    score: ValueFunction, features: int, baselines: int
) -> tuple[Array, Array, float, float]:
    included = np.array(list(itertools.product([False, True], repeat=features)))
    which = np.repeat(np.arange(baselines), len(included))
    scores = score(which, np.tile(included, (baselines, 1)))
    scores = scores.reshape(baselines, -1).mean(axis=0)
    weights = np.array(
        [1 / (features * math.comb(features - 1, k)) for k in range(features)]
    )
    sizes = included.sum(axis=1)
    values = [weights[sizes[~has]] @ (scores[has] - scores[~has]) for has in included.T]
    return np.array(values), np.zeros(features), float(scores[0]), float(scores[-1])
