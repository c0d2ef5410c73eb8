"""Existing code as a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from desim.core.dotted import merge_arguments
from desim.core.model import Model
from desim.core.wrapped import Wrapped


def wrap(
    function: Callable[..., Any],
    params: Mapping[str, Any] | None = None,
    /,
    *,
    seed_argument: str | None = None,
    **more: Any,
) -> Model:
    """Make a model that calls ``function(**params)`` once for each replication.

    The replication's seed goes to an argument named ``seed``, or ``seed_argument``.
    ``random`` and ``numpy.random`` are seeded for the call, and restored. The result
    may be a number, a mapping, a Series or a one-row DataFrame.

    >>> def shop(clerks=1, opens=9, seed=0): ...
    >>> wrap(shop, clerks=2).params
    {'clerks': 2, 'opens': 9}
    """
    if not callable(function):
        raise TypeError(f"wrap takes a function, not {function!r}")
    return Wrapped(function, merge_arguments(params, more), seed_argument)
