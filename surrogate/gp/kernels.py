"""Covariance functions, each with a prior for its hyperparameters.

A process's ``settings`` are its kernel's hyperparameters, and then two for the noise:
the log of a factor on the given variances, and the log of a variance added to them.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

GAIN, BIAS = 2.0, 0.3  # the NTK's variances of the later weights, and of every bias
HIDDEN_EFFECTS = 4  # undetectably small effects to allow for, shared among the features
_KNOTS = torch.linspace(-2, 2, 5, dtype=torch.float64)

Embedded = tuple[Tensor, Tensor]  # points in a kernel's terms, a row for each


class Kernel(Protocol):
    """A covariance function of points with d features."""

    def initial(self, d: int) -> Tensor:
        """The settings at which tuning starts."""
        ...

    def bounds(self, d: int, resolution: float) -> list[tuple[float, float]]:
        """The range of each setting, if the labels' mean has this standard error."""
        ...

    def penalty(self, settings: Tensor) -> Tensor:
        """The negative log prior of the settings."""
        ...

    def embed(self, points: Tensor, settings: Tensor) -> Embedded:
        """The part of the work that concerns each point alone."""
        ...

    def covariance(self, a: Embedded, b: Embedded, settings: Tensor) -> Tensor:
        """The covariance of each point of ``a`` with each of ``b``."""
        ...

    def variance(self, a: Embedded, settings: Tensor) -> Tensor:
        """The prior variance at each point."""
        ...


@dataclasses.dataclass(frozen=True)
class AdditiveMatern:
    """A smooth effect of each feature alone, plus a Matérn 5/2 kernel for interactions.

    Each feature is first warped, since waits rise steeply at one end of a range. The
    hyperparameters are each feature's warp, log relevance and log amplitude, and then
    the log amplitude of the interactions. Features must be standardised.
    """

    def initial(self, d: int) -> Tensor:
        each = [0.0, math.log(0.7 / d**0.5), math.log(0.4 / d**0.5)]
        return torch.tensor([*np.repeat(each, d), -0.7, 0.0, -5.0], dtype=torch.float64)

    def bounds(self, d: int, resolution: float) -> list[tuple[float, float]]:
        """An effect that is too small to show keeps the amplitude that it may have.

        At zero, the posterior would take it for known that there is no such effect.
        """
        hidden = resolution * math.sqrt(min(HIDDEN_EFFECTS / max(d, 1), 1))
        least = min(max(math.log(hidden), -7), -1)
        each = [(-1.5, 1.5)] * d + [(-7, 1.5)] * d + [(least, 1.5)] * d
        return [*each, (-7, 3), (-2, 2), (-14, 1)]

    def penalty(self, settings: Tensor) -> Tensor:
        """A sparse prior: a feature does not matter unless the data show that it does."""
        warp, relevance, amplitude = settings[:-3].view(3, -1)
        sparse = 2 * relevance.exp().sum() + 2 * amplitude.exp().sum()
        return (
            sparse
            + 2 * warp.square().sum()
            + settings[-3].exp()
            + 8 * settings[-2] ** 2
        )

    def embed(self, points: Tensor, settings: Tensor) -> Embedded:
        """Coordinates for the Matérn part, and basis functions for the additive part."""
        warp, relevance, amplitude = settings[:-3].view(3, -1)
        inside = points.clamp(-3, 3)  # beyond the data the warp continues as a line
        curve = warp * inside + 1e-9
        warped = inside * torch.expm1(curve) / curve + (points - inside) * curve.exp()
        warped = warped / (1 + warp**2 / 2)
        bumps = (-((warped[..., None] - _KNOTS) ** 2) / 2).exp()
        basis = torch.cat([warped[..., None], bumps], dim=2) * amplitude.exp()[:, None]
        constant = points.new_ones(len(points), 1)
        return warped * relevance.exp(), torch.cat([basis.flatten(1), constant], dim=1)

    def covariance(self, a: Embedded, b: Embedded, settings: Tensor) -> Tensor:
        norms = a[0].square().sum(1, keepdim=True) + b[0].square().sum(1)
        squares = torch.addmm(norms, a[0], b[0].T, beta=5, alpha=-10).clamp(min=1e-12)
        r = squares.sqrt()
        matern = (1 + r + squares / 3) * (2 * settings[-3] - r).exp()
        return torch.addmm(matern, a[1], b[1].T)

    def variance(self, a: Embedded, settings: Tensor) -> Tensor:
        return (2 * settings[-3]).exp() + a[1].square().sum(1)


@dataclasses.dataclass(frozen=True)
class NeuralTangent:
    """The neural tangent kernel (NTK) of a network with ``depth`` hidden layers.

    The hyperparameters are the log scale of each feature, and then the log amplitude.
    """

    depth: int

    def initial(self, d: int) -> Tensor:
        scales = [-0.5 * math.log(d) - 0.5] * d
        return torch.tensor([*scales, 1.0, 0.0, -4.0], dtype=torch.float64)

    def bounds(self, d: int, resolution: float) -> list[tuple[float, float]]:
        return [(-5.0, 2.0)] * d + [(-4, 6), (0, 0), (-12, 1)]

    def penalty(self, settings: Tensor) -> Tensor:
        """A prior that keeps the features' scales alike unless the data say otherwise."""
        moved = settings - self.initial(len(settings) - 3)
        scales, rest = moved[:-3], moved[-3:]
        spread = (scales - scales.mean()).square().sum()
        return spread + (scales.mean() ** 2 + rest.square().sum() / 4) / 4

    def embed(self, points: Tensor, settings: Tensor) -> Embedded:
        """The scaled points, and their squared norms."""
        scaled = points * settings[:-3].exp()
        return scaled, scaled.square().sum(dim=1)

    def covariance(self, a: Embedded, b: Embedded, settings: Tensor) -> Tensor:
        kernel = tangent_kernel(a[0] @ b[0].T, a[1][:, None], b[1], self.depth)
        return settings[-3].exp() * kernel

    def variance(self, a: Embedded, settings: Tensor) -> Tensor:
        return settings[-3].exp() * tangent_kernel(a[1], a[1], a[1], self.depth)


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
