"""Statistics as functions of the design, by whichever regressor suits the data."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from desim.core.statistics import Statistic, statistic_from_dict, statistic_to_dict
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.data.dataset import Dataset
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.data.targets import Target, power
from surrogate.metamodels.heads.mean import gaussian_process
from surrogate.metamodels.heads.mean.ensemble import EnsembleRegressor
from surrogate.storage import Arrays, set_weights, weights_of, within

LEVEL, UNCERTAINTY, SCALE = range(3)  # the columns that every forecast starts with


@dataclasses.dataclass(frozen=True)
class Regression:
    """A fitted regressor, with a slot for each statistic."""

    statistics: list[Statistic]
    supports: list[Support]
    regressor: EnsembleRegressor | gaussian_process.GPRegressor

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
        is_modest = (
            len(data.batch) <= gaussian_process.MAX_DESIGNS
            and widths[0] <= gaussian_process.MAX_FEATURES
        )
        regressor: EnsembleRegressor | gaussian_process.GPRegressor
        if is_modest and not widths[1]:
            regressor = gaussian_process.GPRegressor()
        else:
            regressor = EnsembleRegressor(widths, len(targets))
        levels = regressor.learn(data, targets, epochs=epochs, device=device).detach()
        fitted = cls(
            list(statistics), [target.support for target in targets], regressor
        )
        held = data.batch.select(torch.from_numpy(data.held))
        return fitted, fitted._with_scales(levels, held, range(len(targets)))

    @property
    def method(self) -> str:
        """The regressor, in words."""
        if isinstance(self.regressor, gaussian_process.GPRegressor):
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
        return Prediction(value, forecast[:, UNCERTAINTY], support, unit)

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """JSON data and arrays."""
        regressor = self.regressor
        is_process = isinstance(regressor, gaussian_process.GPRegressor)
        settings = {
            "statistics": [statistic_to_dict(each) for each in self.statistics],
            "supports": [dataclasses.asdict(each) for each in self.supports],
            "regressor": "process" if is_process else "networks",
        }
        if isinstance(regressor, gaussian_process.GPRegressor):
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
            processes = gaussian_process.GPRegressor()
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
