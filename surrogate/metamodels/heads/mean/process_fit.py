"""Fitting a Gaussian process to means of a few runs, through a link function."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from desim.core.types import Array
from surrogate.gp.fitting import tuned
from surrogate.gp.kernels import AdditiveMatern
from surrogate.gp.sparse import INDUCING, process_class
from surrogate.metamodels.data.screening import leading_features
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.data.targets import Target

KERNEL = AdditiveMatern()
MAX_TUNING_DESIGNS = 400


class SharedNoise(NamedTuple):
    """The standard deviation of a run after a link, (m,), and the labels' correlation."""

    sd: Array
    support: Support
    correlation: Tensor


class ProcessFit:
    """Alternates between a process, and the labels and noise that it implies.

    The link of a noisy label is biased: the logarithm of a mean of five runs is too
    low. So labels are linearised about the current fit, as in a generalised linear
    model, and their noise is smoothed over similar designs.
    """

    def __init__(self, points: Tensor, target: Target) -> None:
        self.target = target
        self.centre, self.spread = target.location()
        scores = (target.support.link(target.values) - self.centre) / (
            self.spread or 1.0
        )
        noise = self._smooth_noise(points, scores, target.values)
        self.process = process_class(len(points))(
            KERNEL,
            points,
            torch.from_numpy(scores),
            noise,
            KERNEL.initial(points.shape[1]),
        )

    def shared_noise(self) -> SharedNoise | None:
        """The correlation of the designs' noise, if they shared their random numbers."""
        target, process = self.target, self.process
        if target.groups is None or not self.spread:
            return None
        scores = process.smoothed().numpy()
        fitted = target.support.unclipped(self.centre + self.spread * scores)
        slope = target.support.slope(fitted)
        noise = self._smooth_noise(process.points, scores, fitted).numpy()
        features = leading_features(process.points.numpy(), scores)
        sd = np.sqrt(noise * target.counts) * self.spread / slope
        first = np.arange(min(len(sd), INDUCING))  # these hold all the groups
        found = target.groups.select(first).shared_noise(
            np.column_stack([features, scores, scores**2 / 2])[first], sd[first]
        )
        if found is None:
            return None
        sd[first] = found[0]
        return SharedNoise(sd * slope, target.support, torch.from_numpy(found[1]))

    def improve(
        self, rows: NDArray[np.int64], shared_noise: SharedNoise | None
    ) -> None:
        """Tune the settings on ``rows``, and linearise the labels again."""
        if not self.spread:
            return
        if shared_noise:
            self._linearise(shared_noise)
        rows = rows[rows < INDUCING]
        some = np.linspace(0, len(rows) - 1, min(len(rows), MAX_TUNING_DESIGNS))
        # The designs of a group are neighbouring rows, and must stay together.
        rows = rows[:MAX_TUNING_DESIGNS] if shared_noise else rows[some.astype(int)]
        for steps in (15, 25):
            self.process = tuned(self.process, torch.from_numpy(rows), steps)
            for _ in range(2):
                self._linearise(shared_noise)

    def _linearise(self, shared_noise: SharedNoise | None) -> None:
        support, scores = self.target.support, self.process.smoothed().numpy()
        fitted = support.unclipped(self.centre + self.spread * scores)
        step = (self.target.values - fitted) * support.slope(fitted)
        if support.bounded:
            step = step.clip(-50, 50)
        if shared_noise:
            ratio = support.slope(fitted) / shared_noise.support.slope(fitted)
            sd = shared_noise.sd * ratio / self.spread
            noise = torch.from_numpy(sd**2 / self.target.counts)
        else:
            noise = self._smooth_noise(self.process.points, scores, fitted)
        self.process = dataclasses.replace(
            self.process,
            values=torch.from_numpy(scores + step / self.spread),
            noise=noise,
            correlation=shared_noise.correlation if shared_noise else None,
        )

    def _smooth_noise(self, points: Tensor, scores: Array, fitted: Array) -> Tensor:
        target = self.target
        slope = target.support.slope(fitted) / (self.spread or 1.0)
        basis = np.column_stack(
            [
                np.ones_like(scores),
                scores,
                scores**2 / 2,
                leading_features(points.numpy(), scores),
            ]
        )
        each_run = _log_linear(target.noise * target.counts * slope**2, basis)
        return torch.from_numpy(each_run / target.counts)


def _log_linear(variances: Array, basis: Array) -> Array:
    """A ridge gamma regression of noisy variances; zero if none is known."""
    known = ~np.isnan(variances)
    if not known.any() or not variances[known].any():
        return np.zeros(len(basis))
    unit = variances[known].mean()
    y, x = variances[known] / unit + 1e-4, basis[known]
    # The variances of a rare event are mostly zero. A fit that followed them would
    # trust the labels that are zero, and drag the mean down.
    dispersion = np.mean((y * np.exp(-x @ _gamma_weights(x, y, 3.0)) - 1) ** 2)
    weights = _gamma_weights(x, y, 3.0 * max(float(dispersion), 1.0))
    unit *= np.mean(y * np.exp(-x @ weights))
    return unit * np.exp((basis @ weights).clip(-12, 8))


def _gamma_weights(x: Array, y: Array, ridge: float) -> Array:
    penalty = np.diag([1e-6, *[ridge] * (x.shape[1] - 1)])
    solver = np.linalg.solve(x.T @ x + penalty, x.T)
    weights = solver @ np.log(y + 0.05)
    for _ in range(8):
        level = x @ weights
        weights = solver @ (level + (y * np.exp(-level) - 1).clip(max=10))
    return weights
