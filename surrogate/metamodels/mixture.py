"""Mixtures of normal distributions: the likelihood in torch, the answers in numpy."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

Array = NDArray[np.float64]

COMPONENTS = 4
RAW_SIZE = 3 * COMPONENTS + 2

_GRID = np.linspace(-5, 5, 41)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


def mixture_of(raw: Tensor) -> Tensor:
    """A network's (..., RAW_SIZE) outputs as (..., 3, COMPONENTS).

    The rows are log weights, means and standard deviations. Outputs of zero give
    about a standard normal. All components share one shift and one stretch, which
    are the easiest things to learn.
    """
    logits, means, sds = raw[..., 2:].unflatten(-1, (3, COMPONENTS)).unbind(-2)
    stretch = (6 * torch.tanh(raw[..., 1:2] / 6)).exp()
    apart = torch.linspace(-0.9, 0.9, COMPONENTS, device=raw.device)
    means = raw[..., :1] + stretch * (apart + means)
    sds = stretch * (0.02 + 1.5 * torch.sigmoid(sds))
    return torch.stack([logits.log_softmax(-1), means, sds], dim=-2)


def log_likelihood(
    mixture: Tensor, lower: Tensor, upper: Tensor | None = None
) -> Tensor:
    """The log density at points, or the log probability of stretches.

    ``mixture`` is (..., 3, COMPONENTS) and broadcasts against ``lower``. Where
    ``upper`` exceeds ``lower`` the observation is that stretch; its ends may be infinite.
    """
    log_weights, means, sds = mixture.unbind(-2)
    a = (lower.clamp(-1e3, 1e3)[..., None] - means) / sds
    each = -(a**2) / 2 - sds.log() - math.log(2 * math.pi) / 2
    if upper is not None:
        b = (upper.clamp(-1e3, 1e3)[..., None] - means) / sds
        # Mirror into the left tail, where the normal's logarithm is accurate.
        near = torch.minimum(b, -a).clamp(-30, 8)
        far = torch.minimum(a, -b).clamp(-60, 8)
        far = torch.minimum(far, near - 1e-4)
        top = torch.special.log_ndtr(near)
        share = -torch.expm1(torch.special.log_ndtr(far) - top)
        mass = top + share.clamp(min=1e-30).log()
        each = torch.where((upper > lower)[..., None], mass, each)
    return (log_weights + each).logsumexp(-1)


@dataclasses.dataclass(frozen=True)
class Mixtures:
    """One mixture for each of m models. Every field is (m, components)."""

    weights: Array
    means: Array
    sds: Array

    def shifted(self, amount: Array) -> Mixtures:
        """Each mixture moved by its own amount, (m,)."""
        return Mixtures(self.weights, self.means + amount[:, None], self.sds)

    def cdf(self, t: Array) -> Array:
        """The distribution functions at points of shape (m, n)."""
        scores = (t[:, None, :] - self.means[..., None]) / self.sds[..., None]
        return np.einsum("mc,mcn->mn", self.weights, special.ndtr(scores))

    def quantile(self, q: float) -> Array:
        """The ``q`` quantiles, (m,)."""
        own = self.means + self.sds * special.ndtri(q)
        return solve(lambda t: self.cdf(t[:, None])[:, 0] - q, own.min(1), own.max(1))

    def quadrature(self) -> tuple[Array, Array]:
        """Points and weights, both (m, n), for the expectation of any function."""
        points = self.means[..., None] + self.sds[..., None] * _GRID
        weights = self.weights[..., None] * _GRID_WEIGHTS
        return points.reshape(len(points), -1), weights.reshape(len(points), -1)


def solve(rising: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The roots of rising functions: bisection, then a secant to make it smooth."""
    for _ in range(16):
        middle = (low + high) / 2
        is_above = rising(middle) > 0
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    below, above = rising(low), rising(high)
    share = np.divide(below, below - above, out=np.zeros_like(low), where=above > below)
    return low + (high - low) * share.clip(0, 1)
