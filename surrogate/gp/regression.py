"""Gaussian process regression on labels whose noise is roughly known."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Self

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph
from torch import Tensor

from surrogate.gp.kernels import Embedded, Kernel
from surrogate.storage import Arrays

_SAVED = ("points", "values", "noise", "settings")
_PAIRS_AT_ONCE = 256


@dataclasses.dataclass(frozen=True)
class GaussianProcess:
    """A process conditioned on n points with d features.

    Attributes:
        points: (n, d).
        values: Standardised labels, (n,).
        noise: Their estimated variances, (n,).
        settings: The hyperparameters of the kernel and of the noise.
        correlation: That of the noise, (n, n), unless it is independent.
    """

    kernel: Kernel
    points: Tensor
    values: Tensor
    noise: Tensor
    settings: Tensor
    correlation: Tensor | None = None

    def select(self, rows: Tensor) -> GaussianProcess:
        """The process given only some of the labels."""
        correlation = self.correlation
        return GaussianProcess(
            self.kernel,
            self.points[rows],
            self.values[rows],
            self.noise[rows],
            self.settings,
            None if correlation is None else correlation[rows][:, rows],
        )

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at new points."""
        new = self.kernel.embed(points, self.settings)
        cross = self.kernel.covariance(new, self._embedded, self.settings)
        with torch.no_grad():
            prior = self.kernel.variance(new, self.settings)
            explained = torch.linalg.solve_triangular(
                self._factor, cross.T, upper=False
            )
            sd = (prior - explained.square().sum(0)).clamp(min=1e-12).sqrt()
        return cross @ self._weights, sd

    def correlations(self, points: Tensor, pairs: Tensor) -> Tensor:
        """The posterior correlation of each pair of new points; ``pairs`` is (p, 2).

        What the labels showed beyond their known noise is roughness that the kernel
        cannot follow, such as a kink. It is finer than the spacing of the labels, so
        only points that are nearer than that share this part of their errors.
        """
        found, roughness = [], self.settings[-1].exp()
        for some in pairs.split(_PAIRS_AT_ONCE):
            rows, ends = some.unique(return_inverse=True)
            own = points[rows]
            covariance = self._covariance(self.kernel.embed(own, self.settings))
            covariance += (
                roughness * (-torch.cdist(own, own) / self._roughness_length).exp()
            )
            sd = covariance.diagonal().clamp(min=1e-12).sqrt()
            found.append(covariance[ends[:, 0], ends[:, 1]] / sd[ends].prod(1))
        return torch.cat(found).clamp(-1, 1)

    def mean(self, points: Tensor) -> Tensor:
        """The posterior mean alone, which is much cheaper."""
        new = self.kernel.embed(points, self.settings)
        return (
            self.kernel.covariance(new, self._embedded, self.settings) @ self._weights
        )

    def label_covariance(self, settings: Tensor) -> Tensor:
        """The covariance of the labels under some settings, (n, n)."""
        own = self.kernel.embed(self.points, settings)
        return self.kernel.covariance(own, own, settings) + self._noise(settings)

    def left_out(self, clusters: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """What ``predict`` would give at each own point, had that one been left out.

        The points that share its noise, or its number in ``clusters``, go with it.
        """
        mean, variance = torch.empty_like(self.values), torch.empty_like(self.values)
        precision = self._precision()
        for rows in self._folds(clusters):
            covariance = torch.linalg.inv(precision(rows))
            residuals = (covariance @ self._weights[rows][..., None])[..., 0]
            mean[rows] = self.values[rows] - residuals
            variance[rows] = covariance.diagonal(dim1=1, dim2=2)
        variance -= self._noise_variances(self.settings)
        return mean, variance.clamp(min=1e-12).sqrt()

    def smoothed(self) -> Tensor:
        """The posterior mean at its own points."""
        return self.values - self._noise(self.settings) @ self._weights

    def arrays(self) -> Arrays:
        """All but the kernel. Of the correlation, only what is not zero."""
        found = {name: getattr(self, name) for name in _SAVED}
        if self.correlation is not None:
            found["pairs"] = self.correlation.nonzero()
            found["correlations"] = self.correlation[self.correlation != 0]
        return {name: tensor.numpy() for name, tensor in found.items()}

    @classmethod
    def restore(cls, kernel: Kernel, arrays: Arrays) -> Self:
        """The process that ``arrays`` described."""
        found = {name: torch.tensor(array) for name, array in arrays.items()}
        correlation = None
        if "pairs" in found:
            size = int(found["pairs"].max()) + 1
            correlation = torch.zeros(size, size, dtype=torch.float64)
            correlation[*found["pairs"].T] = found["correlations"]
        return cls(
            kernel, **{name: found[name] for name in _SAVED}, correlation=correlation
        )

    @functools.cached_property
    def _embedded(self) -> Embedded:
        return self.kernel.embed(self.points, self.settings)

    @functools.cached_property
    def _roughness_length(self) -> float:
        """Half the usual distance from one of its points to the next."""
        distinct = self.points.unique(dim=0)
        if len(distinct) < 2:
            return 1.0
        some = distinct[:: 1 + len(distinct) // _PAIRS_AT_ONCE]
        nearest = torch.cdist(some, distinct).topk(2, largest=False).values[:, 1]
        return max(float(nearest.median()) / 2, 1e-6)

    @functools.cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(self.label_covariance(self.settings))

    @functools.cached_property
    def _weights(self) -> Tensor:
        """The labels times the inverse of their covariance."""
        return torch.cholesky_solve(self.values[:, None], self._factor)[:, 0]

    def _covariance(self, new: Embedded) -> Tensor:
        """The posterior covariance of some new points."""
        cross = self.kernel.covariance(self._embedded, new, self.settings)
        explained = torch.linalg.solve_triangular(self._factor, cross, upper=False)
        return self.kernel.covariance(new, new, self.settings) - explained.T @ explained

    def _precision(self) -> Callable[[Tensor], Tensor]:
        """From sets of rows, (g, k), to their blocks of that inverse, (g, k, k)."""
        inverse = torch.cholesky_inverse(self._factor)
        return lambda rows: inverse[rows[:, :, None], rows[:, None]]

    def _noise_variances(self, settings: Tensor) -> Tensor:
        return self.noise * settings[-2].exp() + settings[-1].exp()

    def _noise(self, settings: Tensor, n: int | None = None) -> Tensor:
        """The covariance of the noise; of the first ``n`` labels, if that is given."""
        covariance = self._noise_variances(settings)[:n].diag()
        if self.correlation is None:
            return covariance
        sd = self.noise[:n].sqrt()
        between = (self.correlation * sd.outer(sd)).fill_diagonal_(0)
        return covariance + between * settings[-2].exp()

    def _folds(self, clusters: Tensor | None) -> Iterator[Tensor]:
        """The sets of rows that are left out together, (g, k), for each size k."""
        n = len(self.values)
        ids = np.arange(n) if clusters is None else clusters.numpy()
        _, first, own = np.unique(ids, return_index=True, return_inverse=True)
        pairs = np.column_stack([np.arange(n), first[own]])
        if self.correlation is not None:
            pairs = np.vstack([pairs, self.correlation.nonzero()])
        links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (n, n))
        folds = csgraph.connected_components(links, directed=False)[1]
        order = np.argsort(folds, kind="stable")
        sizes = np.bincount(folds)[folds[order]]
        for size in np.unique(sizes):
            yield torch.from_numpy(order[sizes == size].reshape(-1, size))
