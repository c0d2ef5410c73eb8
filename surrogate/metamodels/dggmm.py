"""The dynamic generative graph metamodel: whole sample paths of a model."""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from desim.core.errors import MissingValuesWarning, Unsupported
from desim.core.estimation.statistics import Mean
from desim.core.evaluator import Models
from desim.core.limits import checked_size
from desim.core.samples import Samples
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.substitution.passages import Passages
from surrogate.encoding.batch import Batch
from surrogate.metamodels.data.dataset import Dataset, chosen_outputs
from surrogate.metamodels.data.labels import Labels
from surrogate.metamodels.data.paths import Paths, comparison
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.heads.paths import training
from surrogate.metamodels.heads.paths.generator import PathGenerator
from surrogate.metamodels.heads.paths.network import DesignInfo
from surrogate.nn.cvae import Sizes
from surrogate.nn.recurrent import trend
from surrogate.storage import Arrays, within

if TYPE_CHECKING:
    from surrogate.standin.standin import StandIn

_POOLED = 256  # values of each design from which the pooled distribution is learned
# A few paths give a noisy label, so many designs need few passes.
_MANY_DESIGNS, _DESIGNS_SHOWN = 1500, 90_000
_COMPARED = 100_000  # values of each output that the report generates


class DGGMM(GGMM):
    """Generates sample paths of a model, such as successive waits, of any length.

    As in Cen and Haas (2022), a graph network conditions a VAE with an LSTM. The
    latent variable belongs to the run, so it carries what all the run's paths share,
    such as a busy day. A statistic pools a path's observations, as it does on the
    simulator, and a GGMM of those pooled values answers it without sampling. Another
    gives the paths' lengths, where they vary.
    """

    _maker = "DGGMM.fit"
    _paths: PathGenerator
    _lengths: GGMM | None
    _same_length: dict[str, tuple[str, int]]  # as an earlier output, plus a number
    _length: int | None = None

    @overload  # type: ignore[override]
    @classmethod
    def fit(
        cls, samples: Samples, *, seed: int | None = None, **options: Any
    ) -> Self: ...

    @overload
    @classmethod
    def fit(
        cls, samples: Passages, *, seed: int | None = None, **options: Any
    ) -> StandIn: ...

    @classmethod
    def fit(
        cls,
        samples: Samples | Passages,
        *,
        outputs: Sequence[str] | None = None,
        structure: str = "auto",
        epochs: int | None = None,
        seed: int | None = None,
        device: str = "cpu",
        **options: Any,
    ) -> Self | StandIn:
        """Learn the outputs that are paths. The options are ``surrogate.fit``'s.

        Given the ``Passages`` of a part, it takes ``StandIn.fit``'s options and gives
        a ``StandIn``: a closed-loop process for ``desim.substitute`` and ``attach``.
        """
        if isinstance(samples, Passages):
            from surrogate.standin.standin import StandIn

            if outputs is not None or structure != "auto":
                raise Unsupported(
                    "outputs and structure are options for Samples; "
                    "leave them out to learn from Passages"
                )
            options |= {"epochs": epochs, "device": device}
            return StandIn.fit(samples, method="dggmm", seed=seed, **options)
        if options:
            raise TypeError(f"DGGMM.fit has no option {min(options)!r} for Samples")
        names = chosen_outputs(samples, outputs)
        paths = [name for name in names if samples.table(name).ndim == 3]
        if not paths or (outputs is not None and paths != names):
            scalar = next(name for name in names if name not in paths)
            raise Unsupported(
                f"{scalar!r} is one number a run, not a path; use a GGMM or "
                "surrogate.fit, or let the model return an array"
            )
        if samples.averaged > 1:
            raise Unsupported("a D-GGMM needs single runs; fit a GMM to these averages")
        seed = resolve_seed(seed)
        proportional = {name: not Paths.of(samples, name).whole for name in paths}
        data = Dataset.prepare(samples, proportional, structure=structure, seed=seed)

        def learn(net: Self, part: Dataset) -> Tensor:
            if len(part.held):  # a refit on all the designs keeps the lengths
                tables, net._same_length = _varying_lengths(part)
                net._lengths = _fit_lengths(part, tables, seed, epochs, device)
            return net._learn(part, epochs, device)

        options = {
            "outputs": paths,
            "structure": structure,
            "epochs": epochs,
            "seed": seed,
        }
        return cls._trained(data, seed, device, learn, options)

    def sample(
        self,
        models: Models,
        n: int,
        *,
        seed: int | None = None,
        start: int = 0,
        common: bool = True,
        extrapolate: bool = False,
        length: int | None = None,
    ) -> Samples:
        """Generate replications ``start`` to ``start + n - 1`` of each model.

        Paths are as long as the simulator's would be, or else of the given ``length``.
        A longer ``length`` begins with the shorter one. It is refused, unless
        ``extrapolate``, if the model's level still moves where the training paths end.
        """
        other = copy.copy(self)
        if length is not None:
            other._length = checked_size("length", length, least=1)
            if not extrapolate:
                self._check_length(models, other._length)
        return GGMM.sample(
            other,
            models,
            n,
            seed=seed,
            start=start,
            common=common,
            extrapolate=extrapolate,
        )

    def _check_length(self, models: Models, length: int) -> None:
        for name, network in zip(self.outputs, self._paths.networks, strict=True):
            longest = network.coding.oldest
            if length > trend.LEEWAY * longest:
                pilot = copy.copy(self)
                pilot._length = longest
                made = GGMM.sample(pilot, models, trend.PATHS, seed=0)
                for model, paths in zip(made.models, made.table(name), strict=True):
                    if trend.ends_in_trend(paths):
                        raise ValueError(
                            f"{name!r} of {model!r} is still rising or falling after "
                            f"the {longest} steps of the longest training path, and a "
                            "longer path would not follow. Train on longer runs, or "
                            "pass extrapolate=True to hold the last level"
                        )

    def _learn(self, data: Dataset, epochs: int | None, device: str) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        found = {name: Paths.of(data.samples, name) for name in data.labels.runs}
        most = max(np.bincount(p.design, p.lengths).max() for p in found.values())
        size = min(_POOLED, int(most))
        pooled = {name: paths.pooled(size, rng) for name, paths in found.items()}
        as_runs = dataclasses.replace(
            data,
            samples=Samples(data.samples.models, pooled),
            labels=dataclasses.replace(data.labels, runs=pooled),
        )
        passes = epochs
        if epochs is None and len(data.train) > _MANY_DESIGNS:
            passes = math.ceil(_DESIGNS_SHOWN / len(data.train))
        held = super()._learn(as_runs, passes, device)
        infos = list(self._design_infos(data.batch).values())
        self._paths, nats = training.train(
            data, list(found.values()), infos, rng, epochs, device
        )
        if len(data.held):
            self._notes = [
                "Paths come from a conditional VAE with an LSTM, whose latent variable "
                f"carries {nats:.2f} nats about a run.",
                *self._comparisons(data, found, rng),
            ]
        return held

    def _sizes(self, outputs: int) -> Sizes:
        # Pooled values form no run and are never sampled, so the decoder is enough.
        return Sizes(outputs, rank=0, regimes=0, components=4)

    def _comparisons(
        self, data: Dataset, found: dict[str, Paths], rng: np.random.Generator
    ) -> list[str]:
        """Generated paths beside the first runs of some held-out designs."""
        typical = max(paths.lengths.mean() for paths in found.values())
        runs = max(50, math.ceil(_COMPARED / typical))
        designs = data.held[:runs]
        n = min(math.ceil(runs / len(designs)), int(data.samples.counts.max()))
        infos = self._design_infos(data.batch.select(torch.from_numpy(designs)))
        real, lengths = {}, {}
        for name, paths in found.items():
            real[name] = own = paths.where(
                np.isin(paths.design, designs) & (paths.run < n)
            )
            lengths[name] = np.zeros((len(designs), n))
            lengths[name][designs.searchsorted(own.design), own.run] = own.lengths
        seeds = rng.integers(2**62, size=len(designs)).tolist()
        made = self._paths.generate(infos, lengths, seeds, 0, None)
        return [
            comparison(name, real[name], made[name][~np.isnan(made[name])])
            for name in found
        ]

    def _design_infos(self, batch: Batch) -> dict[str, DesignInfo]:
        infos = {}
        for slot, mean in enumerate(self._regression.statistics):
            name, forecast = mean.output, self._forecasts(batch, [slot], [mean])[:, 0]
            means = self._regression.read(forecast, slot).value
            lengths = np.zeros(len(batch))
            like, more = self._same_length.get(name, (name, 0))
            if self._lengths is not None and like in self._lengths.outputs:
                lengths = (
                    self._lengths._predictions(batch, [Mean(like)])[0].value + more
                )
            infos[name] = DesignInfo(batch, means, batch.scale(name).numpy(), lengths)
        return infos

    def _generate(
        self, batch: Batch, seeds: Sequence[int], start: int, n: int
    ) -> dict[str, Array]:
        lengths: dict[str, Array] = {
            name: np.full((len(batch), n), network.coding.oldest)
            for name, network in zip(self.outputs, self._paths.networks, strict=True)
        }
        if self._lengths is not None:
            own = [derive_seed(seed, "lengths") for seed in seeds]
            lengths |= self._lengths._generate(batch, own, start, n)
        for name, (like, more) in self._same_length.items():
            lengths[name] = lengths[like] + more
        infos = self._design_infos(batch)
        return self._paths.generate(infos, lengths, seeds, start, self._length)

    def _own_state(self) -> tuple[dict[str, Any], Arrays]:
        settings, arrays = super()._own_state()
        settings["same_length"] = self._same_length
        parts = {"paths": self._paths.state()}
        if self._lengths is not None:
            parts["lengths"] = self._lengths._state()
        for name, (own, found) in parts.items():
            settings[name] = own
            arrays |= {f"{name}.{key}": array for key, array in found.items()}
        return settings, arrays

    def _own_restore(self, settings: dict[str, Any], arrays: Arrays) -> None:
        super()._own_restore(settings, arrays)
        self._lengths, self._same_length = None, settings["same_length"]
        self._paths = PathGenerator.restore(
            settings["paths"], within(arrays, "paths."), self._encoder.widths
        )
        if "lengths" in settings:
            self._lengths = GGMM._restore(
                settings["lengths"], within(arrays, "lengths.")
            )


