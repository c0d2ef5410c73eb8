"""An adaptive penalty that adds constraint violation to the objective."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.optimize.problem.objective import Scores


class Penalty:
    """A weight on violation that keeps a search near the bound, on both sides.

    At first the worst violation among some designs costs ``weight`` times the range
    of their values.
    """

    def __init__(self, first: Scores, *, weight: float = 3) -> None:
        ran = first[np.isfinite(first.value)]
        spread = (float(np.ptp(ran.value)) if len(ran) else 0.0) or 1.0
        worst = ran.violation.max(initial=0) or 1.0
        self._weight = self._first = weight * spread / worst

    def __call__(self, value: Array, violation: Array) -> Array:
        """The penalised values; a failed design's is huge but finite."""
        return np.minimum(value + self._weight * violation, 1e200)

    def adapt(self, violation: Array) -> None:
        """Raise the weight if most of the present designs break a constraint."""
        factor = 1.1 if np.mean(violation > 0) > 0.5 else 0.95
        self._weight = np.clip(
            self._weight * factor, self._first / 30, self._first * 1e6
        )
