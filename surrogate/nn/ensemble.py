"""Layers that hold a whole ensemble, so that its members train in one pass."""

from __future__ import annotations

import torch
from torch import Tensor, nn


class Dense(nn.Module):
    """A linear layer for each member: (members, n, a) to (members, n, b)."""

    def __init__(self, members: int, a: int, b: int, *, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(members, a, b) * gain / max(a, 1) ** 0.5)
        self.bias = nn.Parameter(torch.zeros(members, 1, b))

    def forward(self, x: Tensor) -> Tensor:
        return torch.baddbmm(self.bias, x.expand(len(self.weight), -1, -1), self.weight)


class Residual(nn.Module):
    """x + MLP(x), for each member."""

    def __init__(self, members: int, width: int) -> None:
        super().__init__()
        self.inner = Dense(members, width, width)
        self.outer = Dense(members, width, width, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.outer(nn.functional.silu(self.inner(x)))
