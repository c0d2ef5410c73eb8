"""The latent variable that all the paths of one run share."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.nn.mlp import mlp
from surrogate.storage import AnyArray

SUMMARIES = 7  # numbers that describe one path to the encoder
_HIDDEN = 48


class RunLatent(nn.Module):
    """The prior and the encoder of a normal vector with ``size`` entries.

    Both are conditioned on a run's ``context``: the embeddings of its design and the
    lengths of its paths. The encoder also reads the summaries of those paths. It works
    in the prior's standard units, in which its divergence from the prior is simple.
    """

    def __init__(self, context: int, outputs: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.prior = mlp(context, _HIDDEN, 2 * size, gain=0.1)
        self.encoder = mlp(context + outputs * SUMMARIES, _HIDDEN, 2 * size, gain=0.3)
        self.line = nn.Linear(outputs * SUMMARIES, size, bias=False)

    def forward(self, context: Tensor, standard: Tensor) -> Tensor:
        """The latent of n runs, (n, size), from its value in standard units."""
        mean, log_sd = self.prior(context).chunk(2, dim=1)
        return mean + log_sd.clamp(max=2).exp() * standard

    def encode(
        self, context: Tensor, summaries: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A draw from each run's posterior, and its divergence from the prior in nats."""
        mean, log_sd = self.encoder(torch.cat([context, summaries], 1)).chunk(2, dim=1)
        mean, log_sd = mean + self.line(summaries), log_sd.clamp(max=1) - 0.5
        divergence = (mean**2 + (2 * log_sd).exp() - 1) / 2 - log_sd
        return self(context, mean + log_sd.exp() * noise), divergence.sum(1)


def summarise(scores: AnyArray, values: AnyArray, lengths: AnyArray) -> AnyArray:
    """Standardised summaries, (paths, SUMMARIES), of paths that lie end to end.

    They are the level, spread, persistence and trend of the normal scores, the level
    of the values, the first score and the length. No path may be empty.
    """
    path = np.arange(len(lengths)).repeat(lengths)
    firsts = lengths.cumsum() - lengths

    def mean(x: AnyArray) -> AnyArray:
        return np.bincount(path, x) / lengths

    level, place = mean(scores), (np.arange(len(path)) - firsts[path] + 0.5)
    x = scores - level[path]
    before = np.where(place > 1, np.roll(x, 1), 0.0)
    variance = mean(x * x) + 0.01
    size = mean(values)
    table = np.c_[
        level,
        np.log(variance),
        mean(x * before) / variance,
        mean(x * (place / lengths[path] - 0.5)),
        np.arcsinh((size - size.mean()) / (size.std() + 1e-12)),
        scores[firsts],
        np.log(lengths),
    ]
    return (table - table.mean(axis=0)) / (table.std(axis=0) + 1e-6)
