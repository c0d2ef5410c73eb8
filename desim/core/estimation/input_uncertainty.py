"""Input uncertainty: the error that a fitted model inherits from its data.

A model that was fitted to R runs' worth of real data can err by as much as a direct
estimate from R runs, and by no more (the bound of Hoeffding, or of Efron and Stein).
So the variance of an estimate from n replications is sigma^2 (1/n + 1/R), where
sigma^2 / n is its usual variance. More replications shrink only the first term.

A model either knows its R, or its runs show it: each fitted part that a run uses says
what share of its data that run took. The shares add up to 1/R.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from desim.core.introspection.values import value_key
from desim.core.model import Model
from desim.core.types import Array, Integers

# A run's 1/R travels with its outputs under this name, as far as the simulator.
SHARE_OF_DATA = "(share of its data)"

Share = Callable[[], float]
_SHARES = contextvars.ContextVar[list[Share] | None]("shares of data", default=None)


@contextlib.contextmanager
def watching_fitted_parts() -> Iterator[list[Share]]:
    """Collect what ``uses_fitted_part`` is given within the block."""
    token = _SHARES.set(shares := list[Share]())
    try:
        yield shares
    finally:
        _SHARES.reset(token)


def uses_fitted_part(share: Share) -> None:
    """Say that the run under way does. At its end, ``share()`` is that part's 1/R."""
    if (shares := _SHARES.get()) is not None:
        shares.append(share)


def keep_shares(models: Sequence[Model], shares: Array) -> None:
    """Remember each model's mean share, from a table (m, n) of its latest runs."""
    for model, row in zip(models, shares, strict=True):
        if not np.isnan(row).all():
            vars(model)["_share_of_data"] = float(np.nanmean(row))


def runs_of_data(models: Sequence[Model], output: str) -> Array:
    """Each model's R for an output, which is infinite unless it was fitted."""
    runs = np.array([model._runs_of_data(output) for model in models], dtype=float)
    for i in np.flatnonzero(~(runs > 0)):
        raise ValueError(
            f"{models[i]!r} rests on {runs[i]:g} runs of data; fit it to more data"
        )
    shares = np.array([vars(model).get("_share_of_data", 0.0) for model in models])
    with np.errstate(divide="ignore"):
        return np.where(shares > 0, 1 / (1 / runs + shares), runs)


def variance_inflation(models: Sequence[Model], output: str, n: ArrayLike) -> Array:
    """1 + n/R for each model: the whole variance over that of ``n`` replications."""
    return 1 + np.asarray(n) / runs_of_data(models, output)


def data_labels(models: Sequence[Model]) -> Integers:
    """A number for each model, which is the same for those fitted to the same data."""
    labels: dict[Hashable, int] = {}
    keys = [value_key(model._fitted_to()) for model in models]
    return np.array([labels.setdefault(key, len(labels)) for key in keys])
