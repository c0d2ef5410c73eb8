"""The Gaussian process whose covariance is a network's neural tangent kernel."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from desim.core.types import Array

GAIN, BIAS = 2.0, 0.3  # the variances of the later weights, and of every bias
TUNED_ON = 120  # designs, at the most


def tangent_kernel(products: Tensor, own: Tensor, other: Tensor, depth: int) -> Tensor:
    """The kernel of an infinitely wide network with ``depth`` layers of erf.

    It takes the inputs' inner products, and those of each with itself. The layer's
    expectations are those of Williams (1997); the recursion is Jacot's (2018).
    """
    covariance, own, other = products + BIAS, own + BIAS, other + BIAS
    kernel = covariance
    for _ in range(depth):
        size = (1 + 2 * own) * (1 + 2 * other)
        slopes = GAIN * 4 / math.pi * (size - 4 * covariance**2).rsqrt()
        covariance = _through_erf(2 * covariance * size.rsqrt())
        own, other = (_through_erf(2 * each / (1 + 2 * each)) for each in (own, other))
        kernel = covariance + slopes * kernel
    return kernel


def _through_erf(correlation: Tensor) -> Tensor:
    return GAIN * 2 / math.pi * correlation.asin() + BIAS


class TangentProcess:
    """Regression with a scale for each input, an amplitude and noise, all by likelihood."""

    def __init__(self, width: int, depth: int) -> None:
        self.depth = depth
        self._usual = np.append(
            np.full(width, -0.5 * math.log(width) - 0.5), [1.0, -4.0]
        )
        self._settings = torch.tensor(self._usual)

    def fit(self, features: Array, values: Array, *, tune: bool) -> None:
        """Condition on data; with ``tune``, choose the settings again first."""
        self._shift, self._scale = values.mean(), values.std() or 1.0
        self._inputs = torch.tensor(features)
        targets = torch.tensor((values - self._shift) / self._scale)[:, None]
        if tune:
            rows = np.unique(np.linspace(0, len(values) - 1, TUNED_ON).astype(int))
            self._tune(self._inputs[rows], targets[rows])
        self._root = self._factor(self._inputs, self._settings)
        self._whitened = torch.linalg.solve_triangular(self._root, targets, upper=False)

    def predict(self, features: Array) -> Array:
        """The mean and the standard deviation, of shape (2, m)."""
        new, settings = torch.tensor(features), self._settings
        across = self._kernel(self._inputs, new, settings)
        across = torch.linalg.solve_triangular(self._root, across, upper=False)
        own = (new * settings[:-2].exp()).square().sum(dim=1)
        prior = settings[-2].exp() * tangent_kernel(own, own, own, self.depth)
        spread = (prior - across.square().sum(dim=0)).clamp(min=0).sqrt()
        mean = (across.T @ self._whitened)[:, 0]
        return self._scale * torch.stack([mean, spread]).numpy() + [[self._shift], [0]]

    def _kernel(self, a: Tensor, b: Tensor, settings: Tensor) -> Tensor:
        a, b = a * settings[:-2].exp(), b * settings[:-2].exp()
        own, other = a.square().sum(dim=1)[:, None], b.square().sum(dim=1)
        return settings[-2].exp() * tangent_kernel(a @ b.T, own, other, self.depth)

    def _factor(self, inputs: Tensor, settings: Tensor) -> Tensor:
        noise = settings[-1].exp() * torch.eye(len(inputs), dtype=torch.float64)
        return torch.linalg.cholesky(self._kernel(inputs, inputs, settings) + noise)

    def _tune(self, inputs: Tensor, targets: Tensor) -> None:
        usual = torch.tensor(self._usual)

        def surprise(point: Array) -> tuple[float, Array]:
            settings = torch.tensor(point, requires_grad=True)
            root = self._factor(inputs, settings)
            whitened = torch.linalg.solve_triangular(root, targets, upper=False)
            loss = whitened.square().sum() / 2 + root.diagonal().log().sum()
            # A prior keeps the inputs' scales together until the data part them.
            apart = settings - usual
            loss = loss + (apart[:-2] - apart[:-2].mean()).square().sum()
            loss = loss + (apart[:-2].mean() ** 2 + apart[-2:].square().sum() / 4) / 4
            return loss.item(), torch.autograd.grad(loss, settings)[0].numpy()

        bounds = [(-5, 2)] * (len(usual) - 2) + [(-4, 6), (-12, 1)]
        found = optimize.minimize(
            surprise,
            self._settings.numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options={"maxiter": 15},
        )
        self._settings = torch.tensor(found.x)
