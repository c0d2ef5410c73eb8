"""The network that learns how outputs vary about their means."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from desim.core.intervals import Array
from surrogate.encoding.batch import Batch
from surrogate.encoding.layers import Dense, Residual
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.dataset import Dataset
from surrogate.metamodels.marginal import FEW_COUNTS, Shape
from surrogate.metamodels.mixture import RAW_SIZE, log_likelihood, mixture_of
from surrogate.metamodels.networks import schedule
from surrogate.metamodels.support import Support

WIDTH = 32
RUNS_A_STEP = 128


class ShapeNetwork(nn.Module):
    """From a model and its predicted levels to a standardised mixture for each output."""

    centres: Tensor
    spreads: Tensor

    def __init__(self, widths: tuple[int, int, int], k: int) -> None:
        super().__init__()
        self.trunk = Trunk(widths, members=1, width=WIDTH)
        self.levels = Dense(1, k, WIDTH, gain=0.5)
        self.mix = Residual(1, WIDTH)
        self.head = Dense(1, WIDTH, k * RAW_SIZE, gain=0.03)
        self.own = nn.Parameter(torch.zeros(k, RAW_SIZE))
        self.register_buffer("centres", torch.zeros(k))
        self.register_buffer("spreads", torch.ones(k))

    def forward(self, batch: Batch, levels: Tensor) -> Tensor:
        """Mixtures of shape (m, k, 3, components), from levels of shape (m, k)."""
        scores = self.standardised(levels)
        h = self.mix(self.trunk(batch) + self.levels(scores))
        raw = self.head(h)[0].unflatten(1, self.own.shape)
        return mixture_of(raw + self.own * scores[..., None])

    def standardised(self, levels: Tensor) -> Tensor:
        """Levels on a common footing."""
        return ((levels.to(self.centres) - self.centres) / self.spreads).clamp(-6, 6)

    def learn(
        self,
        data: Dataset,
        outputs: Sequence[str],
        levels: Tensor,
        means: Array,
        *,
        epochs: int | None,
        device: str,
    ) -> list[Shape]:
        """Train on every run, given predicted levels and means of shape (m, k)."""
        self.centres[:], self.spreads[:] = levels.mean(0), levels.std(0).clamp(min=1e-6)
        found = [_residuals(data, name, means[:, k]) for k, name in enumerate(outputs)]
        shapes, lowers, uppers = zip(*found, strict=True)
        lower, upper = (
            torch.tensor(np.stack(ends, axis=1), dtype=torch.float32, device=device)
            for ends in (lowers, uppers)
        )
        known = ~lower.isnan()
        lower, upper = (end.where(known, 0.0) for end in (lower, upper))
        stretches = (upper > lower).any(dim=2).any(dim=0)
        self.to(device)
        batch, levels = data.batch.to(device), levels.to(device)
        train, held = torch.from_numpy(data.train), torch.from_numpy(data.held)

        def loss(rows: Tensor, runs: Tensor | slice) -> Tensor:
            mixtures = self(batch.select(rows), levels[rows])[:, :, None]
            a, b, counted = (x[rows][..., runs] for x in (lower, upper, known))
            total = mixtures.new_zeros(())
            for kind, ends in ((stretches, b), (~stretches, None)):
                if kind.any():
                    top = None if ends is None else ends[:, kind]
                    fit = log_likelihood(mixtures[:, kind], a[:, kind], top)
                    total = total - (fit * counted[:, kind]).sum()
            return total / counted.sum().clamp(min=1)

        def some_runs() -> Tensor:
            return torch.randperm(lower.shape[2])[:RUNS_A_STEP]

        # Few runs a design say little about shape, and a long training learns them.
        steps = min(
            0.4 * len(train) + 300, 100 + float(known[train].any(dim=1).sum()) / 10
        )
        every = slice(None, None, -(-lower.shape[2] // RUNS_A_STEP))
        schedule(len(train), epochs, steps=steps, decay=0.7).run(
            self,
            lambda rows: loss(train[rows], some_runs()),
            len(train),
            held_out=(lambda: loss(held, every)) if len(held) else None,
            label="Training the distribution",
        )
        self.cpu()
        return list(shapes)


@np.errstate(invalid="ignore", divide="ignore")
def _residuals(data: Dataset, output: str, mean: Array) -> tuple[Shape, Array, Array]:
    """An output's shape, and each run as a stretch, in spreads from its centre."""
    scale = data.batch.scale(output).numpy()
    runs = data.labels.runs[output] / scale[:, None]
    count, own, noise, variance, _ = data.labels.moments[output].T
    support = Support.of(runs, ratios=output in data.batch.scales)
    room = np.minimum(runs - support.low, support.high - runs)
    inner = room[(room > 0) & np.isfinite(room)]
    least = 0.0 if support.offset or not len(inner) else float(inner.min()) / 10
    few = support.integer and bool(np.nanmax(np.abs(runs)) <= FEW_COUNTS)
    shape = Shape(support, least=least, few=few)
    is_constant = np.nanmin(runs) == np.nanmax(runs)
    if is_constant or ((count > 1).mean() > 0.5 and not np.nansum(variance)):
        fixed = Shape(Support(integer=support.integer), spread=0.0)
        return fixed, runs * np.nan, runs * np.nan
    # Where the runs are more precise than the regression, centre them on their own
    # mean. Otherwise the regression's error would pass for randomness.
    slope = support.slope(mean / scale) / scale
    squares, noises = ((own - mean) * slope) ** 2, noise * slope**2
    trust = 0.0
    if (known := ~np.isnan(noises)).any():
        trust = max(0.0, 1 - noises[known].sum() / (squares[known].sum() or 1.0))
    trusts = np.where(count > 1, trust, 0.0)
    centre = shape.centre((mean + trusts * np.nan_to_num(own - mean)) / scale)[:, None]
    inflation = 1 / np.sqrt(1 - trusts / np.maximum(count, 2))[:, None]
    deviations = (support.link(runs) - centre) * inflation
    spread = float(np.sqrt(np.nanmean(deviations**2))) or 1.0
    # Mixtures with a wide part would otherwise give a logarithm an absurd mean.
    reach = float(np.nanmax(deviations)) + 2 * spread
    lower, upper = (
        (end - centre) * inflation / spread for end in support.interval(runs)
    )
    return dataclasses.replace(shape, spread=spread, reach=reach), lower, upper
