"""The labels of one statistic, as the target of a regression."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.statistics import Mean, Probability, Statistic, Variance
from desim.core.types import Array
from surrogate.metamodels.data.common_numbers import Groups
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.support import Support


@dataclasses.dataclass(frozen=True)
class Target:
    """One statistic's labels for m designs, divided by their scales.

    ``values`` is NaN where there is no label, and ``noise`` where it is unknown.
    """

    values: Array
    noise: Array
    counts: Array
    support: Support
    groups: Groups | None

    @classmethod
    def of(cls, statistic: Statistic, data: Dataset) -> Target:
        """The target of a statistic."""
        labels, batch = data.labels, data.batch
        values, noise = labels.of(statistic)
        if np.isfinite(values).sum() < 4:
            raise ValueError(f"the {statistic} needs more than one run of each model")
        unit = batch.scale(statistic.output).numpy() ** power(statistic)
        values, noise = values / unit, noise / unit**2
        if np.nanmin(values) == np.nanmax(values):
            support = Support()  # no link, so that a constant comes back exactly
        elif isinstance(statistic, Probability):
            support = Support(0.0, 1.0, 0.02)
        else:
            ratios = statistic.output in batch.scales or isinstance(statistic, Variance)
            support = Support.of(values, averages=True, ratios=ratios)
        groups = data.groups.get(statistic.output)
        counts = labels.counts(statistic.output)
        is_mean = isinstance(statistic, Mean)
        return cls(values, noise, counts, support, groups if is_mean else None)

    def part(self, rows: NDArray[np.int64], support: Support) -> Target:
        """Some of the labels, under another link."""
        groups = self.groups and self.groups.select(rows)
        return Target(
            self.values[rows], self.noise[rows], self.counts[rows], support, groups
        )

    def location(self) -> tuple[float, float]:
        """The centre and the spread of the labels, after the link."""
        levels = self.support.link(self.values[~np.isnan(self.values)])
        if np.ptp(levels) == 0:
            return float(levels[0]), 0.0
        return float(levels.mean()), float(levels.std())


def power(statistic: Statistic) -> int:
    """The power of an output's scale that a statistic is proportional to."""
    if isinstance(statistic, Probability):
        return 0
    return 2 if isinstance(statistic, Variance) else 1
