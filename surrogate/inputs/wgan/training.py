"""A generator and its critic, trained against each other on normal scores."""

from __future__ import annotations

import functools

import numpy as np
import torch
from torch import Tensor, nn

from surrogate.nn.mlp import mlp
from surrogate.nn.training import Training
from surrogate.storage import AnyArray

_WIDTH = 64
_UPDATES = 1000
_CRITIC_STEPS = 3
_BATCH = 256
_BETAS = (0.5, 0.9)
LEAKY_RELU = functools.partial(nn.LeakyReLU, 0.1)


class NoiseMap(nn.Module):
    """Maps standard normal noise to normal scores.

    It is a linear map, which is a Gaussian copula, plus an MLP for what that misses.
    """

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.noises = columns + 2
        self.linear = nn.Parameter(torch.eye(self.noises, columns))
        self.rest = mlp(
            self.noises, _WIDTH, _WIDTH, columns, activation=LEAKY_RELU, gain=0.1
        )

    def forward(self, noise: Tensor) -> Tensor:
        return noise @ self.linear + self.rest(noise)


def train_adversaries(
    low: AnyArray, high: AnyArray, *, epochs: int | None, device: str
) -> tuple[NoiseMap, nn.Module]:
    """The generator and the critic for rows of scores, inside ``seeded_torch``.

    Each score lies between ``low`` and ``high``, of shape (rows, columns). The critic
    is kept smooth by the one-sided gradient penalty of Petzka et al. (2018).
    """
    n, d = low.shape
    least, most = (torch.tensor(x, device=device) for x in (low, high))
    below, above = torch.special.ndtr(least), torch.special.ndtr(most)

    def real(rows: Tensor) -> Tensor:
        """An atom is spread over its interval, so that a smooth map can match it."""
        share = torch.rand(len(rows), d, device=device).double()
        return torch.special.ndtri(below[rows].lerp(above[rows], share)).float()

    generator = NoiseMap(d).to(device)
    critic = mlp(d, _WIDTH, _WIDTH, 1, activation=LEAKY_RELU).to(device)
    middle = torch.special.ndtri((below + above) / 2).float()
    with torch.no_grad():
        linked = torch.corrcoef(middle.T).reshape(d, d).nan_to_num().fill_diagonal_(1)
        sizes, axes = torch.linalg.eigh(linked)
        generator.linear[:d] = (axes * sizes.clamp(min=1e-4).sqrt()).T
    optimizer = torch.optim.Adam(critic.parameters(), 4e-3, _BETAS, fused=True)

    def fake() -> Tensor:
        return generator(torch.randn(_BATCH, generator.noises, device=device))

    def loss(batch: Tensor) -> Tensor:
        for _ in range(_CRITIC_STEPS):
            with torch.no_grad():
                made = fake()
            optimizer.zero_grad()
            rows = torch.randint(n, (_BATCH,), device=device)
            _critic_loss(critic, real(rows), made).backward()
            optimizer.step()
        return -critic(fake()).mean()

    # The batches are drawn above, so an epoch is only a number of updates.
    batches = min(-(-n // _BATCH), _UPDATES)
    if epochs is None:
        epochs = int(np.clip(min(_UPDATES, 2 * n) // batches, 1, None))
    Training(
        epochs=epochs, batch_size=1, learning_rate=2e-3, weight_decay=0, betas=_BETAS
    ).run(generator, loss, batches, label="Training WGAN")
    return generator.cpu(), critic.cpu()


def _critic_loss(critic: nn.Module, real: Tensor, made: Tensor) -> Tensor:
    between = real.lerp(made, torch.rand_like(real[:, :1]))[::4].requires_grad_()
    (slope,) = torch.autograd.grad(critic(between).sum(), between, create_graph=True)
    penalty = (slope.norm(dim=1) - 1).clamp(min=0).square().mean()
    of_made, of_real = critic(torch.cat([made, real])).chunk(2)
    return of_made.mean() - of_real.mean() + penalty
