"""The generative graph metamodel: the whole distribution of a run's outputs."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from desim.core.errors import Unsupported
from desim.core.intervals import Array
from desim.core.samples import Samples
from desim.core.statistics import Mean, Probability, Quantile, Statistic
from desim.core.streams import replication_normals, resolve_seed
from surrogate.encoding.batch import CHUNK, Batch
from surrogate.metamodels.base import Metamodel
from surrogate.metamodels.dataset import Dataset, chosen_outputs
from surrogate.metamodels.dependence import MAX_RUNS, Dependence
from surrogate.metamodels.marginal import Marginals, Shape
from surrogate.metamodels.mixture import Mixtures
from surrogate.metamodels.predictor import Generative
from surrogate.metamodels.regression import LEVEL, SCALE, Regression
from surrogate.metamodels.shapes import ShapeNetwork
from surrogate.metamodels.support import Support
from surrogate.metamodels.targets import power
from surrogate.storage import Arrays, set_weights, weights_of
from surrogate.trust.calibration import Reading


class GGMM(Metamodel, Generative):
    """Generates runs of a model, and answers for any statistic of scalar outputs.

    It follows Cen and Haas (2022), in three stages. A GMM gives each output's mean. A
    mixture network gives its distribution about that mean, within its support, so
    statistics need no sampling. A conditional VAE ties several outputs together.
    """

    _maker = "GGMM.fit"
    _regression: Regression
    _network: ShapeNetwork
    _shapes: list[Shape]
    _dependence: Dependence | None

    @classmethod
    def fit(
        cls,
        samples: Samples,
        *,
        outputs: Sequence[str] | None = None,
        structure: str = "auto",
        controls: Sequence[str] = (),
        epochs: int | None = None,
        seed: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn scalar outputs from single runs. The options are ``surrogate.fit``'s."""
        names = chosen_outputs(samples, outputs)
        scalars = [name for name in names if samples.table(name).ndim == 2]
        if not scalars or (outputs is not None and scalars != names):
            path = next(name for name in names if name not in scalars)
            raise Unsupported(f"{path!r} is a path; use a DGGMM, or surrogate.fit")
        if samples.averaged > 1:
            raise Unsupported("a GGMM needs single runs; fit a GMM to these averages")
        seed = resolve_seed(seed)
        data = Dataset.prepare(
            samples,
            {name: _is_proportional(samples.table(name)) for name in scalars},
            structure=structure,
            controls=controls,
            seed=seed,
        )
        return cls._trained(
            data, seed, lambda net, part: net._learn(part, epochs, device)
        )

    def _learn(self, data: Dataset, epochs: int | None, device: str) -> Tensor:
        names = list(data.labels.runs)
        slots = range(len(names))
        self._regression, held = Regression.fit(
            data, [Mean(name) for name in names], epochs=epochs, device=device
        )
        fitted = self._forecasts(data.batch, slots, self._regression.statistics)
        means = np.stack(
            [self._regression.read(fitted[:, k], k).value for k in slots], axis=1
        )
        self._network = ShapeNetwork(data.encoder.widths, len(names))
        levels = torch.from_numpy(fitted[..., LEVEL])
        self._shapes = self._network.learn(
            data, names, levels, means, epochs=epochs, device=device
        )
        self._dependence = None
        if len(names) > 1:
            scores = self._scores(data, names)
            self._dependence = Dependence(len(names))
            self._dependence.learn(scores, self._network.standardised(levels))
        if not len(held):
            return held
        return self._with_mixtures(held, data.batch.select(torch.from_numpy(data.held)))

    def _scores(self, data: Dataset, names: Sequence[str]) -> Array:
        """The normal scores of some runs of each design, (m, n, outputs)."""
        forecasts = self._forecasts(data.batch, range(len(names)))
        rng, n = np.random.default_rng(0), math.ceil(MAX_RUNS / len(forecasts))
        scores = []
        for k, name in enumerate(names):
            runs = data.samples.table(name)[:, :n]
            if self._shapes[k].spread:
                scores.append(self._marginals(forecasts[:, k], k).scores(runs, rng))
            else:
                scores.append(rng.standard_normal(runs.shape))
        return np.stack(scores, axis=2)

    def _slot(self, statistic: Statistic) -> int:
        return self._output_slot(statistic)

    def _forecast(
        self, batch: Batch, slots: Sequence[int], statistics: Sequence[Statistic] = ()
    ) -> Tensor:
        if statistics and all(isinstance(each, Mean) for each in statistics):
            return self._regression.forecast(batch, slots)
        every = self._regression.forecast(batch, range(len(self._shapes)))
        return self._with_mixtures(every, batch)[:, list(slots)]

    def _with_mixtures(self, forecast: Tensor, batch: Batch) -> Tensor:
        mixtures = self._network(batch, forecast[..., LEVEL]).flatten(2).double()
        return torch.cat([forecast, mixtures], dim=2)

    def _marginals(self, forecast: Array, slot: int) -> Marginals:
        log_weights, means, sds = np.split(forecast[:, SCALE + 1 :], 3, axis=1)
        weights = np.exp(log_weights)
        standard = Mixtures(weights / weights.sum(axis=1, keepdims=True), means, sds)
        mean = self._regression.read(forecast, slot).value
        return Marginals(self._shapes[slot], standard, mean, forecast[:, SCALE])

    def _read(self, forecast: Array, statistic: Statistic) -> Reading:
        slot = self._slot(statistic)
        mean = self._regression.read(forecast, slot)
        if isinstance(statistic, Mean):
            return mean
        parts = np.split(forecast, range(CHUNK, len(forecast), CHUNK))
        value = np.concatenate(
            [self._marginals(p, slot).statistic(statistic) for p in parts]
        )
        if isinstance(statistic, Probability):
            support = Support(0.0, 1.0, 0.05)
        elif isinstance(statistic, Quantile):
            support = dataclasses.replace(self._shapes[slot].support, integer=False)
        else:
            support = Support(0.0, offset=1e-3 * self._typical_variance(slot))
        return Reading(
            value, mean.uncertainty, support, forecast[:, SCALE] ** power(statistic)
        )

    def _typical_variance(self, slot: int) -> float:
        variances = self._held.labels.moments[self.outputs[slot]][:, 3]
        variances = variances / self._held.forecasts[:, slot, SCALE] ** 2
        positive = variances[variances > 0]
        return float(np.median(positive)) if len(positive) else 1.0

    def _generate(
        self, batch: Batch, seeds: Sequence[int], start: int, n: int
    ) -> dict[str, Array]:
        k, tie = len(self._shapes), self._dependence
        forecasts = self._forecasts(batch, range(k))
        conditions = self._network.standardised(torch.from_numpy(forecasts[..., LEVEL]))
        tables = np.empty((k, len(batch), n))
        for i, seed in enumerate(seeds):
            if i % CHUNK == 0:
                marginals = [
                    self._marginals(forecasts[i : i + CHUNK, j], j) for j in range(k)
                ]
            if i == 0 or seed != seeds[i - 1]:
                normals = replication_normals(
                    seed, start, n, k + (tie.latent if tie else 0)
                )
            scores = tie.generate(normals, conditions[i]) if tie else normals
            for j in range(k):
                tables[j, i] = marginals[j].values_at(i % CHUNK, scores[:, j])
        return dict(zip(self.outputs, tables, strict=True))

    def _headlines(self) -> list[Statistic]:
        return list(self._regression.statistics)

    def _method(self) -> str:
        return self._regression.method

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._regression.state()
        settings["shapes"] = [dataclasses.asdict(shape) for shape in self._shapes]
        arrays |= weights_of(self._network, "shape.")
        if self._dependence:
            arrays |= weights_of(self._dependence, "dependence.")
        return settings, arrays

    def _own_restore(self, settings: dict[str, Any], arrays: Arrays) -> None:
        self._regression = Regression.restore(settings, arrays, self._encoder.widths)
        self._shapes = [
            Shape(**{**shape, "support": Support(**shape["support"])})
            for shape in settings["shapes"]
        ]
        k = len(self._shapes)
        self._network = ShapeNetwork(self._encoder.widths, k)
        set_weights(self._network, arrays, "shape.")
        self._dependence = Dependence(k) if k > 1 else None
        if self._dependence:
            set_weights(self._dependence, arrays, "dependence.")


def _is_proportional(table: Array) -> bool:
    """Counts stay whole only if they are not divided by a scale."""
    return not Support.of(table).integer if np.isfinite(table).any() else True
