"""One piecewise linear function of a design: a ReLU network and a rising link."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import Unsupported
from desim.core.types import Array
from surrogate.nn.numpy_forward import NumpyMLP

HIDDEN = (24, 12)
SPARSITY = 0.05  # small weights also give tight bounds, and so a quicker proof
_KNOT_SPACING = 0.6


@dataclasses.dataclass(frozen=True)
class ReluFunction:
    """``link(layers(features))``, for features from -1 to 1.

    The link joins the points ``knots``, of shape (2, k), and runs straight on past
    the ends. It lets a small network span values of very different sizes.
    """

    layers: NumpyMLP
    knots: Array

    def __call__(self, features: Array) -> Array:
        return self.link(self.layers(features)[..., 0])

    def link(self, outputs: Any) -> Array:
        """From the network's outputs to values."""
        return _through(outputs, *self.knots)

    def unlink(self, values: Any) -> Array:
        """From values to the network's outputs."""
        return _through(values, *self.knots[::-1])

    @classmethod
    def fit(
        cls,
        features: Array,
        values: Array,
        *,
        focus: float,
        hidden: Sequence[int] = HIDDEN,
        steps: int = 2_500,
        device: str = "cpu",
    ) -> ReluFunction:
        """Fit finite values, best near ``focus``. Call it inside ``seeded_torch``."""
        from surrogate.nn.regressor import Regressor

        knots = _knots(values, focus)
        labels = _through(values, *knots[::-1])
        shift, scale = labels.mean(), labels.std()
        network = Regressor(features.shape[1], hidden, 1, relu=True).to(device)
        inputs = network.tensor(features)
        targets = network.tensor((labels - shift) / (scale or 1.0))
        weights = network.matrices
        sparsity = SPARSITY / math.sqrt(len(inputs))

        def loss(batch: Any) -> Any:
            error = (network(inputs[batch])[:, 0] - targets[batch]).square().mean()
            # With the root, the penalty follows the noise (a square-root lasso).
            penalty = sparsity * sum(each.abs().sum() for each in weights)
            return (error + 1e-8).sqrt() + penalty

        network.train_for(min(steps, 200 + 4 * len(inputs)), loss, len(inputs))
        return cls(network.to_numpy().rescaled(scale, shift), knots)

    @classmethod
    def from_torch(cls, network: Any, width: int) -> ReluFunction:
        """A ``Sequential`` of ``Linear`` and ``ReLU`` on features from 0 to 1."""
        from torch import nn

        hidden = []
        weights, bias = np.eye(width) / 2, np.full(width, 0.5)
        for _, layer in network.named_modules(remove_duplicate=False):
            if type(layer) is nn.Linear:
                if layer.in_features != len(bias):
                    raise ValueError(f"{layer} is given {len(bias)} inputs")
                matrix = layer.weight.detach().cpu().double().numpy().T
                weights, bias = weights @ matrix, bias @ matrix
                if layer.bias is not None:
                    bias = bias + layer.bias.detach().cpu().numpy()
            elif type(layer) is nn.ReLU:
                hidden.append((weights, bias))
                weights, bias = np.eye(len(bias)), np.zeros(len(bias))
            elif type(layer) not in (nn.Sequential, nn.Identity, nn.Dropout):
                raise Unsupported(
                    f"a linear program cannot hold the layer {type(layer).__name__}; "
                    "use a Sequential of Linear and ReLU, or PiecewiseLinear.fit"
                )
        if len(bias) != 1:
            raise ValueError(f"the network has {len(bias)} outputs; it must have one")
        layers = NumpyMLP.of_layers([*hidden, (weights, bias)], relu=True)
        outputs = layers(np.random.default_rng(0).uniform(-1, 1, (200, width)))
        if not np.isfinite(outputs).all():
            raise ValueError("the network gives NaN or infinity; check its weights")
        # The link takes the output's unit, since the solver's tolerances are absolute.
        unit = 2.0 ** np.frexp(np.ptp(outputs))[1]
        return cls(layers.rescaled(1 / unit, 0.0), np.array([[0.0, 1.0], [0.0, unit]]))


def _knots(values: Array, focus: float) -> Array:
    """A straight link for values of one size, and else one that follows a sinh."""
    distances = np.abs(values - focus)
    unit = float(np.quantile(distances[distances > 0], 0.4)) if distances.any() else 1.0
    outputs = np.array([0.0, 1.0])
    if distances.max() > 8 * unit:
        ends = np.arcsinh((np.array([values.min(), values.max()]) - focus) / unit)
        spacing = max(_KNOT_SPACING, np.ptp(ends) / 16)
        steps = np.arange(np.floor(ends[0] / spacing), np.ceil(ends[1] / spacing) + 1)
        outputs = steps * spacing
    return np.array([outputs, focus + unit * np.sinh(outputs)])


def _through(x: Any, xs: Array, ys: Array) -> Array:
    segment = np.searchsorted(xs[1:-1], x)
    return ys[segment] + (np.diff(ys) / np.diff(xs))[segment] * (x - xs[segment])
