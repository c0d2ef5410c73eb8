"""Ask a surrogate for every number that a page shows."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.estimation.statistics import Mean, Quantile, Statistic
from desim.core.model import Model
from desim.core.types import Array
from desim.optimize.space.coding import CodedSpace
from desim.optimize.study import quietly
from surrogate.page.controls import Control, Settings, designs_at

SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)  # the quantiles that show a distribution
BATCH = 4096


@dataclasses.dataclass(frozen=True)
class Readings:
    """A surrogate's answers for some settings of the controls.

    Attributes:
        numbers: For each statistic its value, both ends of its interval, and any
            quantiles of its output, of shape (designs, columns). NaN if ``outside``.
        half_widths: The half-width that belongs to each of those numbers.
        outside: The designs that ``where`` rules out, that make no model, or that are
            outside the range of training.
    """

    settings: Settings
    numbers: Array
    half_widths: Array
    outside: NDArray[np.bool_]

    def __add__(self, other: Readings) -> Readings:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Readings(*map(np.concatenate, pairs))

    def __getitem__(self, rows: Any) -> Readings:
        return Readings(*(each[rows] for each in vars(self).values()))


class Reader:
    """Reads some statistics for the designs of a space.

    Attributes:
        quantiles: For each statistic, the quantiles that show its output's
            distribution. Only a mean has them, and only if the surrogate generates runs.
    """

    def __init__(
        self, net: Any, space: CodedSpace, statistics: Sequence[Statistic], level: float
    ) -> None:
        self.net, self.space, self.statistics, self.level = (
            net,
            space,
            statistics,
            level,
        )
        generates = "sample" in net.capabilities
        self.quantiles = [
            [Quantile(each.output, q) for q in SHARES]
            if generates and isinstance(each, Mean)
            else []
            for each in statistics
        ]

    @property
    def is_quantile(self) -> NDArray[np.bool_]:
        """Which columns are quantiles."""
        kinds = []
        for statistic, more in zip(self.statistics, self.quantiles, strict=True):
            kinds += [isinstance(statistic, Quantile)] * 3 + [True] * len(more)
        return np.array(kinds)

    def read(self, controls: Sequence[Control], settings: Settings) -> Readings:
        """The answers for these settings."""
        table = np.full((2, len(settings), len(self.is_quantile)), np.nan)
        outside = np.ones(len(settings), dtype=bool)
        with quietly():
            for models in self._inside(designs_at(controls, settings)):
                outside[list(models)] = False
                table[:, list(models)] = self._ask(list(models.values()))
        return Readings(settings, table[0], table[1], outside)

    def outside(
        self, controls: Sequence[Control], settings: Settings
    ) -> NDArray[np.bool_]:
        """Which of these settings are outside. It is quicker than ``read``."""
        with quietly():
            batches = self._inside(designs_at(controls, settings))
            inside = [row for models in batches for row in models]
        return ~np.isin(np.arange(len(settings)), inside)

    def _inside(self, designs: Array) -> Iterator[dict[int, Model]]:
        """In batches, by their rows, the models that are not outside."""
        allowed = np.flatnonzero(self.space.allows(designs))
        for rows in np.split(allowed, range(BATCH, len(allowed), BATCH)):
            models = {}
            for row in rows.tolist():
                with contextlib.suppress(ValueError, ArithmeticError):  # it may refuse
                    models[row] = self.space.model(designs[row])
            doubts = self.net.doubts(list(models.values())) if models else []
            pairs = zip(models.items(), doubts, strict=True)
            if inside := dict(item for item, doubt in pairs if doubt is None):
                yield inside

    def _ask(self, models: list[Model]) -> Array:
        """The numbers and their half-widths, of shape (2, models, columns)."""
        asked = list(dict.fromkeys(sum(self.quantiles, list(self.statistics))))
        answers = self.net.estimate(models, asked, level=self.level, seed=0)
        found, columns = dict(zip(asked, answers, strict=True)), []
        for statistic, quantiles in zip(self.statistics, self.quantiles, strict=True):
            own = found[statistic]
            ends = np.where(own.constant, own.value, [own.value, own.low, own.high])
            columns += [(end, own.half_width) for end in ends]
            for each in map(found.__getitem__, quantiles):
                bounded = np.isfinite(each.half_width)
                half_width = np.where(bounded, each.half_width, own.half_width)
                columns.append((each.value, half_width))
        return np.array(columns).transpose(1, 2, 0)
