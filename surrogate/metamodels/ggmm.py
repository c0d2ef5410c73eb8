"""The generative graph metamodel: the whole distribution of a run's outputs."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from desim.core.errors import Unsupported
from desim.core.estimation.statistics import Mean, Probability, Quantile, Statistic
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import replication_normals, resolve_seed
from desim.core.types import Array
from surrogate.encoding.batch import Batch
from surrogate.metamodels.base import Metamodel
from surrogate.metamodels.calibration import Prediction
from surrogate.metamodels.data.dataset import Dataset, chosen_outputs
from surrogate.metamodels.data.held_out import HeldOut
from surrogate.metamodels.data.support import Support
from surrogate.metamodels.data.targets import power
from surrogate.metamodels.heads.copula import copula_scores
from surrogate.metamodels.heads.distribution import RunNetwork, sizes_for
from surrogate.metamodels.heads.marginal import Marginals, Shape
from surrogate.metamodels.heads.mean.regression import LEVEL, SCALE, Regression
from surrogate.metamodels.predictor import Generative
from surrogate.nn.cvae import Condition, Observations, Sizes
from surrogate.nn.mixture import NumpyMixtures
from surrogate.nn.training import one_thread
from surrogate.storage import Arrays, set_weights, weights_of, within

_SAMPLING_NODES = 7  # draws use the whole latent, so their mean needs a finer rule
_READ = 96  # designs read at once, so that their quadratures fit in the cache
_DRAWS = 4096  # runs decoded at once
_DENSITY_NODES, _DENSITIES = 3, 40_000  # of the latent's rule; values taken at once


class GGMM(Metamodel, Generative):
    """Generates runs of a model, and answers for any statistic of scalar outputs.

    As in Cen and Haas (2022), a conditional VAE generates a run from the embedding of
    its design. The decoder gives each output a mixture within its support, so
    statistics need no sampling. A GMM gives the means that the runs vary about.
    """

    _maker = "GGMM.fit"
    _network: RunNetwork
    _shapes: list[Shape]
    _notes: list[str]
    _copula: Arrays  # empty, unless it was read from a file of format 1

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
        options: dict[str, Any] = {"outputs": scalars, "controls": controls}
        options |= {"structure": structure, "epochs": epochs, "seed": seed}
        return cls._trained(
            data,
            seed,
            device,
            lambda net, part: net._learn(part, epochs, device),
            options,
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
        self._network = RunNetwork(data.encoder.widths, self._sizes(len(names)))
        levels = torch.from_numpy(fitted[..., LEVEL])
        self._shapes, nats = self._network.learn(
            data, names, levels, means, epochs=epochs, device=device
        )
        self._copula = {}
        if not len(held):
            return held
        self._notes = [
            "Runs come from a conditional VAE, whose latent variable carries "
            f"{nats:.2f} nats about a run."
        ]
        return self._with_mixtures(held, data.batch.select(torch.from_numpy(data.held)))

    def _sizes(self, outputs: int) -> Sizes:
        return sizes_for(outputs)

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
        given = self._network.condition(batch, forecast[..., LEVEL])
        return torch.cat([forecast, self._network.vae.marginals(given).rows()], 2)

    def _marginals(self, forecast: Array, slot: int) -> Marginals:
        standard = NumpyMixtures.of(forecast[:, SCALE + 1 :])
        mean = self._regression.read(forecast, slot).value
        return Marginals(self._shapes[slot], standard, mean, forecast[:, SCALE])

    def _read(self, forecast: Array, statistic: Statistic) -> Prediction:
        slot = self._slot(statistic)
        mean = self._regression.read(forecast, slot)
        if isinstance(statistic, Mean):
            return mean
        parts = np.split(forecast, range(_READ, len(forecast), _READ))
        value = np.concatenate(
            [self._marginals(p, slot).statistic(statistic) for p in parts]
        )
        if isinstance(statistic, Probability):
            support = Support(0.0, 1.0, 0.05)
        elif isinstance(statistic, Quantile):
            support = dataclasses.replace(self._shapes[slot].support, integer=False)
        else:
            support = Support(0.0, offset=1e-3 * self._typical_variance(slot))
        return Prediction(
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
        k, vae = len(self._shapes), self._network.vae
        tables, i = np.empty((k, len(batch), n)), 0
        for part in batch.chunks():
            means = self._regression.forecast(part, range(k))
            given = self._network.condition(part, means[..., LEVEL])
            mixtures = vae.marginals(given, _SAMPLING_NODES).rows()
            forecasts = torch.cat([means, mixtures], 2).numpy()
            marginals = [self._marginals(forecasts[:, j], j) for j in range(k)]
            for row in range(len(part)):
                if i == 0 or seeds[i] != seeds[i - 1]:
                    noise = replication_normals(seeds[i], start, n, vae.sizes.noises)
                own = Condition(*(each[row : row + 1] for each in given))
                pieces = torch.from_numpy(noise).float().split(_DRAWS)
                drawn = np.concatenate([self._draw(own, piece) for piece in pieces])
                for j in range(k):
                    tables[j, i] = marginals[j].values_of(row, drawn[:, j])
                i += 1
        return dict(zip(self.outputs, tables, strict=True))

    def _draw(self, given: Condition, noise: Tensor) -> Array:
        """Standardised runs of one design, (n, outputs)."""
        mixtures, own = self._network.vae.generate(given, noise)
        scores = own.double().numpy()
        if self._copula:
            scores = copula_scores(self._copula, noise.numpy(), given.own.numpy())
        each = NumpyMixtures.of(mixtures.flatten(0, 1).double().numpy())
        return each.at_scores(scores.ravel()).reshape(scores.shape)

    def _hold(self, held: HeldOut) -> None:
        super()._hold(held)
        notes = [*self._notes, *self.report.notes]
        self.report = dataclasses.replace(self.report, notes=notes)

    def _reported(self) -> list[Statistic]:
        return list(self._regression.statistics)

    def _method(self) -> str:
        return self._regression.method

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = self._regression.state()
        settings["shapes"] = [dataclasses.asdict(shape) for shape in self._shapes]
        settings["vae"] = dataclasses.asdict(self._network.vae.sizes)
        arrays |= weights_of(self._network, "runs.")
        arrays |= {f"copula.{name}": array for name, array in self._copula.items()}
        return settings | {"notes": self._notes}, arrays

    def _own_restore(self, settings: dict[str, Any], arrays: Arrays) -> None:
        self._regression = Regression.restore(settings, arrays, self._encoder.widths)
        self._shapes = [
            Shape(**{**shape, "support": Support(**shape["support"])})
            for shape in settings["shapes"]
        ]
        self._network = RunNetwork(self._encoder.widths, Sizes(**settings["vae"]))
        set_weights(self._network, arrays, "runs.")
        self._notes, self._copula = settings["notes"], within(arrays, "copula.")


def log_density(net: GGMM, models: Sequence[Model], runs: Mapping[str, Array]) -> Array:
    """The log density of n runs under each model, (m, n). NaN marks a missing value.

    It lacks a term that is the same for all models of a fixed structure.
    """
    k, n = len(net.outputs), len(next(iter(runs.values())))
    found, batch = [], net._encoder.encode(models)
    for rows in torch.arange(len(models)).split(max(1, _DENSITIES // (n * k))):
        part, ends = batch.select(rows), np.full((2, len(rows), n, k), np.nan)
        with one_thread(), torch.no_grad():
            means = net._regression.forecast(part, range(k))
            given = net._network.condition(part, means[..., LEVEL])
            mixtures = net._network.vae.marginals(given, _DENSITY_NODES).rows()
            forecasts = torch.cat([means, mixtures], 2).numpy()
            for name, values in runs.items():
                j = net.outputs.index(name)
                if not net._shapes[j].spread:
                    raise Unsupported(
                        f"{name!r} is the same in all runs of a design, so observations "
                        "of it have no density; give (mean, standard error)"
                    )
                ends[..., j] = net._marginals(forecasts[:, j], j).standardized(values)
            lower, upper = torch.from_numpy(ends).float()
            known = ~lower.isnan()
            seen = Observations(lower.where(known, 0.0), upper.where(known, 0.0), known)
            found.append(net._network.vae.log_density(given, seen, _DENSITY_NODES))
    return torch.cat(found).double().numpy()


def _is_proportional(table: Array) -> bool:
    """Counts stay whole only if they are not divided by a scale."""
    return not Support.of(table).integer if np.isfinite(table).any() else True
