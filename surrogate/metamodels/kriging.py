"""Regression by Gaussian processes: for a fixed structure and modest data.

With hundreds of noisy labels they are clearly more accurate than networks.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from desim.core.intervals import Array
from desim.core.progress import progress
from surrogate.encoding.batch import Batch
from surrogate.metamodels.dataset import Dataset
from surrogate.metamodels.process import Process, first_settings
from surrogate.metamodels.targets import Target
from surrogate.storage import Arrays, within

MAX_DESIGNS, MAX_FEATURES = 800, 24  # the work grows with the cube of the designs
MAX_TUNING_DESIGNS = 400


class Kriging:
    """Predicts k levels after their links, with the posterior's uncertainty."""

    def __init__(self) -> None:
        self.processes: list[Process] = []
        self.locations: list[tuple[float, float]] = []

    def __call__(self, batch: Batch, slots: Sequence[int]) -> Tensor:
        """The level and its uncertainty, (m, slots, 2)."""
        found = [
            self._placed(k, *self.processes[k].predict(batch.whole)) for k in slots
        ]
        return torch.stack(found, dim=1)

    def learn(
        self,
        data: Dataset,
        targets: Sequence[Target],
        *,
        epochs: int | None,
        device: str,
    ) -> Tensor:
        """Fit to all designs, and return forecasts for the held-out ones.

        Each of those is made without its own label, and with settings that saw no
        held-out label. Only then do the settings see everything.
        """
        forecasts = torch.zeros(len(data.batch), len(targets), 2, dtype=torch.float64)
        with progress("Fitting", len(targets)) as advance:
            for k, target in enumerate(targets):
                self.locations.append(target.location())
                known = np.flatnonzero(~np.isnan(target.values))
                fit = _Fit(data.batch.whole[known], target, known, *self.locations[k])
                train = np.isin(known, data.train)
                if train.any() and not train.all():
                    fit.improve(np.flatnonzero(train))
                    forecasts[known, k] = self._placed(k, *fit.process.left_out())
                fit.improve(np.arange(len(known)))
                self.processes.append(fit.process)
                advance()
        return forecasts[data.held]

    def arrays(self) -> Arrays:
        """Everything that defines it."""
        arrays = {
            f"{k}.{field.name}": getattr(process, field.name).numpy()
            for k, process in enumerate(self.processes)
            for field in dataclasses.fields(process)
        }
        return arrays | {"locations": np.array(self.locations)}

    def restore(self, arrays: Arrays) -> None:
        """Take over what ``arrays`` gave."""
        self.locations = [
            (centre, spread) for centre, spread in arrays["locations"].tolist()
        ]
        self.processes = [
            Process(
                **{name: torch.tensor(x) for name, x in within(arrays, f"{k}.").items()}
            )
            for k in range(len(self.locations))
        ]

    def _placed(self, k: int, mean: Tensor, sd: Tensor) -> Tensor:
        centre, spread = self.locations[k]
        return torch.stack([centre + spread * mean, spread * sd], dim=1)


class _Fit:
    """Alternates between a process, and the labels and noise that it implies.

    The link of a noisy label is biased: the logarithm of a mean of five runs is too
    low. So labels are linearised about the current fit, as in a generalised linear
    model, and their noise is smoothed over similar designs.
    """

    def __init__(
        self,
        points: Tensor,
        target: Target,
        rows: np.ndarray,
        centre: float,
        spread: float,
    ) -> None:
        self.labels, self.noise = target.values[rows], target.noise[rows]
        self.counts, self.support = target.counts[rows], target.support
        self.centre, self.spread = centre, spread or 1.0
        scores = (self.support.link(self.labels) - centre) / self.spread
        self.process = Process(
            points,
            torch.from_numpy(scores),
            torch.from_numpy(self._smooth_noise(points, scores, self.labels)),
            first_settings(points.shape[1]),
        )

    def improve(self, rows: np.ndarray) -> None:
        """Tune the settings on ``rows``, and bring the labels into line."""
        if np.ptp(self.labels) == 0:
            return
        some = np.linspace(0, len(rows) - 1, min(len(rows), MAX_TUNING_DESIGNS)).astype(
            int
        )
        for steps in (15, 25):
            self.process = self.process.tuned(torch.from_numpy(rows[some]), steps)
            for _ in range(2):
                self._linearise()

    def _linearise(self) -> None:
        scores = self.process.smoothed().numpy()
        fitted = self.support.unclipped(self.centre + self.spread * scores)
        step = (self.labels - fitted) * self.support.slope(fitted)
        if self.support.bounded:
            step = step.clip(-5, 5)
        self.process = dataclasses.replace(
            self.process,
            values=torch.from_numpy(scores + step / self.spread),
            noise=torch.from_numpy(
                self._smooth_noise(self.process.points, scores, fitted)
            ),
        )

    def _smooth_noise(self, points: Tensor, scores: Array, fitted: Array) -> Array:
        seen = (
            self.noise * self.counts * (self.support.slope(fitted) / self.spread) ** 2
        )
        basis = np.column_stack(
            [np.ones_like(scores), scores, scores**2 / 2, points.numpy()]
        )
        return _log_linear(seen, basis) / self.counts


def _log_linear(variances: Array, basis: Array) -> Array:
    """A ridge gamma regression of noisy variances; zero if none is known."""
    known = ~np.isnan(variances)
    if not known.any() or not variances[known].any():
        return np.zeros(len(basis))
    unit = variances[known].mean()
    y, x = variances[known] / unit + 1e-4, basis[known]
    ridge = np.diag([1e-6, *[3.0] * (x.shape[1] - 1)])
    solver = np.linalg.solve(x.T @ x + ridge, x.T)
    weights = solver @ np.log(y + 0.05)
    for _ in range(8):
        level = x @ weights
        weights = solver @ (level + (y * np.exp(-level) - 1).clip(max=10))
    return unit * np.exp((basis @ weights).clip(-12, 8))
