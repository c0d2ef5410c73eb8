"""Statistics as functions of the design, by whichever regressor suits the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from desim.core.estimation.statistics import (
    Statistic,
    statistic_from_dict,
    statistic_to_dict,
)
from desim.core.types import Array, Integers
from surrogate.encoding.batch import Batch
from surrogate.gp.sparse import INDUCING
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.data.targets import Target, power
from surrogate.metamodels.heads.mean.ensemble import EnsembleRegressor
from surrogate.metamodels.heads.mean.gaussian_process import GPRegressor
from surrogate.storage import Arrays, set_weights, weights_of, within

LEVEL, UNCERTAINTY, SCALE = range(3)  # the columns that every forecast starts with


@dataclasses.dataclass(frozen=True)
class Regression:
    """A fitted regressor, with a slot for each statistic."""

    statistics: list[Statistic]
    supports: list[Support]
    regressor: EnsembleRegressor | GPRegressor

    @classmethod
    def fit(
        cls,
        data: Dataset,
        statistics: Sequence[Statistic],
        *,
        epochs: int | None,
        device: str,
    ) -> tuple[Regression, Tensor]:
        """Fit, and also return out-of-sample forecasts for the held-out designs."""
        targets = [Target.of(each, data) for each in statistics]
        widths = data.encoder.widths
        candidates: list[EnsembleRegressor | GPRegressor] = []
        if not widths[1]:
            candidates.append(GPRegressor())
        # Where the process is only approximate, networks may do better.
        if widths[1] or (len(data.batch) > INDUCING and len(data.held)):
            candidates.append(EnsembleRegressor(widths, len(targets)))
        forecasts = [
            each.learn(data, targets, epochs=epochs, device=device).detach()
            for each in candidates
        ]
        best = len(candidates) > 1 and _is_clearly_better(
            forecasts[1], forecasts[0], targets, data
        )
        regressor, levels = candidates[best], forecasts[best]
        fitted = cls(
            list(statistics), [target.support for target in targets], regressor
        )
        held = data.batch.select(torch.from_numpy(data.held))
        return fitted, fitted._with_scales(levels, held, range(len(targets)))

    @property
    def method(self) -> str:
        """The regressor, in words."""
        if isinstance(self.regressor, GPRegressor):
            return "a Gaussian process on the parameters"
        if self.regressor.trunk.on_graphs:
            return "graph networks"
        return "networks on the parameters"

    def forecast(self, batch: Batch, slots: Sequence[int]) -> Tensor:
        """The level after the link, its uncertainty and the scale: (m, slots, 3)."""
        return self._with_scales(self.regressor(batch, list(slots)), batch, slots)

    def read(self, forecast: Array, slot: int) -> Prediction:
        """A slot's statistic from its forecasts, (m, columns)."""
        support = self.supports[slot]
        unit = forecast[:, SCALE] ** power(self.statistics[slot])
        value = support.inverse(forecast[:, LEVEL]) * unit
        is_process = isinstance(self.regressor, GPRegressor)
        return Prediction(
            value, forecast[:, UNCERTAINTY], support, unit, True, is_process
        )

    def correlations(self, batch: Batch, slot: int, pairs: Integers) -> Array | None:
        """The posterior correlation of each pair of designs; None for networks."""
        if not isinstance(self.regressor, GPRegressor):
            return None
        process = self.regressor.blends[slot].processes[0]
        return process.correlations(batch.whole, torch.from_numpy(pairs)).numpy()

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        regressor = self.regressor
        is_process = isinstance(regressor, GPRegressor)
        settings = {
            "statistics": [statistic_to_dict(each) for each in self.statistics],
            "supports": [dataclasses.asdict(each) for each in self.supports],
            "regressor": "process" if is_process else "networks",
        }
        if isinstance(regressor, GPRegressor):
            return settings, {f"mean.{k}": v for k, v in regressor.arrays().items()}
        return settings, weights_of(regressor, "mean.")

    @classmethod
    def restore(
        cls, settings: dict[str, Any], arrays: Arrays, widths: tuple[int, int, int]
    ) -> Regression:
        """The regression that ``state`` described."""
        statistics = [statistic_from_dict(each) for each in settings["statistics"]]
        supports = [Support(**each) for each in settings["supports"]]
        if settings["regressor"] == "process":
            processes = GPRegressor()
            processes.restore(within(arrays, "mean."), supports)
            return cls(statistics, supports, processes)
        networks = EnsembleRegressor(widths, len(statistics))
        set_weights(networks, arrays, "mean.")
        return cls(statistics, supports, networks)

    def _with_scales(
        self, levels: Tensor, batch: Batch, slots: Sequence[int]
    ) -> Tensor:
        scales = torch.stack(
            [batch.scale(self.statistics[k].output) for k in slots], dim=1
        )
        return torch.cat([levels, scales[..., None]], dim=2)


def _is_clearly_better(
    forecasts: Tensor, others: Tensor, targets: Sequence[Target], data: Dataset
) -> bool:
    """Whether held-out forecasts beat others beyond chance, and lose for no target.

    Noisy labels often cannot tell, and then the others are kept.
    """
    scores = []
    for k, target in enumerate(targets):
        labels, deviance = (
            torch.from_numpy(target.values[data.held]),
            target.support.deviance,
        )
        gains = deviance(labels, others[:, k, LEVEL]) - deviance(
            labels, forecasts[:, k, LEVEL]
        )
        gains = gains[~gains.isnan()]
        if len(gains) > 1 and gains.std() > 0:
            scores.append(float(gains.mean() / gains.std()) * len(gains) ** 0.5)
    return bool(scores) and min(scores) > -1 and max(scores) > 2.5