def _varying_lengths(
    data: Dataset,
) -> tuple[dict[str, Array], dict[str, tuple[str, int]]]:
    """The lengths, (m, n), of the outputs whose paths differ in length.

    An output that is always as long as an earlier one, plus some number, is listed apart.
    """
    tables: dict[str, Array] = {}
    same: dict[str, tuple[str, int]] = {}
    for name in data.labels.runs:
        paths = Paths.of(data.samples, name)
        if not np.ptp(paths.lengths):
            continue
        own = np.full(data.samples.table(name).shape[:2], np.nan)
        own[paths.design, paths.run] = paths.lengths
        for like, table in tables.items():
            gaps = np.unique((own - table)[~np.isnan(own - table)])
            if len(gaps) == 1:
                same[name] = like, int(gaps[0])
                break
        else:
            tables[name] = own
    return tables, same


def _fit_lengths(
    data: Dataset, tables: dict[str, Array], seed: int, epochs: int | None, device: str
) -> GGMM | None:
    """A GGMM of lengths, if there are any."""
    if not tables:
        return None
    samples = Samples(data.samples.models, tables, common=data.samples.common)
    with warnings.catch_warnings():  # failed runs are already reported
        warnings.simplefilter("ignore", MissingValuesWarning)
        labels = Labels.of_samples(samples, list(tables))
    counted = dataclasses.replace(data, samples=samples, labels=labels)
    return GGMM._trained(
        counted, seed, device, lambda net, part: net._learn(part, epochs, device)
    )
