"""The GGMM's generator: how a run's outputs vary about their means."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, nn

from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.encoding.trunk import Trunk
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.heads.marginal import FEW_COUNTS, Shape
from surrogate.metamodels.heads.mean.ensemble import schedule
from surrogate.nn.cvae import Condition, ConditionalVAE, Observations, Sizes
from surrogate.nn.mixture import Mixture
from surrogate.nn.mlp import EnsembleLinear, Residual

WIDTH = 32
REGIMES, COMPONENTS, MAX_RANK = 3, 3, 16
# A step takes so many values of each design, and the bound so many of those runs.
_VALUES, _JOINT_RUNS = 128, 12


def sizes_for(outputs: int) -> Sizes:
    """The autoencoder's sizes for runs with so many outputs."""
    return Sizes(outputs, min(outputs - 1, MAX_RANK), REGIMES, COMPONENTS)


class RunNetwork(nn.Module):
    """A conditional VAE of a run's outputs, in spreads from their centres.

    Its condition is the embedding of the design, mixed with the levels that the
    regression predicts for the outputs.
    """

    centres: Tensor
    spreads: Tensor

    def __init__(self, widths: tuple[int, int, int], sizes: Sizes) -> None:
        super().__init__()
        self.trunk = Trunk(widths, members=1, width=WIDTH)
        self.levels = EnsembleLinear(1, sizes.outputs, WIDTH, gain=0.5)
        self.mix = Residual(1, WIDTH)
        self.vae = ConditionalVAE(WIDTH, sizes)
        self.register_buffer("centres", torch.zeros(sizes.outputs))
        self.register_buffer("spreads", torch.ones(sizes.outputs))

    def condition(self, batch: Batch, levels: Tensor) -> Condition:
        """The condition of m designs, from levels of shape (m, outputs)."""
        scores = ((levels.to(self.centres) - self.centres) / self.spreads).clamp(-6, 6)
        return Condition(self.mix(self.trunk(batch) + self.levels(scores))[0], scores)

    def learn(
        self,
        data: Dataset,
        outputs: Sequence[str],
        levels: Tensor,
        means: Array,
        *,
        epochs: int | None,
        device: str,
    ) -> tuple[list[Shape], float]:
        """Train on every run, given predicted levels and means of shape (m, outputs).

        Returns the outputs' shapes, and the nats that the latent carries about a run.
        """
        self.centres[:], self.spreads[:] = levels.mean(0), levels.std(0).clamp(min=1e-6)
        found = [_residuals(data, name, means[:, k]) for k, name in enumerate(outputs)]
        shapes, lowers, uppers = zip(*found, strict=True)
        lower, upper = np.stack(lowers, axis=2), np.stack(uppers, axis=2)
        self.vae.start_from(_normal_scores(upper[data.train]))
        known = torch.tensor(~np.isnan(lower), device=device)
        ends = (torch.tensor(end, device=device).float() for end in (lower, upper))
        runs = Observations(
            next(ends).where(known, 0.0), next(ends).where(known, 0.0), known
        )
        self.to(device)
        batch, levels = data.batch.to(device), levels.to(device)
        train, held = torch.from_numpy(data.train), torch.from_numpy(data.held)

        size = max(_VALUES // len(outputs), _JOINT_RUNS)

        def measure(rows: Tensor, fixed: bool = False) -> tuple[Tensor, Tensor]:
            rng = torch.Generator().manual_seed(0) if fixed else None
            order = torch.randperm(lower.shape[1], generator=rng)[:size]
            seen = Observations(*(part[rows][:, order] for part in runs))
            return self._loss(
                self.condition(batch.select(rows), levels[rows]), seen, rng
            )

        # Few runs a design say little about shape, and a long training learns them.
        steps = min(
            0.4 * len(train) + 300, 100 + float(known[train].any(dim=2).sum()) / 10
        )
        schedule(len(train), epochs, steps=steps, decay=0.7).run(
            self,
            lambda rows: measure(train[rows])[0],
            len(train),
            held_out=(lambda: measure(held, True)[0]) if len(held) else None,
            label="Training the distribution",
        )
        with torch.no_grad():
            nats = float(measure(held if len(held) else train, True)[1])
        self.cpu()
        return list(shapes), max(nats, 0.0)

    def _loss(
        self, given: Condition, seen: Observations, rng: torch.Generator | None
    ) -> tuple[Tensor, Tensor]:
        """The loss for each value, and the nats in the latent of a run.

        Statistics are read from each output's own distribution, so its likelihood is
        maximised beside the evidence lower bound, which would leave it biased.
        """
        marginals, total = self.vae.marginals(given), given.own.new_zeros(())
        intervals = (seen.upper > seen.lower).flatten(0, 1).any(0)
        for kind, has_ends in ((intervals, True), (~intervals, False)):
            if kind.any():
                lower, upper, known = (part.mT[:, kind] for part in seen)
                own = Mixture(*(part[:, :, kind, None] for part in marginals))
                fit = own.log_likelihood(lower, upper if has_ends else None)
                total = total + (fit * known).sum()
        some = Observations(*(part[:, :_JOINT_RUNS] for part in seen))
        m, n, k = some.lower.shape
        noise = torch.randn(m, n, 1 + k, generator=rng).to(total.device)
        bound, nats = self.vae.bound(given, some, noise)
        counted = some.known.any(2)
        total = total + (bound * counted).sum()
        values = (seen.known.sum() + some.known.sum()).clamp(min=1)
        return -total / values, (nats * counted).sum() / counted.sum().clamp(min=1)


def _normal_scores(values: Array) -> Tensor:
    """The normal scores, (runs, outputs), of values (m, n, outputs); 0 if missing."""
    rows = values.reshape(-1, values.shape[2])
    rows = rows[:: math.ceil(len(rows) / 20_000)]
    ranks = stats.rankdata(rows, axis=0, nan_policy="omit")
    scores = special.ndtri(ranks / (1 + (~np.isnan(rows)).sum(axis=0)))
    return torch.tensor(np.nan_to_num(scores), dtype=torch.float32)


@np.errstate(invalid="ignore", divide="ignore")
def _residuals(data: Dataset, output: str, mean: Array) -> tuple[Shape, Array, Array]:
    """An output's shape, and each run as an interval, in spreads from its centre."""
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
    slope = np.minimum(support.slope(mean / scale), 1e100) / scale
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
