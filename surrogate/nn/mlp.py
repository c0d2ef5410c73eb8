"""The multilayer perceptron (MLP), alone or as an ensemble that trains in one pass."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable

import torch
from torch import Tensor, nn


def mlp(
    *sizes: int,
    activation: Callable[[], nn.Module] = nn.SiLU,
    gain: float = 1.0,
    members: int | None = None,
) -> nn.Sequential:
    """Linear layers of these sizes, with an activation between them.

    ``gain`` scales the last layer's initial weights; a small one starts it near zero.
    With ``members`` it is an ensemble, whose outputs have a first axis of that size.

    >>> mlp(3, 16, 2)(torch.zeros(5, 3)).shape
    torch.Size([5, 2])
    >>> mlp(3, 16, 2, members=4)(torch.zeros(5, 3)).shape
    torch.Size([4, 5, 2])
    """
    shapes = list(itertools.pairwise(sizes))
    gains = [1.0] * (len(shapes) - 1) + [gain]
    layers: list[nn.Module] = []
    for shape, own_gain in zip(shapes, gains, strict=True):
        if members is None:
            layers.append(_linear(*shape, own_gain))
        else:
            layers.append(EnsembleLinear(members, *shape, gain=own_gain))
        layers.append(activation())
    return nn.Sequential(*layers[:-1])


class EnsembleLinear(nn.Module):
    """A linear layer for each member: (members, n, inputs) to (members, n, outputs)."""

    def __init__(
        self, members: int, inputs: int, outputs: int, *, gain: float = 1.0
    ) -> None:
        super().__init__()
        weight = torch.randn(members, inputs, outputs) * gain / max(inputs, 1) ** 0.5
        self.weight = nn.Parameter(weight)
        self.bias = nn.Parameter(torch.zeros(members, 1, outputs))

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class Residual(nn.Sequential):
    """x + MLP(x), for each member of an ensemble."""

    def __init__(self, members: int, width: int) -> None:
        layers = mlp(width, width, width, gain=0.3, members=members)
        names = ("inner", "activation", "outer")  # as saved files have them
        super().__init__(collections.OrderedDict(zip(names, layers, strict=True)))

    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


@torch.no_grad()
def _linear(inputs: int, outputs: int, gain: float) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    for weights in layer.parameters():
        weights.mul_(gain)
    return layer
