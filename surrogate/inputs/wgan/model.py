"""A Wasserstein GAN for independent values, vectors, or paths of one length."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from numpy.random import Generator

from desim.core.io.report import Report
from desim.core.sealed import create
from desim.core.streams import derive_seed, resolve_seed
from desim.inputs.distributions import Size
from surrogate.inputs.learned import (
    LearnedInput,
    check_generator,
    comparison_rows,
    shape_of,
)
from surrogate.inputs.nim.arrivals import CountedArrivals
from surrogate.inputs.observations import Bounds, DataColumns, column_names, split_paths
from surrogate.inputs.wgan.training import NoiseMap, train_adversaries
from surrogate.nn.recurrent.scores import NormalScores
from surrogate.nn.training import one_thread, seeded_torch
from surrogate.storage import AnyArray, Arrays, set_weights, weights_of

_BLOCK = 128
_PILOT = 50_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class WGAN(LearnedInput):
    """Independent values or rows, learned adversarially (Arjovsky et al. 2017).

    A row can be a day's counts by the hour, which makes a doubly stochastic arrival
    process (Zheng and Zheng 2021). The generator learns how the columns depend on
    each other, and each is then mapped onto its distribution in the data.

    Attributes:
        report: Statistics of the data beside those of generated data.

    >>> rng = np.random.default_rng(0)
    >>> wgan = WGAN.fit(rng.poisson(5, (100, 3)), seed=0, epochs=2)
    >>> wgan.sample(rng, 10).shape
    (10, 3)
    """

    _columns: DataColumns
    _network: NoiseMap
    _generated: tuple[NormalScores, ...]  # the marginals of the network's own output
    _observed: tuple[NormalScores, ...]
    report: Report

    @classmethod
    def fit(
        cls,
        data: Any,
        *,
        bounds: Bounds | Sequence[Bounds] | None = None,
        seed: int | None = None,
        epochs: int | None = None,
        device: str = "cpu",
    ) -> WGAN:
        """Learn from ``data`` of shape (rows,) or (rows, columns).

        ``bounds`` is as for ``NIM.fit``. By default it trains for 1,000 updates.
        """
        raw, lengths = split_paths(data, "data", independent=True)
        columns = DataColumns.of(raw, column_names(data), False)
        if any(columns.labels):
            raise ValueError("a WGAN learns numbers only; for classes, use a NIM")
        rows, seed = columns.encode(raw), resolve_seed(seed)
        observed = columns.scores(rows, bounds)
        rng = np.random.default_rng(derive_seed(seed, "pilot"))
        ends = [s.interval(x) for s, x in zip(observed, rows.T, strict=True)]
        low, high = np.stack(ends, axis=-1)
        with seeded_torch(seed, device):
            network = train_adversaries(low, high, epochs=epochs, device=device)[0]
        pilot = _outputs(network, rng, _PILOT)
        generated = tuple(NormalScores.fit(x, -np.inf) for x in pilot.T)
        found = comparison_rows(
            columns, rows, _values(pilot, generated, observed), lengths
        )
        notes = [f"Learned from {len(rows):,} rows."]
        return create(
            cls,
            _columns=columns,
            _network=network,
            _generated=generated,
            _observed=observed,
            report=Report("WGAN beside its data", found, notes),
        )

    def sample(self, rng: Generator, size: Size = None) -> Any:
        """Draw one value, or an array of shape ``size``. Columns add a last axis."""
        check_generator(rng)
        if size is None:
            return self.sample(rng, 1).tolist()[0]
        shape = shape_of(size)
        outputs = _outputs(self._network, rng, int(np.prod(shape)))
        rows = _values(outputs, self._generated, self._observed)
        return self._columns.decode(rows.reshape(*shape, len(self._observed)))

    def stream(self, rng: Generator) -> Iterator[Any]:
        """Values or rows without end."""
        while True:
            yield from self.sample(rng, _BLOCK).tolist()

    def as_arrivals(self, interval: float = 1.0) -> CountedArrivals:
        """The arrival process whose counts, each for ``interval`` of time, are rows."""
        if not all(s.whole and s.values[0] >= 0 for s in self._observed):
            raise ValueError("as_arrivals needs a model of counts")
        return CountedArrivals(self, interval)

    @property
    def mean(self) -> float:
        """The mean of a value."""
        return self._moments()[0]

    @property
    def sd(self) -> float:
        """The standard deviation of a value."""
        return self._moments()[1]

    def _moments(self) -> tuple[float, float]:
        if len(self._observed) > 1:
            raise ValueError("only a model of one column has a mean and an sd")
        return self._observed[0].moments()

    def __repr__(self) -> str:
        return f"<WGAN of {len(self._observed)} columns>"

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        settings = {
            "columns": dataclasses.asdict(self._columns),
            "generated": [scores.to_dict() for scores in self._generated],
            "observed": [scores.to_dict() for scores in self._observed],
            "report": self.report.to_dict(),
        }
        return settings, weights_of(self._network)

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        observed = tuple(map(NormalScores.from_dict, settings["observed"]))
        with seeded_torch(0):
            network = NoiseMap(len(observed))
        set_weights(network, arrays)
        return create(
            cls,
            _columns=DataColumns(**settings["columns"]),
            _network=network,
            _generated=tuple(map(NormalScores.from_dict, settings["generated"])),
            _observed=observed,
            report=Report(**settings["report"]),
        )


def _values(
    outputs: AnyArray,
    generated: Sequence[NormalScores],
    observed: Sequence[NormalScores],
) -> AnyArray:
    """The network's outputs, each column mapped from its own marginal to the data's."""
    maps = zip(generated, observed, outputs.T, strict=True)
    return np.stack([to.value(own.score(x)) for own, to, x in maps], axis=1)


def _outputs(network: NoiseMap, rng: Generator, n: int) -> AnyArray:
    noise = torch.from_numpy(rng.standard_normal((n, network.noises), np.float32))
    with torch.no_grad(), one_thread():
        return torch.cat([network(part) for part in noise.split(4096)]).double().numpy()
