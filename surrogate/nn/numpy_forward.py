"""The forward pass of a trained MLP in numpy, which answers in microseconds."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from desim.core.types import Array
from surrogate.storage import Arrays

if TYPE_CHECKING:
    from torch import Tensor, nn


@dataclasses.dataclass(frozen=True)
class NumpyMLP:
    """``hidden`` layers, then ``h @ output + inputs @ direct + bias``.

    The activation is ReLU or SiLU. Weights have the shape (inputs, outputs).
    """

    hidden: Sequence[tuple[Array, Array]]
    output: Array
    direct: Array
    bias: Array
    relu: bool = False

    @classmethod
    def of_layers(
        cls,
        layers: Sequence[tuple[Array, Array]],
        *,
        direct: Array | None = None,
        relu: bool = False,
    ) -> NumpyMLP:
        """From the weights and the bias of each layer, the last one included."""
        *hidden, (output, bias) = layers
        if direct is None:
            direct = np.zeros((len(layers[0][0]), len(bias)), bias.dtype)
        return cls(hidden, output, direct, bias, relu)

    @classmethod
    def of_torch(
        cls, network: nn.Sequential, direct: nn.Linear | None = None
    ) -> NumpyMLP:
        """From what ``mlp`` built, and perhaps a skip connection around it."""
        from torch import nn

        def array(weights: Tensor) -> Array:
            return weights.detach().cpu().double().numpy().T.copy()

        linear = [layer for layer in network if isinstance(layer, nn.Linear)]
        return cls.of_layers(
            [(array(layer.weight), array(layer.bias)) for layer in linear],
            direct=None if direct is None else array(direct.weight),
            relu=any(isinstance(layer, nn.ReLU) for layer in network),
        )

    def rescaled(self, scale: Array | float, shift: Array | float) -> NumpyMLP:
        """This network times ``scale``, plus ``shift``."""
        return dataclasses.replace(
            self,
            output=self.output * scale,
            direct=self.direct * scale,
            bias=self.bias * scale + shift,
        )

    def __call__(self, inputs: Array) -> Array:
        """The outputs for inputs of shape (d,) or (n, d)."""
        h = inputs
        for weights, bias in self._scaled:
            h = h.dot(weights)
            h += bias
            if self.relu:
                np.maximum(h, 0.0, out=h)
            else:  # SiLU by way of tanh, which cannot overflow
                h += h * np.tanh(h)
        return h.dot(self.output) + inputs.dot(self.direct) + self.bias

    @functools.cached_property
    def _scaled(self) -> Sequence[tuple[Array, Array]]:
        """The hidden layers, halved for SiLU, which is h + h * tanh(h) at h = x / 2."""
        return self.hidden if self.relu else [(w / 2, b / 2) for w, b in self.hidden]

    def arrays(self, prefix: str) -> Arrays:
        """The weights by name, for saving."""
        named = {"output": self.output, "direct": self.direct, "bias": self.bias}
        for i, (weights, bias) in enumerate(self.hidden):
            named |= {f"weights{i}": weights, f"bias{i}": bias}
        return {f"{prefix}.{name}": array for name, array in named.items()}

    @classmethod
    def restore(cls, arrays: Arrays, prefix: str, *, relu: bool = False) -> NumpyMLP:
        """The network that ``arrays`` described."""
        depth = sum(name.startswith(f"{prefix}.weights") for name in arrays)
        hidden = [
            (arrays[f"{prefix}.weights{i}"], arrays[f"{prefix}.bias{i}"])
            for i in range(depth)
        ]
        output, direct, bias = (
            arrays[f"{prefix}.{name}"] for name in ("output", "direct", "bias")
        )
        return cls(hidden, output, direct, bias, relu)
