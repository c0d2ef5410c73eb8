"""A surrogate's predictions for some models, before any interval or warning."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Mean, Probability, Statistic, Variance
from surrogate.encoding.domain import OutOfRange
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.data.held_out import HeldOut


@dataclasses.dataclass(frozen=True)
class Answers:
    """Predictions of some statistics, from which estimates at any level follow.

    Attributes:
        predictions: Each statistic's predictions.
        held_out: For each statistic, the designs that calibrate it.
        out_of_range: The models that are outside the training range. No error was
            measured there, so their intervals are unbounded.
        widen: Adds to an estimate's interval what the held-out errors do not show.
    """

    predictions: Mapping[Statistic, Prediction]
    held_out: Mapping[Statistic, HeldOut]
    out_of_range: OutOfRange
    widen: Callable[[Statistic, Estimate], Estimate] | None = None

    def estimate(self, statistic: Statistic, level: float) -> Estimate:
        """One statistic for every model, with its interval."""
        prediction = self.predictions[statistic]
        found = self.held_out[statistic].estimate(statistic, prediction, level)
        value, low, high = (np.array(x) for x in (found.value, found.low, found.high))
        # Training runs that all agree say nothing of a rare one.
        constant = (low == high) & isinstance(statistic, Mean | Variance)
        low[constant & (value == 0)] = high[constant & (value == 0)] = np.nan
        unbounded = [*self.out_of_range.reasons]
        low[unbounded], high[unbounded] = -np.inf, np.inf
        value[self.out_of_range.infinite] = np.nan
        absent = self.out_of_range.absent.get(statistic.output, [])
        value[absent] = low[absent] = high[absent] = np.nan
        among = ""
        if isinstance(statistic, Probability):
            is_path = self.held_out[statistic].labels.runs[statistic.output].ndim == 3
            among = f"the values in {statistic.output!r}" if is_path else "runs"
        found = Estimate(value, low, high, 0, level, among=among, constant=constant)
        return self.widen(statistic, found) if self.widen else found
