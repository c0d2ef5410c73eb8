"""The conditional variational autoencoder that ties a run's outputs together.

It works on each output's normal score, so it only has to learn how the outputs move
together. Its samples are mapped back to exact normal scores, which keeps every
output's own distribution as the mixtures state it.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy import special
from torch import Tensor, nn

from desim.core.intervals import Array
from surrogate.training import Training

MAX_LATENT = 16
REFERENCE = 2048
MAX_RUNS = 20_000


class Dependence(nn.Module):
    """A CVAE of k normal scores, conditioned on the model's k predicted levels."""

    reference: Tensor

    def __init__(self, k: int) -> None:
        super().__init__()
        self.latent = min(k, MAX_LATENT)
        self.encoder = _Map(k, k, self.latent)
        self.decoder = _Map(self.latent, k, k)
        sobol = torch.quasirandom.SobolEngine(self.latent + 1, scramble=True)
        points = sobol.draw(REFERENCE)
        self.register_buffer(
            "reference", torch.special.ndtri(points.clamp(1e-5, 1 - 1e-5))
        )

    def learn(self, scores: Array, conditions: Tensor) -> None:
        """Train on scores of shape (m, n, k), NaN where missing, by the usual bound."""
        design, run = np.nonzero(~np.isnan(scores).all(axis=2))
        order = torch.randperm(len(design))[:MAX_RUNS].numpy()
        u = torch.tensor(scores[design[order], run[order]], dtype=torch.float32)
        known, u, given = ~u.isnan(), u.nan_to_num(), conditions[design[order]]
        self._start_from_principal_components(u)
        cut = len(u) - max(1, len(u) // 6)
        fixed = torch.randn(len(u), self.latent)

        def loss(rows: Tensor | slice, noise: Tensor | None = None) -> Tensor:
            mean, log_sd = self.encoder(u[rows], given[rows])
            noise = torch.randn_like(mean) if noise is None else noise
            z = mean + log_sd.exp() * noise
            centre, log_spread = self.decoder(z, given[rows])
            misfit = ((u[rows] - centre) / log_spread.exp()) ** 2 / 2 + log_spread
            divergence = (mean**2 + (2 * log_sd).exp() - 1) / 2 - log_sd
            return ((misfit * known[rows]).sum(1) + divergence.sum(1)).mean()

        epochs = min(40, math.ceil(600 / math.ceil(cut / 128)))
        Training(epochs=epochs, batch_size=128, patience=0.3).run(
            self,
            loss,
            cut,
            held_out=lambda: loss(slice(cut, None), fixed[cut:]),
            label="Training the dependence",
        )

    def generate(self, normals: Array, condition: Tensor) -> Array:
        """Scores (n, k) for one model, from independent normals (n, latent + k)."""
        given = torch.from_numpy(normals).float()
        z, noise = given.split([self.latent, len(condition)], dim=1)
        drawn = self._decoded(z, noise, condition)
        known = self._decoded(self.reference[:, :-1], self.reference[:, -1:], condition)
        # Sparse knots keep the map smooth, and far ones carry it on as a line.
        scores = np.array([-50, *np.linspace(-2.5, 2.5, 15), 50])
        knots = np.quantile(known, special.ndtr(scores[1:-1]), axis=0)
        reach = 47.5 * (knots[-1] - knots[0]) / 5
        knots = np.vstack([knots[0] - reach, knots, knots[-1] + reach])
        columns = [
            np.interp(x, own, scores) for x, own in zip(drawn.T, knots.T, strict=True)
        ]
        return np.stack(columns, axis=1)

    def _decoded(self, z: Tensor, noise: Tensor, condition: Tensor) -> Array:
        centre, log_spread = self.decoder(z, condition.expand(len(z), -1))
        return (centre + log_spread.exp() * noise).double().numpy()

    @torch.no_grad()
    def _start_from_principal_components(self, u: Tensor) -> None:
        """The best linear autoencoder is known, so training starts there."""
        variances, axes = torch.linalg.eigh(
            u.T @ u / len(u) + 1e-3 * torch.eye(u.shape[1])
        )
        rest = variances[: -self.latent]
        noise = (rest.mean() if len(rest) else variances[0] / 2).clamp(min=1e-3)
        kept = variances[-self.latent :].clamp(min=noise)
        loadings = axes[:, -self.latent :] * (kept - noise).sqrt()
        self.decoder.start(loadings, noise.log() / 2)
        self.encoder.start((loadings / kept).T, (noise / kept).log() / 2)


class _Map(nn.Module):
    """A normal's mean and log deviation: linear in x, plus a network of x and more."""

    def __init__(self, inputs: int, conditions: int, outputs: int) -> None:
        super().__init__()
        self.line = nn.Parameter(torch.zeros(outputs, inputs))
        self.log_sd = nn.Parameter(torch.zeros(outputs))
        self.inner = nn.Linear(inputs + conditions, 48)
        self.outer = nn.Linear(48, 2 * outputs)
        nn.init.zeros_(self.outer.weight)
        nn.init.zeros_(self.outer.bias)

    def start(self, line: Tensor, log_sd: Tensor) -> None:
        self.line[:], self.log_sd[:] = line, log_sd

    def forward(self, x: Tensor, condition: Tensor) -> tuple[Tensor, Tensor]:
        hidden = nn.functional.silu(self.inner(torch.cat([x, condition], dim=1)))
        mean, log_sd = self.outer(hidden).chunk(2, dim=1)
        return x @ self.line.T + mean, (self.log_sd + log_sd).clamp(-4.5, 1.0)
