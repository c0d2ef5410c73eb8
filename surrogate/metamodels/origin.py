"""What a surrogate was trained on. It lives in memory only, and is never saved."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from desim.core.samples import Samples, pooled


class Origin(NamedTuple):
    """The training samples, and the way to train in the same manner on others."""

    samples: Samples
    retrain: Callable[[Samples], Any]

    def joined(self, samples: Samples) -> Samples:
        """The training runs and these. A scalar output that these lack is unknown."""
        own, tables = self.samples, {name: samples[name] for name in samples}
        unknown = np.full(
            np.shape(next(iter(tables.values())))[: 2 - samples.single], np.nan
        )
        lacking = [n for n in own if n not in tables and own.table(n).ndim == 2]
        filled = Samples(
            samples.models[0] if samples.single else samples.models,
            tables | dict.fromkeys(lacking, unknown),
            averaged=samples.averaged,
            common=samples.common,
            counts=samples.counts,
            lengths=samples.lengths,
        )
        return pooled([own, filled])

    def refuse_own_runs(self, samples: Samples, output: str) -> None:
        """Refuse to measure errors on the very runs that the surrogate learned."""
        rows = {model: i for i, model in enumerate(self.samples.models)}
        trained, given = self.samples.table(output), samples.table(output)
        reused = sum(
            model in rows and np.array_equal(trained[rows[model]], runs, equal_nan=True)
            for model, runs in zip(samples.models, given, strict=True)
        )
        if reused > len(given) / 2:
            raise ValueError(
                f"{reused} of these {len(given)} designs come with the runs that the "
                "surrogate was trained on, so its intervals would be too narrow; "
                "calibrate on other designs, or on runs with another seed"
            )
