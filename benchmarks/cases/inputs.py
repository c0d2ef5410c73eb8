"""The processes on which input models are tried. Each gives (paths, steps)."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter

from benchmarks.surrogates.path_distances import Paths

AR, MA = (0.6, 0.2, -0.3), (0.5, -0.3, 0.4)


def poisson_gaps(rng: Generator, n: int, steps: int = 100) -> Paths:
    """Gaps of the Poisson process of rate sin(pi t / 8) / 2 + 3 / 2, by inversion."""
    grid = np.arange(0, steps + 100, 0.01)
    expected = 1.5 * grid + 4 / np.pi * (1 - np.cos(np.pi * grid / 8))
    times = np.interp(rng.exponential(size=(n, steps)).cumsum(axis=1), expected, grid)
    return np.diff(times, axis=1, prepend=0)


def arma(rng: Generator, n: int, steps: int = 100) -> Paths:
    """A stationary ARMA(3, 3) process with standard normal shocks."""
    shocks = rng.standard_normal((n, 100 + steps))
    return lfilter([1, *MA], [1, *np.negative(AR)], shocks)[:, 100:]


def gamma_uniform(rng: Generator, n: int, steps: int = 100) -> Paths:
    """Independent values: 60% Gamma(2.875, scale 0.5), and 40% uniform on [10, 20]."""
    size = (n, steps)
    first = rng.random(size) < 0.6
    return np.where(first, rng.gamma(2.875, 0.5, size), rng.uniform(10, 20, size))


def services(rng: Generator, n: int, steps: int = 100) -> Paths:
    """Independent Gamma(1.2, scale 0.5) service times: a mean load of 0.9."""
    return rng.gamma(1.2, 0.5, (n, steps))


def waits(gaps: Paths, service: Paths) -> Paths:
    """The waits at a single server that starts empty, by Lindley's recursion."""
    found = np.zeros_like(gaps)
    for k in range(1, gaps.shape[1]):
        found[:, k] = np.maximum(found[:, k - 1] + service[:, k - 1] - gaps[:, k], 0)
    return found
