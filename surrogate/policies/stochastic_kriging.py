"""The predictor of Method II: stochastic kriging whose parameters follow the case.

This is equation 13 of Zhang et al. Their Gaussian kernel here has one length for each
feature of the decision, and is added to a one-dimensional kernel along each, which
lets few design points resolve a nearly additive objective.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.policies.local_search import centred
from surrogate.policies.rules import Decoder, Ranking
from surrogate.storage import Arrays

STARTS = 3
NEWTON_STEPS = 5
NUGGET = 1e-6


def parameters(outputs: Any, features: int, exp: Any) -> tuple[Any, Any, Any, Any]:
    """A network's outputs as the trend, the variances, the decay rates and the noise."""
    trend = 2 * features + 1
    positive = exp(outputs[..., trend:].clip(-14, 7))
    variances, decays = positive[..., : features + 1], positive[..., features + 1 : -1]
    return outputs[..., :trend], variances, decays, positive[..., -1:]


def trend_basis(points: Array) -> Array:
    """A constant, each feature, and its square."""
    return np.concatenate([np.ones_like(points[..., :1]), points, points**2], axis=-1)


@dataclasses.dataclass(frozen=True)
class StochasticKriging:
    """Predicts the objective from its values at fixed design points.

    Attributes:
        points: The design points, of shape (k, width).
        box: The middle and the half-width, in features, of the region that they fill.
        noise: How the simulation's variance compares between the points.
        means: From a case to the objective at each point.
        settings: From a case to the ``parameters``.
    """

    space: CodedSpace
    points: Array
    box: Array
    noise: Array
    means: NumpyMLP
    settings: NumpyMLP

    def propose(self, features: Array) -> tuple[Array, Ranking]:
        from scipy.linalg.lapack import dposv

        own, squares, basis, movable, decode = self._fixed
        width, k = own.shape
        trend, variances, decays, noise = parameters(
            self.settings(features), width, np.exp
        )
        means = self.means(features)
        along = np.exp(-decays[:, None] * squares)
        covariance = variances[1:].dot(along) + variances[0] * along.prod(axis=0)
        covariance[:: k + 1] += noise * self.noise + NUGGET * variances.sum()
        weights = dposv(covariance.reshape(k, k), means - basis.dot(trend))[1]

        def terms(x: Array) -> tuple[Array, Array, Array]:
            apart = x[..., None] - own
            along = np.exp(-decays[:, None] * apart * apart)
            return apart, along, variances[0] * along.prod(axis=-2)

        def predict(x: Array) -> Array:
            _, along, joint = terms(x)
            return (variances[1:] @ along + joint) @ weights + trend_basis(x) @ trend

        x = own.T[means.argsort()[:STARTS]]
        linear, square = trend[1 : width + 1], 2 * trend[width + 1 :]
        for reach in 0.5 * 0.7 ** np.arange(NEWTON_STEPS):
            apart, along, joint = terms(x)
            pull = variances[1:, None] * along + joint[:, None]
            slope = linear + square * x - 2 * decays * ((pull * apart) @ weights)
            bend = 2 * decays * ((pull * apart * apart) @ weights) - pull @ weights
            bend = np.maximum(square + 2 * decays * bend, np.abs(slope) / reach + 1e-12)
            x = np.minimum(np.maximum(x - movable * slope / bend, -1.0), 1.0)
        middle, half = self.box

        def rank(decisions: Array) -> Array:
            x = (centred(self.space, decisions) - middle) / half
            # Beyond the design points it knows nothing: such decisions come last.
            beyond = np.maximum(np.abs(x) - 1 - 1e-9, 0).sum(axis=-1)
            return predict(x.clip(-1, 1)) + 1e3 * beyond

        return decode(x[predict(x).argmin()] * half + middle), rank

    @functools.cached_property
    def _fixed(self) -> tuple[Array, Array, Array, Array, Decoder]:
        """What no case changes, with the features along the first axis."""
        own = (centred(self.space, self.points) - self.box[0]) / self.box[1]
        squares = np.square(own.T[:, :, None] - own.T[:, None]).reshape(len(own.T), -1)
        movable = np.concatenate(
            [
                np.full(each.feature_width, float(each.ordered))
                for each in self.space.coders.values()
            ]
        )
        return own.T.copy(), squares, trend_basis(own), movable, Decoder(self.space)

    def arrays(self) -> Arrays:
        fixed = {"points": self.points, "box": self.box, "noise": self.noise}
        return fixed | self.means.arrays("means") | self.settings.arrays("settings")

    @classmethod
    def restore(cls, space: CodedSpace, arrays: Arrays) -> Self:
        means, settings = (NumpyMLP.restore(arrays, n) for n in ("means", "settings"))
        return cls(
            space, arrays["points"], arrays["box"], arrays["noise"], means, settings
        )
