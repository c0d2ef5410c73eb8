"""A Gaussian process for runs that share random numbers in blocks."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize

from desim.optimize.variables import Array

# Log variances, for outputs of variance 1: of the mean surface, and of a block's own
# surface, its offset and its white noise.
_CENTRES = np.array([1.0, -2.5, -2.0, -3.0])
_SPREADS = np.array([2.0, 3.0, 3.0, 3.0])
_LENGTH_SPREAD = 0.8


class Kriging:
    """The mean surface behind noisy averages, with a Matérn 5/2 kernel.

    Designs that ran on the same random numbers share an offset and a smooth error, as
    in Pearce, Poloczek and Branke (2022). So a comparison within a block counts for
    more than one between blocks, by as much as the data show.
    """

    def __init__(self) -> None:
        self._theta: Array | None = None

    def fit(
        self, x: Array, y: Array, blocks: NDArray[np.int_], runs: Array, reach: Array
    ) -> None:
        """Learn from features (m, d), averages (m,), and their blocks and runs.

        ``reach`` is the half-width of the region of interest in each feature.
        """
        self._mean, self._sd = y.mean(), y.std() or 1.0
        self._x, self._y = x, (y - self._mean) / self._sd
        self._weights = runs.max() / runs
        self._shared = (blocks[:, None] == blocks) * self._weights
        lengths = np.log(reach * (1 + np.sqrt(len(reach))))
        centres = np.concatenate([_CENTRES, lengths])
        spreads = np.concatenate([_SPREADS, np.full(len(reach), _LENGTH_SPREAD)])
        self._prior = centres, spreads
        low, high = centres - 4.5 * spreads, centres + 3.5 * spreads
        first = self._theta is None
        self._theta = optimize.minimize(
            self._loss,
            centres if self._theta is None else np.clip(self._theta, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"maxfun": 30 if first else 6, "ftol": 1e-4},
        ).x
        self._variances, self._lengths = (
            np.exp(self._theta[:4]),
            np.exp(self._theta[4:]),
        )
        self._z = x / self._lengths
        self._root = self._factor(self._variances, _matern(self._z, self._z)[0])
        self._alpha = linalg.cho_solve((self._root, True), self._y)

    def mean(self, x: Array) -> Array:
        """The expected value at each point."""
        return self._mean + self._sd * (self._cross(x) @ self._alpha)

    def covariance(self, x: Array) -> Array:
        """The joint uncertainty at the points, of shape (m, m)."""
        z = x / self._lengths
        known = linalg.solve_triangular(self._root, self._cross(x).T, lower=True)
        prior = self._variances[0] * _matern(z, z)[0] + 1.0
        return self._sd**2 * (prior - known.T @ known)

    def noise(self, x: Array, origin: Array) -> Array:
        """The error of a difference from ``origin``, when both ran in one block."""
        alike = _matern(x / self._lengths, origin[None] / self._lengths)[0][:, 0]
        _, smooth, _, white = self._variances
        return self._sd * np.sqrt(2 * smooth * (1 - alike) + 2 * white)

    def _cross(self, x: Array) -> Array:
        return self._variances[0] * _matern(x / self._lengths, self._z)[0] + 1.0

    def _factor(self, variances: Array, alike: Array) -> Array:
        signal, smooth, offset, white = variances
        matrix = signal * alike + self._shared * (smooth * alike + offset) + 1.0
        matrix[np.diag_indices_from(matrix)] += (
            white * self._weights + 1e-9 * matrix.max()
        )
        return linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)

    def _loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior of the settings, and its gradient."""
        variances, z = np.exp(theta[:4]), self._x / np.exp(theta[4:])
        z = z - z.mean(axis=0)
        alike, slope = _matern(z, z)
        root = self._factor(variances, alike)
        alpha = linalg.cho_solve((root, True), self._y, check_finite=False)
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        pull = inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha)
        within = pull * self._shared
        by_variance = variances * [
            np.vdot(pull, alike),
            np.vdot(within, alike),
            within.sum(),
            pull.diagonal() @ self._weights,
        ]
        slope *= variances[0] * pull + variances[1] * within
        by_length = 2 * (slope.sum(axis=1) @ z**2 - np.sum(z * (slope @ z), axis=0))
        centres, spreads = self._prior
        away = (theta - centres) / spreads
        loss = (self._y @ alpha + away @ away) / 2 + np.log(root.diagonal()).sum()
        return loss, np.concatenate([by_variance, by_length]) / 2 + away / spreads


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The kernel, and what its derivative by a log length is a multiple of."""
    from scipy.spatial.distance import cdist

    r = cdist(a, b)
    r *= np.sqrt(5)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    return slope + r * r * decay / 3, 5 / 3 * slope
