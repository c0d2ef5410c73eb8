"""Gaussian process regression on labels whose noise is roughly known."""

from __future__ import annotations

import dataclasses
import functools

import torch
from torch import Tensor

from surrogate.gp.kernels import Embedded, Kernel
from surrogate.storage import Arrays

_SAVED = ("points", "values", "noise", "settings")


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

    def left_out(self) -> tuple[Tensor, Tensor]:
        """What ``predict`` would give at each own point, had that one been left out.

        The points that share its noise are left out with it.
        """
        precision, noise = (
            torch.cholesky_inverse(self._factor),
            self._noise(self.settings),
        )
        if self.correlation is None:
            spread = (1 / precision.diagonal()).diag()
        else:
            spread = torch.linalg.inv(precision * (self.correlation != 0))
        variance = (spread - noise).diagonal().clamp(min=1e-12)
        return self.values - spread @ self._weights, variance.sqrt()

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
    def restore(cls, kernel: Kernel, arrays: Arrays) -> GaussianProcess:
        """The process that ``arrays`` described."""
        found = {name: torch.tensor(array) for name, array in arrays.items()}
        correlation = None
        if "pairs" in found:
            correlation = torch.zeros_like(found["values"]).diag()
            correlation[*found["pairs"].T] = found["correlations"]
        return cls(
            kernel, **{name: found[name] for name in _SAVED}, correlation=correlation
        )

    @functools.cached_property
    def _embedded(self) -> Embedded:
        return self.kernel.embed(self.points, self.settings)

    @functools.cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(self.label_covariance(self.settings))

    @functools.cached_property
    def _weights(self) -> Tensor:
        return torch.cholesky_solve(self.values[:, None], self._factor)[:, 0]

    def _noise(self, settings: Tensor) -> Tensor:
        variance, floor = self.noise * settings[-2].exp(), settings[-1].exp()
        if self.correlation is None:
            return (variance + floor).diag()
        sd = self.noise.sqrt()
        shared = self.correlation * sd.outer(sd) * settings[-2].exp()
        return shared + floor.expand(len(sd)).diag()
