"""Correcting an extracted network's means by the real runs."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

from desim.core.types import Array

SIZES = 0.0, 0.001, 0.004, 0.016, 0.06, 0.25, 1.0  # prior variances, in those of a run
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


def fit_correction(points: Array, errors: Array, noise: Array) -> Correction:
    """Fit to the errors (k,) at the first k of m points, whose variances are ``noise``.

    The kernel has a linear part and a smooth one. Their sizes are the likeliest, and are
    zero unless the errors show more than their noise.
    """
    points = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-12)
    known = np.flatnonzero(np.isfinite(errors))
    products = points @ points[known].T / points.shape[1]
    norms = (points**2).mean(axis=1)
    parts = (1 + products) / 2, np.exp(products - (norms[:, None] + norms[known]) / 2)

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
        prior = sizes[0] * (1 + norms.mean()) / 2 + sizes[1]
        explained = (covariances @ inverse * covariances).sum(axis=1).mean()
        return Correction(shifts, left_out, float(prior - explained))

    grid = list(itertools.product(SIZES, SIZES))
    chances = softmax([likelihood(sizes) for sizes in grid])
    fits = {i: posterior(grid[i]) for i in np.flatnonzero(chances > 0.002)}
    best = fits[chances.argmax()]
    variance = sum(
        chances[i] * (fit.variance + np.mean((fit.shifts - best.shifts) ** 2))
        for i, fit in fits.items()
    )
    return best._replace(variance=float(variance))
