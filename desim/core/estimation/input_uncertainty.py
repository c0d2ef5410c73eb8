"""Input uncertainty: the error that a fitted model inherits from its data.

A model that was fitted to R runs' worth of real data can err by as much as a direct
estimate from R runs, and by no more (the bound of Hoeffding, or of Efron and Stein).
So the variance of an estimate from n replications is sigma^2 (1/n + 1/R), where
sigma^2 / n is its usual variance. More replications shrink only the first term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from desim.core.model import Model
from desim.core.types import Array


def runs_of_data(models: Sequence[Model], output: str) -> Array:
    """Each model's R for an output, which is infinite unless it was fitted."""
    runs = np.array([model._runs_of_data(output) for model in models], dtype=float)
    for i in np.flatnonzero(~(runs > 0)):
        raise ValueError(
            f"{models[i]!r} rests on {runs[i]:g} runs of data; fit it to more data"
        )
    return runs


def variance_inflation(models: Sequence[Model], output: str, n: ArrayLike) -> Array:
    """1 + n/R for each model: the whole variance over that of ``n`` replications."""
    return 1 + np.asarray(n) / runs_of_data(models, output)
