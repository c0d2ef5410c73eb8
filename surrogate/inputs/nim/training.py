"""From observed paths to a trained sequence network."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from surrogate.nn.recurrent.network import SequenceNetwork
from surrogate.nn.recurrent.windows import Windows, prefer_late
from surrogate.nn.training import Training

MANY_PATHS = 20  # with fewer, a trend cannot be told from chance
_BATCH = 2048  # values
_UPDATES = 1500


def train(
    network: SequenceNetwork,
    windows: Windows,
    conditions: Tensor,
    *,
    epochs: int | None,
) -> None:
    """Train on nine tenths of the data, and keep the weights that suit the rest."""
    unit = windows.path if len(conditions) >= MANY_PATHS else windows.block
    units = unit.unique()
    aside = units[torch.randperm(len(units))[: min(max(len(units) // 10, 1), 5000)]]
    held = torch.isin(unit, aside)
    test, fitted = windows.select(held), windows.select(~held)
    size = max(min(_BATCH // windows.steps.low.shape[1], len(fitted) // 4), 1)
    size = max(size, min(8, len(fitted)))

    def loss(batch: Tensor) -> Tensor:
        some = fitted.select(batch)
        return network.loss(some.steps, conditions[some.path]).mean()

    if epochs is None:
        epochs = int(np.clip(_UPDATES * size // len(fitted), 3, 100))
    Training(epochs=epochs, batch_size=size, learning_rate=1e-2, weight_decay=0.05).run(
        network,
        loss,
        len(fitted),
        held_out=prefer_late(lambda: test.mean_loss(network, conditions), epochs),
        label="Training NIM",
    )
