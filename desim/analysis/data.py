"""Check the arrays that users pass to the analyses, and convert them to floats."""

from __future__ import annotations

from typing import Any

import numpy as np

from desim.core.errors import MissingValuesWarning, warn
from desim.core.samples import Samples
from desim.core.types import Array


def as_array(name: str, data: Any, *, infinite: bool = False) -> Array:
    """Numbers as floats: at least one, and finite or NaN unless ``infinite``."""
    if isinstance(data, Samples):
        raise TypeError(f"{name} is a Samples; pass one output, like samples['stay']")
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        if hasattr(data, "__iter__") and not hasattr(data, "__array__"):
            data = data if isinstance(data, str | dict) else list(data)
        if np.asarray(data).dtype.kind in "mMc":
            raise TypeError("convert times to numbers in a unit of your choice")
        if hasattr(data, "isna"):
            data = data.to_numpy(dtype=float, na_value=np.nan)
        array = np.asarray(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None
    if not array.ndim:
        raise ValueError(f"{name} is a single number; pass an array")
    if not array.size:
        raise ValueError(f"{name} is empty")
    if not infinite and (count := np.isinf(array).sum()):
        raise ValueError(
            f"{name} has {count} infinite values; find the runs that gave them"
        )
    return array


def as_rows(name: str, data: Any, *, infinite: bool = False) -> tuple[Array, bool]:
    """Replications as an (m, n) table, and whether they are of a single model."""
    array = as_array(name, data, infinite=infinite)
    if array.ndim > 2 or (array.ndim == 2 and array.shape[1] == 1 < len(array)):
        raise ValueError(
            f"{name} has shape {array.shape}; pass one value for each replication, "
            "or a table with one such row for each model"
        )
    rows = np.atleast_2d(array)
    report_missing(name, np.isnan(rows))
    return rows, array.ndim == 1


def report_missing(name: str, missing: Any) -> None:
    """Warn of values that are left out, and refuse if all are."""
    if missing.all():
        raise ValueError(f"{name} is NaN throughout")
    if missing.any():
        warn(
            f"{name} is NaN in {missing.sum()} of {missing.size} places; the estimate "
            "is for the others, which may not be typical",
            MissingValuesWarning,
        )


def as_path(name: str, data: Any, *, least: int) -> Array:
    """One run's observations in order, without the padding at their end."""
    array = as_array(name, data)
    if array.ndim == 2 and len(array) == 1:
        array = array[0]
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass one run, a 1-D array")
    known = np.flatnonzero(~np.isnan(array))
    if not len(known):
        raise ValueError(f"{name} is NaN throughout")
    if known[-1] >= len(known):
        raise ValueError(
            f"{name} has {known[-1] + 1 - len(known)} NaN values before its end, the "
            f"first at {np.isnan(array).argmax()}; fill or remove them"
        )
    if len(known) < least:
        raise ValueError(
            f"{name} has {len(known)} values, too few: it needs at least {least}; "
            "run longer"
        )
    return array[: len(known)]


def as_paths(name: str, data: Any, *, least: int) -> Array:
    """One run or several as an (n, t) table, cut to the length of the shortest."""
    if hasattr(data, "__iter__") and not isinstance(data, Samples | str | dict):
        data = as_array(name, data) if hasattr(data, "__array__") else list(data)
    else:
        data = as_array(name, data)  # which says what is wrong
    if not (len(data) and np.ndim(data[0])):
        return as_path(name, data, least=least)[None]
    paths = [as_path(f"{name}[{i}]", run, least=least) for i, run in enumerate(data)]
    length = min(map(len, paths))
    return np.array([path[:length] for path in paths])
