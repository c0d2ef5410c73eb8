"""A Gaussian process for noisy labels, with a kernel that suits simulation models.

The kernel adds a smooth effect of each parameter alone to a Matérn kernel for their
interactions. Each parameter is first bent, since waits rise steeply at one end.
"""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

from surrogate.storage import Arrays

_SAVED = ("points", "values", "noise", "settings")
_KNOTS = torch.linspace(-2, 2, 5, dtype=torch.float64)


@dataclasses.dataclass(frozen=True)
class GaussianProcess:
    """A fitted process over n points with d standardised features.

    Attributes:
        points: (n, d).
        values: Standardised labels, (n,).
        noise: Their variances as simulation estimates them, (n,).
        settings: For each feature a bend, a log relevance and a log amplitude; then
            the log amplitude of the interactions, and of two corrections to the noise.
        correlation: That of the noise, (n, n), if designs shared random numbers.
    """

    points: Tensor
    values: Tensor
    noise: Tensor
    settings: Tensor
    correlation: Tensor | None = None

    def tuned(self, rows: Tensor, steps: int) -> GaussianProcess:
        """With the settings that make the labels in ``rows`` most probable."""
        ties = None if self.correlation is None else self.correlation[rows][:, rows]
        part = GaussianProcess(
            self.points[rows], self.values[rows], self.noise[rows], self.settings, ties
        )
        d = self.points.shape[1]
        bounds = (
            [(-1.5, 1.5)] * d + [(-7, 1.5)] * (2 * d) + [(-7, 3), (-2, 2), (-14, 1)]
        )
        found = minimize(
            part._objective,
            self.settings.numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxfun": steps, "ftol": 1e-4},
        )
        return dataclasses.replace(self, settings=torch.from_numpy(found.x))

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation at new points."""
        mapped = _mapped(points, self.settings)
        cross = _kernel(mapped, self._own, self.settings)
        with torch.no_grad():
            prior = (2 * self.settings[-3]).exp() + mapped[1].square().sum(1)
            explained = torch.linalg.solve_triangular(
                self._factor, cross.T, upper=False
            )
            sd = (prior - explained.square().sum(0)).clamp(min=1e-12).sqrt()
        return cross @ self._weights, sd

    def mean(self, points: Tensor) -> Tensor:
        """The posterior mean alone, which is much cheaper."""
        return (
            _kernel(_mapped(points, self.settings), self._own, self.settings)
            @ self._weights
        )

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
        """Everything that defines it. Of the correlation, only what is not zero."""
        found = {name: getattr(self, name) for name in _SAVED}
        if self.correlation is not None:
            found["pairs"] = self.correlation.nonzero()
            found["correlations"] = self.correlation[self.correlation != 0]
        return {name: tensor.numpy() for name, tensor in found.items()}

    @classmethod
    def restore(cls, arrays: Arrays) -> GaussianProcess:
        """The process that ``arrays`` described."""
        found = {name: torch.tensor(array) for name, array in arrays.items()}
        correlation = None
        if "pairs" in found:
            correlation = torch.zeros_like(found["values"]).diag()
            correlation[*found["pairs"].T] = found["correlations"]
        return cls(**{name: found[name] for name in _SAVED}, correlation=correlation)

    @functools.cached_property
    def _own(self) -> tuple[Tensor, Tensor]:
        return _mapped(self.points, self.settings)

    @functools.cached_property
    def _factor(self) -> Tensor:
        return torch.linalg.cholesky(self._covariance(self.settings))

    @functools.cached_property
    def _weights(self) -> Tensor:
        return torch.cholesky_solve(self.values[:, None], self._factor)[:, 0]

    def _covariance(self, settings: Tensor) -> Tensor:
        mapped = _mapped(self.points, settings)
        return _kernel(mapped, mapped, settings) + self._noise(settings)

    def _noise(self, settings: Tensor) -> Tensor:
        variance, floor = self.noise * settings[-2].exp(), settings[-1].exp()
        if self.correlation is None:
            return (variance + floor).diag()
        sd = self.noise.sqrt()
        shared = self.correlation * sd.outer(sd) * settings[-2].exp()
        return shared + floor.expand(len(sd)).diag()

    def _objective(self, x: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        """The negative log posterior of the settings, and its gradient."""
        with torch.enable_grad():
            settings = torch.tensor(x, requires_grad=True)
            covariance, penalty = self._covariance(settings), _penalty(settings)
        factor, failed = torch.linalg.cholesky_ex(covariance.detach())
        if failed:
            return 1e9, np.zeros_like(x)
        inverse = torch.cholesky_inverse(factor)
        weights = inverse @ self.values
        # Far cheaper than differentiating through the factorisation.
        slope = (inverse - weights.outer(weights)) / 2
        (gradient,) = torch.autograd.grad(
            [covariance, penalty], settings, [slope, None]
        )
        fit = self.values @ weights / 2 + factor.diagonal().log().sum()
        return float(fit + penalty.detach()), gradient.numpy()


def first_settings(d: int) -> Tensor:
    """Where the search for the settings of d features starts."""
    each = [0.0, math.log(0.7 / d**0.5), math.log(0.4 / d**0.5)]
    return torch.tensor([*np.repeat(each, d), -0.7, 0.0, -5.0], dtype=torch.float64)


def _mapped(points: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates for the Matérn part, and basis functions for the additive part."""
    bend, relevance, amplitude = settings[:-3].view(3, -1)
    inside = points.clamp(-3, 3)  # beyond the data the bend continues as a line
    curve = bend * inside + 1e-9
    bent = inside * torch.expm1(curve) / curve + (points - inside) * curve.exp()
    bent = bent / (1 + bend**2 / 2)
    bumps = (-((bent[..., None] - _KNOTS) ** 2) / 2).exp()
    basis = torch.cat([bent[..., None], bumps], dim=2) * amplitude.exp()[:, None]
    constant = points.new_ones(len(points), 1)
    return bent * relevance.exp(), torch.cat([basis.flatten(1), constant], dim=1)


def _kernel(
    a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor], settings: Tensor
) -> Tensor:
    norms = a[0].square().sum(1, keepdim=True) + b[0].square().sum(1)
    squares = torch.addmm(norms, a[0], b[0].T, beta=5, alpha=-10).clamp(min=1e-12)
    r = squares.sqrt()
    matern = (1 + r + squares / 3) * (2 * settings[-3] - r).exp()
    return torch.addmm(matern, a[1], b[1].T)


def _penalty(settings: Tensor) -> Tensor:
    """A prior under which a parameter does not matter unless the data insists."""
    bend, relevance, amplitude = settings[:-3].view(3, -1)
    sparse = 2 * relevance.exp().sum() + 2 * amplitude.exp().sum()
    return sparse + 2 * bend.square().sum() + settings[-3].exp() + 8 * settings[-2] ** 2
