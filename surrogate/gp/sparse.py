"""A Gaussian process for thousands of points, by inducing points.

This is the FITC approximation of Snelson and Ghahramani (2006), with the first points
as the inducing ones. With no further point it is the exact process, so its accuracy
does not jump where it takes over. The work is linear in the number of points.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cholesky

from surrogate.gp.kernels import Embedded
from surrogate.gp.regression import GaussianProcess

INDUCING = 800  # part of the file format: a saved process with more points is sparse
_JITTER = 1e-9  # of the prior variance, since inducing points may coincide


class _Posterior(NamedTuple):
    """The posterior of the basis functions' coefficients, whose prior is N(0, I)."""

    mean: Tensor  # (m,)
    factor: Tensor  # the Cholesky factor of its precision, (m, m)
    weights: Tensor  # the labels times the inverse of their covariance, (n,)


class _Residuals(NamedTuple):
    """The covariance of all that the basis functions leave of the labels."""

    factor: Tensor  # its Cholesky factor for the inducing points, (m, m)
    variances: Tensor  # for every point, (n,)

    def solve(self, x: Tensor) -> Tensor:
        """The inverse of that covariance times ``x``, (n, k)."""
        m = len(self.factor)
        first = torch.cholesky_solve(x[:m], self.factor)
        return torch.cat([first, x[m:] / self.variances[m:, None]])


@dataclasses.dataclass(frozen=True)
class SparseProcess(GaussianProcess):
    """A process with over ``INDUCING`` points, of which the first must be spread out.

    Only the noise of those may be correlated, so ``correlation`` has their size.
    """

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at new points."""
        new = self.kernel.embed(points, self.settings)
        cross = self.kernel.covariance(new, self._embedded, self.settings)
        with torch.no_grad():
            basis = _solve(self._factor, cross.T)
            variance = self.kernel.variance(new, self.settings) - basis.square().sum(0)
            variance += _solve(self._posterior.factor, basis).square().sum(0)
        return cross @ self._coefficients, variance.clamp(min=1e-12).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        """The posterior mean alone, which is much cheaper."""
        new = self.kernel.embed(points, self.settings)
        cross = self.kernel.covariance(new, self._embedded, self.settings)
        return cross @ self._coefficients

    def smoothed(self) -> Tensor:
        """The posterior mean at its own points."""
        noise = self._noise_variances(self.settings) * self._weights
        noise[:INDUCING] = (
            self._noise(self.settings, INDUCING) @ self._weights[:INDUCING]
        )
        return self.values - noise

    @functools.cached_property
    def _embedded(self) -> Embedded:
        return self.kernel.embed(self.points[:INDUCING], self.settings)

    @functools.cached_property
    def _factor(self) -> Tensor:
        prior = self.kernel.covariance(self._embedded, self._embedded, self.settings)
        return cholesky(prior + _JITTER * prior.diagonal().diag())

    @functools.cached_property
    def _posterior(self) -> _Posterior:
        basis, residuals = self._basis()
        weighted = residuals.solve(basis)
        factor = cholesky(torch.eye(INDUCING) + basis.T @ weighted)
        mean = torch.cholesky_solve(weighted.T @ self.values[:, None], factor)
        weights = residuals.solve(self.values[:, None] - basis @ mean)
        return _Posterior(mean[:, 0], factor, weights[:, 0])

    @functools.cached_property
    def _weights(self) -> Tensor:
        return self._posterior.weights

    @functools.cached_property
    def _coefficients(self) -> Tensor:
        """What a point's covariances with the inducing points are multiplied by."""
        mean = self._posterior.mean[:, None]
        return torch.linalg.solve_triangular(self._factor.T, mean, upper=True)[:, 0]

    def _basis(self) -> tuple[Tensor, _Residuals]:
        """The basis functions at its own points, (n, m). They are too large to keep."""
        own = self.kernel.embed(self.points, self.settings)
        cross = self.kernel.covariance(self._embedded, own, self.settings)
        basis = _solve(self._factor, cross).T
        unexplained = self.kernel.variance(own, self.settings) - basis.square().sum(1)
        unexplained = unexplained.clamp(min=0)
        first = self._noise(self.settings, INDUCING) + unexplained[:INDUCING].diag()
        variances = self._noise_variances(self.settings) + unexplained
        return basis, _Residuals(cholesky(first), variances)

    def _covariance(self, new: Embedded) -> Tensor:
        cross = self.kernel.covariance(self._embedded, new, self.settings)
        posterior = _solve(self._posterior.factor, _solve(self._factor, cross))
        return super()._covariance(new) + posterior.T @ posterior

    def _precision(self) -> Callable[[Tensor], Tensor]:
        basis, residuals = self._basis()
        explained = _solve(self._posterior.factor, residuals.solve(basis).T).T
        first = torch.cholesky_inverse(residuals.factor)

        def blocks(rows: Tensor) -> Tensor:  # by Woodbury's identity
            i, j = rows[:, :, None], rows[:, None]
            inverse = torch.where(
                (i < INDUCING) & (j < INDUCING),
                first[i.clamp(max=INDUCING - 1), j.clamp(max=INDUCING - 1)],
                (i == j) / residuals.variances[i],
            )
            return inverse - explained[rows] @ explained[rows].mT

        return blocks


def process_class(points: int) -> type[GaussianProcess]:
    """The exact process for up to ``INDUCING`` points, and else the sparse one."""
    return SparseProcess if points > INDUCING else GaussianProcess


def _solve(lower: Tensor, x: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, x, upper=False)
