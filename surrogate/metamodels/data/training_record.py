"""A surrogate's training runs and procedure. A file holds only their seeds."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from desim.core.samples import Samples


class TrainingRecord(NamedTuple):
    """The training samples, and the way to train in the same manner on others.

    ``options`` are the arguments of ``fit``, if that call is all there is to it.
    """

    samples: Samples
    retrain: Callable[[Samples], Any]
    options: dict[str, Any] | None = None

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
