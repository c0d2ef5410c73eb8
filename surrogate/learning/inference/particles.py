"""Drawing from a posterior on the unit cube, by sequential Monte Carlo.

The likelihood is brought in by degrees (Del Moral, Doucet and Jasra, 2006). The particles
move by differential evolution (ter Braak, 2006), which follows ridges and several modes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize, special

from desim.core.types import Array, Integers

KEPT_SHARE = 0.4  # the effective share of the particles after each step
MAX_STEPS = 50


def tempered(
    start: Array,
    log_likelihood: Callable[[Array], Array],
    rng: np.random.Generator,
    *,
    power: float = 1.0,
) -> tuple[Array, Array]:
    """Turn draws of a flat prior, (n, d), into draws of the posterior.

    Also returns their log likelihoods, which are minus infinity where the prior rules a
    point out. A ``power`` below 1 gives a wider posterior.

    >>> rng = np.random.default_rng(0)
    >>> normal = lambda x: -(((x[:, 0] - 0.3) / 0.01) ** 2) / 2
    >>> points, _ = tempered(rng.random((2000, 1)), normal, rng)
    >>> print(f"{points.mean():.2f} {points.std():.3f}")
    0.30 0.010
    """
    points, values, reached = start, log_likelihood(start), 0.0
    moves = 2 + start.shape[1] // 2
    for taken in range(1, MAX_STEPS + 1):
        left = power - reached
        step = left if taken == MAX_STEPS else _step(values, left)
        chosen = _resampled(special.softmax(step * values), rng)
        points, values, reached = points[chosen], values[chosen], reached + step
        for _ in range(2 * moves if step == left else moves):
            points, values = _moved(points, values, log_likelihood, reached, rng)
        if step == left:
            break
    return points, values


def _step(values: Array, most: float) -> float:
    """The largest rise in the power that leaves enough effective particles."""

    def surplus(step: float) -> float:
        weights = special.softmax(step * values)
        return float(1 / (weights @ weights) - KEPT_SHARE * len(values))

    if surplus(most) >= 0:
        return most
    least = 1e-12 * most
    return least if surplus(least) <= 0 else optimize.brentq(surplus, least, most)


def _resampled(weights: Array, rng: np.random.Generator) -> Integers:
    places = (np.arange(len(weights)) + rng.random()) / len(weights)
    return weights.cumsum().searchsorted(places).clip(max=len(weights) - 1)


def _moved(
    points: Array,
    values: Array,
    log_likelihood: Callable[[Array], Array],
    power: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """One Metropolis step of each particle, along the difference of two others."""
    n, d = points.shape
    first, second = rng.integers(n, size=(2, n))
    # Short steps follow a curved ridge, and a whole one jumps between modes.
    length = rng.choice([0.15, 1.7 / np.sqrt(2 * d), 1.0], (n, 1), p=[0.3, 0.6, 0.1])
    tried = points + length * (points[first] - points[second])
    tried += 0.01 * points.std(axis=0) * rng.standard_normal((n, d))
    inside, found = ((tried >= 0) & (tried < 1)).all(axis=1), np.full(n, -np.inf)
    if inside.any():
        found[inside] = log_likelihood(tried[inside])
    accepted = -rng.standard_exponential(n) < power * (found - values)
    return np.where(accepted[:, None], tried, points), np.where(accepted, found, values)
