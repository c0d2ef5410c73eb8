"""Regression by an ensemble of networks: for graphs, and for large data."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.encoding.batch import Batch
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.targets import Target
from surrogate.nn.mlp import EnsembleLinear
from surrogate.nn.training import Training

MEMBERS = 4


class EnsembleRegressor(nn.Module):
    """Predicts k levels after their links. The members' spread is its uncertainty."""

    centres: Tensor
    spreads: Tensor
    line: Tensor

    def __init__(self, widths: tuple[int, int, int], k: int) -> None:
        super().__init__()
        width = 32 if widths[1] else 64
        self.trunk = Trunk(widths, members=MEMBERS, width=width)
        self.head = EnsembleLinear(MEMBERS, width, k, gain=0.1)
        self.register_buffer("line", torch.zeros(widths[0], k, dtype=torch.float64))
        self.register_buffer("centres", torch.zeros(k, dtype=torch.float64))
        self.register_buffer("spreads", torch.ones(k, dtype=torch.float64))

    def forward(self, batch: Batch, slots: Sequence[int]) -> Tensor:
        """The level and its uncertainty, (m, slots, 2)."""
        scores = self._scores(batch)[..., slots]
        levels = self.centres[slots] + self.spreads[slots] * scores.mean(0)
        return torch.stack(
            [levels, self.spreads[slots] * scores.detach().std(0)], dim=2
        )

    def learn(
        self,
        data: Dataset,
        targets: Sequence[Target],
        *,
        epochs: int | None,
        device: str,
    ) -> Tensor:
        """Train, and return the forecasts for the held-out designs."""
        locations = torch.from_numpy(np.array([each.location() for each in targets]))
        self.centres[:], self.spreads[:] = locations.T
        for k, target in enumerate(targets):
            self.line[:, k] = _line(target, data)
        self.to(device)
        values, weights = (x.to(device) for x in _weighted(targets, self.centres.cpu()))
        batch = data.batch.to(device)
        train, held = torch.from_numpy(data.train), torch.from_numpy(data.held)

        def loss(rows: Tensor, pooled: bool = False) -> Tensor:
            scores = self._scores(batch.select(rows))
            scores = scores.mean(0, keepdim=True) if pooled else scores
            levels = (self.centres + self.spreads * scores).unbind(-1)
            errors = [
                target.support.deviance(values[rows, k], levels[k])
                for k, target in enumerate(targets)
            ]
            return (torch.stack(errors, dim=-1) * weights[rows]).mean()

        # Noisy labels call for a short training and strong decay, precise ones not.
        shares = [
            _noise_share(target, data.batch, self.line[:, k].cpu())
            for k, target in enumerate(targets)
        ]
        noise = float(np.median(shares))
        steps = (0.3 * len(train) + 300) * (3 - 2.55 * noise)
        schedule(len(train), epochs, steps=steps, decay=0.05 + 1.8 * noise**2).run(
            self,
            lambda rows: loss(train[rows]),
            len(train),
            held_out=(lambda: loss(held, pooled=True)) if len(held) else None,
        )
        self.cpu()
        return self(data.batch, list(range(len(targets))))[held]

    def _scores(self, batch: Batch) -> Tensor:
        return self.head(self.trunk(batch)).double() + batch.whole.double() @ self.line


def schedule(
    examples: int, epochs: int | None, *, steps: float, decay: float
) -> Training:
    """A schedule of about ``steps`` steps, unless the user chose the epochs."""
    size = int(np.clip(examples // 6, 16, 64))
    if epochs is None:
        epochs = min(200, math.ceil(min(steps, 8_000) / math.ceil(examples / size)))
    return Training(
        epochs=epochs, batch_size=size, learning_rate=6e-3, weight_decay=decay
    )


def _weighted(targets: Sequence[Target], centres: Tensor) -> tuple[Tensor, Tensor]:
    """Labels without NaN, and weights that put all targets on one footing."""
    values, weights = [], []
    for target, centre in zip(targets, centres, strict=True):
        known = torch.from_numpy(~np.isnan(target.values))
        typical = float(np.nanmean(target.values))
        y = torch.from_numpy(np.nan_to_num(target.values, nan=typical))
        deviance, link = target.support.deviance, target.support.link
        excess = (deviance(y, centre) - deviance(y, link(y)))[known].mean()
        # A design with many runs counts for more, but the fit has errors of its own.
        runs = torch.from_numpy(target.counts) * known
        weight = runs.clamp(max=4 * runs[known].median())
        values.append(y)
        weights.append(weight / weight.mean() / (excess if excess > 0 else 1.0))
    return torch.stack(values, dim=1), torch.stack(weights, dim=1)


def _line(target: Target, data: Dataset) -> Tensor:
    """A ridge regression on the features of the whole, for the networks to correct.

    It holds up beyond the training range better than they do.
    """
    rows = data.train[~np.isnan(target.values[data.train])]
    centre, spread = target.location()
    levels = target.support.link(target.values[rows])
    x, y = data.batch.whole[rows], torch.from_numpy((levels - centre) / (spread or 1.0))
    ridge = (1 + x.shape[1]) * torch.eye(x.shape[1]) / 4
    return torch.linalg.solve(x.T @ x + ridge, x.T @ y)


def _noise_share(target: Target, batch: Batch, line: Tensor) -> float:
    """The share of noise in what the line leaves unexplained, or else a bound on it."""
    known, spread = ~np.isnan(target.values), target.location()[1]
    levels = target.support.link(target.values[known])
    left = float(np.var(levels - spread * (batch.whole @ line).numpy()[known]))
    noise = (target.noise * target.support.slope(target.values) ** 2)[known]
    if not left or not np.isnan(noise).all():
        return min(1.0, float(np.nanmean(noise)) / left) if left else 0.0
    totals = batch.nodes.new_zeros(len(batch), batch.nodes.shape[1])
    totals.index_add_(0, batch.owners, batch.nodes)
    x = np.column_stack([np.ones(len(batch)), batch.whole, totals])[known]
    residuals = levels - x @ np.linalg.lstsq(x, levels)[0]
    return min(1.0, float(residuals @ residuals) / max(len(x) - x.shape[1], 1) / left)
