"""Correcting an extracted network's means by the real runs."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from desim.core.types import Array, Integers

SIZES = 0.0, 0.001, 0.004, 0.016, 0.06, 0.25, 1.0  # prior variances, in those of a run
KNOWN_ERROR = 0.06  # the least such variance for a network that fails its check
EVIDENCE = 1.5  # the gain in log-likelihood that each part of a correction must bring


class Correction(NamedTuple):
    """A Gaussian process for the network's error, in standard deviations of a run.

    Attributes:
        shifts: Its mean at every design, (m,).
        left_out: Its mean at each real design without that design's runs, (k,).
        variance: The mean squared error that may be left, over all likely kernels.
    """

    shifts: Array
    left_out: Array
    variance: float


def fit_correction(
    points: Array, levels: Array, errors: Array, noise: Array, is_off: bool = False
) -> Correction:
    """Fit to the errors (k,) at the first k of m points, whose variances are ``noise``.

    One part of the kernel is over the points. The other is over ``levels`` (m, c), the
    network's own results there, since most errors grow with congestion. The result is the
    posterior mean over the sizes of both, which favours zero, unless the network
    ``is_off``, as its check showed.
    """
    known = np.flatnonzero(np.isfinite(errors))
    parts = _kernel(points, known), _kernel(levels, known)

    def kernel(sizes: tuple[float, ...]) -> Array:
        return sizes[0] * parts[0] + sizes[1] * parts[1]

    def likelihood(sizes: tuple[float, ...]) -> float:
        root = np.linalg.cholesky(kernel(sizes)[known] + np.diag(noise[known]))
        white = solve_triangular(root, errors[known], lower=True)
        price = EVIDENCE * np.count_nonzero(sizes)
        return float(-white @ white / 2 - np.log(root.diagonal()).sum() - price)

    def posterior(sizes: tuple[float, ...]) -> Correction:
        covariances = kernel(sizes)
        inverse = np.linalg.inv(covariances[known] + np.diag(noise[known]))
        weights = inverse @ errors[known]
        shifts = covariances @ weights
        left_out = shifts[: len(errors)].copy()
        left_out[known] = errors[known] - weights / inverse.diagonal()
        explained = (covariances @ inverse * covariances).sum(axis=1).mean()
        return Correction(shifts, left_out, max(sum(sizes) - explained, 0.0))

    grid = [s for s in itertools.product(SIZES, SIZES) if s[1] >= KNOWN_ERROR * is_off]
    chances = softmax([likelihood(sizes) for sizes in grid])
    likely = np.flatnonzero(chances > 0.002)
    fits = zip(*(posterior(grid[i]) for i in likely), strict=True)
    shifts, left_out, variances = map(np.array, fits)
    weights = chances[likely] / chances[likely].sum()
    variances += ((shifts - weights @ shifts) ** 2).mean(axis=1)
    return Correction(weights @ shifts, weights @ left_out, float(weights @ variances))


def _kernel(points: Array, known: Integers) -> Array:
    """A constant, a linear and a smooth part, (m, k), with a mean variance of 1."""
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)
    products = points @ points[known].T / points.shape[1]
    norms = (points**2).mean(axis=1)
    smooth = np.exp(products - (norms[:, None] + norms[known]) / 2)
    return np.asarray((1 + products + smooth) / 3)
