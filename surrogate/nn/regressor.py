"""The small networks of this package: trained in torch, and then run in numpy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from desim.core.types import Array
from surrogate.nn.numpy_forward import Layers
from surrogate.nn.training import Training


class Regressor(nn.Module):
    """Hidden layers, and an output that also sees the input directly."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, *, relu: bool = False
    ) -> None:
        super().__init__()
        sizes = [inputs, *hidden]
        self.hidden = nn.ModuleList(nn.Linear(*s) for s in itertools.pairwise(sizes))
        self.output = nn.Linear(sizes[-1], outputs)
        self.direct = nn.Linear(inputs, outputs, bias=False)
        self.relu = relu

    def forward(self, inputs: Tensor) -> Tensor:
        h = inputs
        for layer in self.hidden:
            h = layer(h).relu() if self.relu else nn.functional.silu(layer(h))
        return self.output(h) + self.direct(inputs)

    def frozen(self, scale: Array | float = 1.0, shift: Array | float = 0.0) -> Layers:
        """This network times ``scale`` plus ``shift``, as arrays."""

        def array(weights: Any) -> Array:
            return weights.detach().cpu().double().numpy().T.copy()

        return Layers(
            [(array(layer.weight), array(layer.bias)) for layer in self.hidden],
            array(self.output.weight) * scale,
            array(self.direct.weight) * scale,
            array(self.output.bias) * scale + shift,
            relu=self.relu,
        )

    def train_for(
        self,
        steps: int,
        loss: Callable[[Tensor], Tensor],
        examples: int,
        *,
        batch_size: int = 128,
        learning_rate: float = 2e-2,
    ) -> None:
        """Take about this many steps, however many examples there are."""
        Training(
            epochs=math.ceil(steps / math.ceil(examples / batch_size)),
            batch_size=batch_size,
            learning_rate=learning_rate,
            weight_decay=1e-3,
        ).run(self, loss, examples)

    def tensor(self, values: ArrayLike) -> Tensor:
        """Values in the precision and on the device of the weights."""
        return torch.as_tensor(values).to(self.output.weight)
