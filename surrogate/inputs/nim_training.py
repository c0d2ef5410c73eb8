"""From observed paths to a trained sequence network."""

from __future__ import annotations

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from surrogate.sequences.coding import Coding
from surrogate.sequences.compiled import Array
from surrogate.sequences.network import SequenceNetwork
from surrogate.sequences.scores import EDGE, Scores
from surrogate.sequences.windows import Windows, prefer_late
from surrogate.training import Training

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


def marginal(network: SequenceNetwork, coding: Coding, condition: Array) -> Scores:
    """The distribution of one independent value, as a table to draw from at once.

    The latent variable is integrated out by Gauss-Hermite quadrature.
    """
    (column,), (classes,) = coding.columns, coding.classes
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    inputs = coding.describe(np.zeros((1, 1)), np.array([1]), np.zeros(1))
    with torch.no_grad():
        known = torch.tensor(np.c_[inputs, condition], dtype=torch.float32)
        context = network.first(torch.cat([network.lstm(known)[0], known], 1))
        latent = torch.tensor(nodes, dtype=torch.float32)
        mixture = network.decode(context.expand(32, -1), latent, known)
    logit, mean, sd = (part.double().numpy()[: classes or None] for part in mixture)
    shares = np.exp(logit - logit.max(axis=0))
    shares *= weights / weights.sum() / shares.sum(axis=0)
    if classes:
        return Scores.of_classes(shares.sum(axis=1))
    below = (shares * ndtr((column.knots[:, None, None] - mean) / sd)).sum(axis=(1, 2))
    knots = np.maximum.accumulate(ndtri(below.clip(0, 1)).clip(-EDGE, EDGE))
    return Scores(knots, column.values, column.whole)
