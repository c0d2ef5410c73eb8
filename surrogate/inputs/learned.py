"""The base class of learned inputs, which can be a model's parameters."""

from __future__ import annotations

import functools
import hashlib
import json
import math
from typing import Any, Self

import numpy as np

from desim.core.errors import whole_number
from desim.core.limits import checked_size
from desim.core.sealed import Sealed
from surrogate.inputs.observations import DataColumns
from surrogate.storage import AnyArray, Saveable


class LearnedInput(Saveable, Sealed):
    """Never changes, so it needs no copies, and equals what has the same contents."""

    _maker = "its fit method, or surrogate.load"

    @functools.cached_property
    def _contents(self) -> str:
        settings, arrays = self._state()
        text = json.dumps(settings, default=lambda value: value.tolist())
        digest = hashlib.sha256(text.encode())
        for _, array in sorted(arrays.items()):
            digest.update(array.tobytes())
        return digest.hexdigest()

    def _value(self) -> str:
        """What a model compares and hashes in its place."""
        return self._contents

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._contents == other._contents

    def __hash__(self) -> int:
        return hash(self._contents)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return self._restore, self._state()


def check_generator(rng: Any) -> None:
    """Refuse a seed or a size where a random number generator belongs."""
    if not isinstance(rng, np.random.Generator):
        raise TypeError(
            f"rng is {rng!r:.40}; pass a numpy Generator, such as streams['arrivals'] "
            "or numpy.random.default_rng(1)"
        )


def shape_of(size: Any) -> tuple[int, ...]:
    """A ``size`` as numpy takes it, as a shape."""
    shape = tuple(whole_number("size", n) for n in np.atleast_1d(size).tolist())
    checked_size("size", math.prod(shape))
    return shape


def comparison_rows(
    columns: DataColumns, real: AnyArray, made: AnyArray, lengths: AnyArray
) -> list[dict[str, Any]]:
    """Rows of a report: some statistics of the data beside those of generated data."""
    names, labels = columns.names, columns.labels
    inner = np.setdiff1d(np.arange(len(real)), lengths.cumsum() - 1)
    rows = []
    for j, name in enumerate(names):
        both = real[:, j], made[:, j]
        if labels[j] is not None:
            found = {
                f"share of {label}": [np.mean(x == code) for x in both]
                for code, label in enumerate(labels[j] or ())
            }
        else:
            found = {"mean": [x.mean() for x in both], "sd": [x.std() for x in both]}
            for q in (0.1, 0.9):
                found[f"{q} quantile"] = [np.quantile(x, q) for x in both]
            if len(inner):
                found["lag-1 correlation"] = [
                    _correlation(x[inner], x[inner + 1]) for x in both
                ]
            if j and labels[j - 1] is None:
                found[f"correlation with {names[j - 1]}"] = [
                    _correlation(x[:, j], x[:, j - 1]) for x in (real, made)
                ]
        rows += [
            {"column": name, "statistic": key, "data": float(a), "model": float(b)}
            for key, (a, b) in found.items()
        ]
    return rows


def _correlation(a: AnyArray, b: AnyArray) -> float:
    return float(np.corrcoef(a, b)[0, 1]) if np.ptp(a) and np.ptp(b) else math.nan
