"""The multilayer perceptron."""

from __future__ import annotations

import itertools

import torch
from torch import nn


def mlp(*sizes: int, gain: float = 1.0) -> nn.Sequential:
    """Linear layers of these sizes, with SiLU between them.

    ``gain`` scales the last layer's first weights; a small one starts it near zero.

    >>> mlp(3, 16, 2)(torch.zeros(5, 3)).shape
    torch.Size([5, 2])
    """
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(sizes):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    with torch.no_grad():
        for weights in layers[-2].parameters():
            weights.mul_(gain)
    return nn.Sequential(*layers[:-1])
