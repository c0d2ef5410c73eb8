"""The network of a stand-in, in torch, and its training.

It maps an entity's inputs to the log weights of its routes and the log factors on its
activities. It is a linear map plus one hidden layer, and the hidden layer is kept only
for the outputs that it improves on held-out passages.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from desim.core.types import Array
from surrogate.nn.training import Training, seeded_torch

WIDTH = 16
STEPS = 1000
BATCH = 512
WORTH = 3.0  # nats that the hidden layer must gain on the held-out passages


@dataclasses.dataclass
class TrainingData:
    """What the network learns from: a row for each passage, a column for each output.

    Attributes:
        inputs: Scaled inputs, of shape (n, i).
        totals: 1 for the route taken, and the sum of the amounts of each activity.
        counts: 1 for each route that was open, and how often each activity was done.
        allowed: Which input may reach which output directly, of shape (i, o).
        starts: Where each class's routes start, and then their number.
    """

    inputs: Array
    totals: NDArray[np.float32]
    counts: NDArray[np.float32]
    allowed: NDArray[np.bool_]
    starts: Sequence[int]


class ItineraryNetwork(nn.Module):
    """Log outputs from scaled inputs. ``arrays`` gives it to the compiled step."""

    def __init__(self, linear: Array, allowed: NDArray[np.bool_]) -> None:
        super().__init__()
        size, outputs = allowed.shape
        self.hidden = nn.Parameter(torch.randn(WIDTH, size + 1, dtype=torch.float64))
        self.last = nn.Parameter(torch.zeros(WIDTH + size + 1, outputs).double())
        anything = np.broadcast_to(allowed.any(axis=0), (WIDTH + 1, outputs))
        mask = np.vstack([anything[:WIDTH], allowed, anything[WIDTH:]])
        self.mask = nn.Buffer(torch.tensor(mask, dtype=torch.float64))
        self.base = nn.Buffer(torch.tensor(np.pad(linear, ((WIDTH, 0), (0, 0)))))

    def forward(self, inputs: Tensor) -> Tensor:
        inputs = nn.functional.pad(inputs, (0, 1), value=1.0)
        units = inputs @ self.hidden.T
        units = units / torch.sqrt(1 + units**2)
        return torch.cat([units, inputs], 1) @ (self.base + self.last * self.mask)

    def arrays(self) -> tuple[Array, Array]:
        """The weights, of shapes (h, i + 1) and (h + i + 1, o)."""
        last = self.base + self.last * self.mask
        return self.hidden.detach().cpu().numpy(), last.detach().cpu().numpy()


def train(
    data: TrainingData, linear: Array, *, epochs: int | None, seed: int, device: str
) -> tuple[Array, Array]:
    """The weights that improve on a linear map, of shape (i + 1, o)."""
    with seeded_torch(seed, device):
        network = ItineraryNetwork(linear, data.allowed).to(device)
        is_held = (torch.rand(len(data.inputs)) < 0.2).numpy()
        seen, held = (_pooled(data, rows, device) for rows in (~is_held, is_held))
        groups = list(itertools.pairwise(data.starts))

        def losses(inputs: Tensor, totals: Tensor, counts: Tensor) -> Tensor:
            """For each output: a cross-entropy, or the deviance of an exponential."""
            logs, first = network(inputs), data.starts[-1]
            shares = [logs[:, low:high].log_softmax(1) for low, high in groups]
            routes = -totals[:, :first] * torch.cat(shares, 1)
            logs = logs[:, first:].clamp(-30, 30)
            scales = totals[:, first:] * torch.exp(-logs) + counts[:, first:] * logs
            return torch.cat([routes, scales], 1).sum(0)

        with torch.no_grad():
            before, spread = losses(*held), _dispersion(network, data, device)
        batches = -(-len(seen[0]) // BATCH)
        rounds = 1 if batches > 1 else 25  # so that a small table is not all overhead
        Training(
            epochs=epochs or max(STEPS // (batches * rounds), 5),
            batch_size=BATCH if batches > 1 else 1,
            learning_rate=0.05,
            weight_decay=1e-3,
            patience=1.0,
        ).run(
            network,
            lambda rows: losses(*(t[rows] if batches > 1 else t for t in seen)).sum(),
            len(seen[0]) if batches > 1 else rounds,
            held_out=lambda: (losses(*held) / spread).sum(),
            label="Learning itineraries",
        )
        with torch.no_grad():
            gains = (before - losses(*held)) / spread
            for low, high in groups:
                gains[low:high] = gains[low:high].sum()
            network.last[:, gains < WORTH] = 0
        return network.arrays()


def _pooled(data: TrainingData, rows: NDArray[np.bool_], device: str) -> list[Tensor]:
    """Inputs, totals and counts, with the passages that share their inputs added up."""
    inputs, groups = np.unique(data.inputs[rows], axis=0, return_inverse=True)
    found = [torch.tensor(inputs)]
    for table in (data.totals, data.counts):
        sums = torch.zeros(len(inputs), table.shape[1], dtype=torch.float64)
        terms = torch.tensor(table[rows]).double()
        found.append(sums.index_add(0, torch.tensor(groups.ravel()), terms))
    return [tensor.to(device) for tensor in found]


def _dispersion(network: ItineraryNetwork, data: TrainingData, device: str) -> Tensor:
    """Each activity's squared coefficient of variation, which scales its deviance."""
    means = network(torch.tensor(data.inputs, device=device)).exp().cpu().numpy()
    squares = (data.totals / means - data.counts) ** 2
    spread = squares.sum(axis=0) / data.counts.sum(axis=0).clip(1)
    spread[: data.starts[-1]] = 1
    return torch.tensor(spread.clip(1e-4), device=device)
