"""Making a replication a second time, and comparing its outputs with the first."""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

# Platforms may differ in the last bits of a logarithm or a sum.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-9, 1e-12


def differing(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The outputs in which two runs differ. One that is absent counts as NaN.

    >>> differing({"a": 0.1 + 0.2, "b": [1, 2]}, {"a": 0.3, "b": [1], "c": np.nan})
    ['b']
    """
    return [
        name
        for name in {**first, **second}
        if not _agree(first.get(name, np.nan), second.get(name, np.nan))
    ]


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Discard prints and warnings, which the user has seen from the first run."""
    sink = io.TextIOWrapper(io.BytesIO(), "utf-8", "replace")
    with contextlib.redirect_stdout(sink), warnings.catch_warnings(action="ignore"):
        yield


def _agree(a: Any, b: Any) -> bool:
    return np.shape(a) == np.shape(b) and np.allclose(
        a, b, rtol=RELATIVE_TOLERANCE, atol=ABSOLUTE_TOLERANCE, equal_nan=True
    )
