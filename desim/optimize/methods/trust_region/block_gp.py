"""A Gaussian process for runs that share random numbers in blocks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from desim.core.types import Array

# Priors of the log variances, for outputs of variance 1: the joint and the additive part
# of the mean surface; the same of a block's own surface; its offset; and white noise.
_VARIANCES = np.array([0.0, -0.5, -3.0, -3.0, -2.0, -3.0])
_SPREADS = np.array([2.5, 2.5, 3.0, 3.0, 3.0, 3.0])
_LENGTH_SPREAD = 0.8
_KNOTS = np.linspace(-2, 2, 9)


class _Points(NamedTuple):
    scaled: Array  # features over their lengths
    basis: Array  # of the additive part


class BlockGP:
    """The mean surface behind noisy averages.

    It is a sum of one curve for each feature, which few runs can learn, and a Matérn
    5/2 surface for the rest. Designs that ran on the same random numbers share an
    offset and a smooth error, as in Pearce, Poloczek and Branke (2022). So a
    comparison within a block counts for more than one between blocks, by as much as
    the data show.
    """

    def __init__(self) -> None:
        self._theta: Array | None = None

    def fit(
        self,
        x: Array,
        y: Array,
        blocks: NDArray[np.int_],
        runs: Array,
        *,
        centre: Array,
        reach: Array,
    ) -> None:
        """Learn from features (m, d), averages (m,), and their blocks and runs.

        The region of interest is ``centre`` plus or minus ``reach``.
        """
        self._mean, self._sd = y.mean(), y.std() or 1.0
        self._centre, self._reach = centre, reach
        self._x, self._y = x - centre, (y - self._mean) / self._sd
        self._weights = runs.max() / runs
        self._shared = (blocks[:, None] == blocks) * self._weights
        basis = self._basis(x)
        self._additive = basis @ basis.T
        lengths = np.log(reach * (1 + np.sqrt(len(reach))))
        usual = np.concatenate([_VARIANCES, lengths])
        spreads = np.concatenate([_SPREADS, np.full(len(reach), _LENGTH_SPREAD)])
        self._prior = usual, spreads
        low, high = usual - 4.5 * spreads, usual + 3.5 * spreads
        theta = self._theta = optimize.minimize(
            self._loss,
            usual if self._theta is None else np.clip(self._theta, low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            options={"maxfun": 30 if self._theta is None else 6, "ftol": 1e-4},
        ).x
        self._variances, self._lengths = np.exp(theta[:6]), np.exp(theta[6:])
        self._data = self._points(x)
        joint = _matern(self._data.scaled, self._data.scaled)[0]
        self._root = self._factor(self._variances, joint)
        self._alpha = linalg.cho_solve((self._root, True), self._y)

    def mean(self, x: Array) -> Array:
        """The expected value at each point."""
        cross = self._kernel(self._points(x), self._data, *self._variances[:2]) + 1
        return self._mean + self._sd * (cross @ self._alpha)

    def covariance(self, x: Array) -> Array:
        """The joint uncertainty at the points, of shape (m, m)."""
        points, variances = self._points(x), self._variances[:2]
        cross = self._kernel(self._data, points, *variances) + 1
        known = linalg.solve_triangular(self._root, cross, lower=True)
        prior = self._kernel(points, points, *variances) + 1
        return self._sd**2 * (prior - known.T @ known)

    def error(self, x: Array) -> Array:
        """The standard error of the mean at each point."""
        points, (joint, additive) = self._points(x), self._variances[:2]
        cross = self._kernel(self._data, points, joint, additive) + 1
        known = linalg.solve_triangular(self._root, cross, lower=True)
        prior = joint + additive * (points.basis**2).sum(axis=1) + 1
        return self._sd * np.sqrt(np.maximum(prior - (known**2).sum(axis=0), 0))

    def draws(self, x: Array, n: int, rng: np.random.Generator) -> Array:
        """``n`` draws of what the mean may be at the points, of shape (n, m)."""
        values, vectors = np.linalg.eigh(self.covariance(x))
        noise = rng.standard_normal((n, len(x))) * np.sqrt(values.clip(0))
        return self.mean(x) + noise @ vectors.T

    def noise(self, x: Array) -> Array:
        """The error of each difference from the first point, within one block."""
        points = self._points(x)
        own = self._kernel(points, points, *self._variances[2:4])
        smooth = np.maximum(own.diagonal() + own[0, 0] - 2 * own[0], 0)
        return self._sd * np.sqrt(smooth + 2 * self._variances[5])

    def _basis(self, x: Array) -> Array:
        """For each feature a line, a parabola, and bumps for what those miss."""
        t = ((x - self._centre) / self._reach)[..., None]
        bumps = 0.5 * np.exp(-2 * (t - _KNOTS) ** 2)
        every = np.concatenate([t, t**2 / np.sqrt(1 + t**2 / 9), bumps], axis=2)
        return every.reshape(len(x), -1) / np.sqrt(x.shape[1])

    def _points(self, x: Array) -> _Points:
        return _Points((x - self._centre) / self._lengths, self._basis(x))

    def _kernel(self, a: _Points, b: _Points, joint: float, additive: float) -> Array:
        return joint * _matern(a.scaled, b.scaled)[0] + additive * a.basis @ b.basis.T

    def _factor(self, variances: Array, joint: Array) -> Array:
        a, b, c, d, offset, white = variances
        matrix = self._shared * (c * joint + d * self._additive + offset)
        matrix += a * joint + b * self._additive + 1
        jitter = 1e-9 * matrix.diagonal().max()
        matrix[np.diag_indices_from(matrix)] += white * self._weights + jitter
        return linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)

    def _loss(self, theta: Array) -> tuple[float, Array]:
        """Minus the log posterior of the settings, and its gradient."""
        variances, z = np.exp(theta[:6]), self._x / np.exp(theta[6:])
        joint, slope = _matern(z, z)
        root = self._factor(variances, joint)
        alpha = linalg.cho_solve((root, True), self._y, check_finite=False)
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        pull = inverse + np.tril(inverse, -1).T - np.outer(alpha, alpha)
        within = pull * self._shared
        parts = [np.vdot(p, k) for p in (pull, within) for k in (joint, self._additive)]
        by_variance = variances * [
            *parts,
            within.sum(),
            pull.diagonal() @ self._weights,
        ]
        slope *= variances[0] * pull + variances[2] * within
        by_length = 2 * (slope.sum(axis=1) @ z**2 - np.sum(z * (slope @ z), axis=0))
        usual, spreads = self._prior
        away = (theta - usual) / spreads
        loss = (self._y @ alpha + away @ away) / 2 + np.log(root.diagonal()).sum()
        return loss, np.concatenate([by_variance, by_length]) / 2 + away / spreads


def _matern(a: Array, b: Array) -> tuple[Array, Array]:
    """The kernel, and what its derivative by a log length is a multiple of."""
    r = cdist(a, b)
    r *= np.sqrt(5)
    decay = np.exp(-r)
    slope = (1 + r) * decay
    return slope + r * r * decay / 3, 5 / 3 * slope
