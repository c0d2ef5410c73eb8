"""An MLP with a skip connection, trained in torch and then run in numpy."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from surrogate.nn.mlp import mlp
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.nn.training import Training


class Regressor(nn.Module):
    """An MLP plus a linear map of the inputs."""

    def __init__(
        self, inputs: int, hidden: Sequence[int], outputs: int, *, relu: bool = False
    ) -> None:
        super().__init__()
        activation = nn.ReLU if relu else nn.SiLU
        self.body = mlp(inputs, *hidden, outputs, activation=activation)
        self.direct = nn.Linear(inputs, outputs, bias=False)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.body(inputs) + self.direct(inputs)

    @property
    def matrices(self) -> list[Tensor]:
        """The weights of the MLP's layers, without their biases."""
        return [layer.weight for layer in self.body if isinstance(layer, nn.Linear)]

    def to_numpy(self) -> NumpyMLP:
        """The network as it is now, as arrays."""
        return NumpyMLP.of_torch(self.body, self.direct)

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
        return torch.as_tensor(values).to(self.direct.weight)
