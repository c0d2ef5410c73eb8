"""An output's support, and the link function that maps it to the real line."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from desim.core.types import Array


@dataclasses.dataclass(frozen=True)
class Support:
    """Bounds of 0, 1 or none, and whether values are whole.

    The link is a logarithm for one bound, a logit for two, and nothing for none.
    ``offset`` moves its poles outside the bounds, so that a value can sit on one.
    The methods take arrays or tensors.

    >>> Support.of(np.array([0.0, 2.0, 7.0]))
    Support(low=0.0, high=inf, offset=1.0, integer=True)
    """

    low: float = -math.inf
    high: float = math.inf
    offset: float = 0.0
    integer: bool = False

    @classmethod
    def of(
        cls, values: Array, *, averages: bool = False, ratios: bool = False
    ) -> Support:
        """Infer the support of observed values.

        ``averages`` are never whole, and tiny ones count as near the bound rather
        than as far apart. ``ratios`` to a scale have no upper bound.
        """
        values = values[np.isfinite(values)]
        integer = not (averages or ratios or (values % 1).any())
        if values.min() >= 0:
            low, high = 0.0, 1.0 if values.max() <= 1 and not ratios else math.inf
        elif values.max() <= 0:
            low, high = -math.inf, 0.0
        else:
            return cls(integer=integer)
        room = np.minimum(values - low, high - values)
        typical = float(np.median(room[room > 0])) if room.any() else 1.0
        if integer:
            return cls(low, high, 1.0, True)
        touches = room.min() <= (0.02 * typical if averages else 0.0)
        return cls(low, high, 0.1 * typical if touches else 0.0)

    @property
    def bounded(self) -> bool:
        """Whether there is any bound."""
        return self.low > -math.inf or self.high < math.inf

    def link(self, x: Any) -> Any:
        """Values to the whole real line."""
        if not self.bounded:
            return x
        log = torch.log if isinstance(x, Tensor) else np.log
        below, above = self._room(x)
        rising = 0 if below is None else log(below)
        return rising - (0 if above is None else log(above))

    def inverse(self, t: Any) -> Any:
        """Back to values, within the bounds but not rounded."""
        return self.unclipped(t).clip(self.low, self.high)

    def unclipped(self, t: Any) -> Any:
        """The exact inverse of the link, which may pass a bound by the offset."""
        if not self.bounded:
            return t
        exp = torch.exp if isinstance(t, Tensor) else np.exp
        low, high = self.low - self.offset, self.high + self.offset
        if self.high == math.inf:
            return low + exp(t.clip(max=300))
        if self.low == -math.inf:
            return high - exp(-t.clip(min=-300))
        return low + (high - low) / (1 + exp(-t.clip(min=-300)))

    def values(self, t: Array) -> Array:
        """Back to values that the output can take."""
        return np.rint(self.inverse(t)) + 0.0 if self.integer else self.inverse(t)

    def slope(self, x: Any) -> Any:
        """The derivative of the link."""
        if not self.bounded:
            return 1 + 0 * x
        return sum(1 / room for room in self._room(x) if room is not None)

    def interval(self, y: Array) -> tuple[Array, Array]:
        """The stretch of the line that gives each value; a point for most reals."""
        half = 0.5 if self.integer else 0.0
        lower = np.where(y <= self.low, -np.inf, self.link(y - half))
        return lower, np.where(y >= self.high, np.inf, self.link(y + half))

    def deviance(self, y: Tensor, t: Tensor) -> Tensor:
        """A loss in ``t`` that is least, on average, at the link of the mean of y.

        Squared error of link(y) would aim at something like the median instead.
        """
        below, above = self._room(y)
        if below is not None and above is not None:
            return torch.nn.functional.softplus(t) - below / (below + above) * t
        if below is not None:
            return below * (-t).exp() + t
        return (y - t) ** 2 / 2 if above is None else above * t.exp() - t

    def _room(self, x: Any) -> tuple[Any, Any]:
        below = (x - self.low + self.offset).clip(min=1e-300)
        above = (self.high - x + self.offset).clip(min=1e-300)
        return (
            below if self.low > -math.inf else None,
            above if self.high < math.inf else None,
        )
