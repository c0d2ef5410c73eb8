"""Mixtures of normal distributions: the likelihood in torch, the answers in numpy."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from desim.core.types import Array

_POINTS, _MIN_POINTS = 164, 21  # of a quadrature: in all, and for each component


def raw_size(components: int) -> int:
    """How many of a network's outputs describe one mixture."""
    return 3 * components + 2


class Mixture(NamedTuple):
    """Mixtures as a network gives them. Every field is (components, ...).

    Components go first, because torch is slow along a short last axis.
    """

    log_weights: Tensor
    means: Tensor
    sds: Tensor

    @classmethod
    def of(cls, raw: Tensor) -> Mixture:
        """From a network's outputs, (..., raw_size). Zeros give about a standard normal.

        The first two outputs shift and stretch all components, which are the easiest
        things to learn.
        """
        n = raw.shape[-1] // 3
        parts = raw.movedim(-1, 0).contiguous().split([1, 1, n, n, n])
        shift, stretch, logits, means, sds = parts
        stretch = (6 * torch.tanh(stretch / 6)).exp()
        apart = torch.linspace(-0.9, 0.9, n, device=raw.device)
        means = shift + stretch * (apart.view(n, *[1] * (raw.ndim - 1)) + means)
        sds = stretch * (0.02 + 1.5 * torch.sigmoid(sds))
        return cls(logits.log_softmax(0), means, sds)

    def rows(self) -> Tensor:
        """All the numbers of each mixture in a row, (..., 3 * components)."""
        return torch.cat(list(self)).movedim(0, -1)

    def log_likelihood(self, lower: Tensor, upper: Tensor | None = None) -> Tensor:
        """The log density at points, or the log probability of intervals.

        Where ``upper`` exceeds ``lower`` the observation is that interval; its ends
        may be infinite.
        """
        rates = 0.5**0.5 / self.sds
        a = (lower.clamp(-1e3, 1e3) - self.means) * rates
        density = (self.log_weights + (rates / math.pi**0.5).log() - a * a).logsumexp(0)
        if upper is None:
            return density
        b = (upper.clamp(-1e3, 1e3) - self.means) * rates
        side = (a + b).detach().sign().add(0.5).sign()  # erfc is precise above zero
        tails = [torch.erfc((end * side).clamp(-7, 7)) for end in (a, b)]
        mass = (self.log_weights.exp() * side * (tails[0] - tails[1])).sum(0) / 2
        return torch.where(upper > lower, (mass.abs() + 1e-20).log(), density)

    def cdf(self, points: Tensor) -> Tensor:
        """The distribution function."""
        scores = (points.clamp(-1e3, 1e3) - self.means) / self.sds
        return (self.log_weights.exp() * torch.special.ndtr(scores.clamp(-8, 8))).sum(0)


@dataclasses.dataclass(frozen=True)
class NumpyMixtures:
    """m mixtures. Every field is (m, components)."""

    weights: Array
    means: Array
    sds: Array

    @classmethod
    def of(cls, rows: Array) -> NumpyMixtures:
        """From m of a ``Mixture``'s rows."""
        log_weights, means, sds = np.split(rows, 3, axis=1)
        weights = np.exp(log_weights)
        return cls(weights / weights.sum(axis=1, keepdims=True), means, sds)

    def shifted(self, amount: Array) -> NumpyMixtures:
        """Each mixture moved by its own amount, (m,)."""
        return NumpyMixtures(self.weights, self.means + amount[:, None], self.sds)

    def cdf(self, t: Array) -> Array:
        """The distribution functions at points of shape (m, n)."""
        scores = (t[:, None, :] - self.means[..., None]) / self.sds[..., None]
        return np.einsum("mc,mcn->mn", self.weights, special.ndtr(scores))

    def at_scores(self, scores: Array | float) -> Array:
        """The quantiles at which a standard normal has these values, (m,)."""
        own = self.means + self.sds * np.reshape(scores, (-1, 1))

        def excess(t: Array) -> Array:
            shares = self.cdf(t[:, None])[:, 0].clip(1e-300, 1 - 1e-16)
            return (special.ndtri(shares) - scores) * self.sds.min(axis=1)

        start = (self.weights * own).sum(axis=1)
        return solve(excess, start, own.min(axis=1), own.max(axis=1))

    def quadrature(self) -> tuple[Array, Array]:
        """Points and weights, both (m, n), for the expectation of any function."""
        grid = np.linspace(-5, 5, max(_POINTS // self.sds.shape[1], _MIN_POINTS))
        points = self.means[..., None] + self.sds[..., None] * grid
        weights = self.weights[..., None] * special.softmax(-(grid**2) / 2)
        return points.reshape(len(points), -1), weights.reshape(len(points), -1)


def solve(
    rising: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> Array:
    """The roots of rising functions between bounds, by the secant method.

    The first step assumes a slope of 1. A step that would leave the bounds, or that
    makes too little progress, bisects them instead.
    """
    x, y, slope = start, rising(start), np.ones_like(start)
    tolerance = 1e-9 * (high - low)
    last = before = np.full_like(start, np.inf)
    for _ in range(80):
        low, high = np.where(y <= 0, x, low), np.where(y >= 0, x, high)
        with np.errstate(divide="ignore", invalid="ignore"):
            step = -y / slope
            is_sound = (low <= x + step) & (x + step <= high) & (abs(step) < before / 2)
            step = np.where(is_sound, step, (low + high) / 2 - x)
            step = np.where(last > tolerance, step, 0.0)
            if not (abs(step) > tolerance).any():
                break
            x, old = x + step, y
            y = rising(x)
            slope, before, last = (y - old) / step, last, abs(step)
    return x + step
