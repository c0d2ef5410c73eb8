"""Existing code as a model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from desim.core.dotted import merge_arguments
from desim.core.files import PathLike
from desim.core.model import Model
from desim.wrapping.function import Wrapped


def wrap(
    function: Callable[..., Any] | PathLike,
    params: Mapping[str, Any] | None = None,
    /,
    *,
    seed_argument: str | None = None,
    keep_seeds: bool = False,
    **more: Any,
) -> Model:
    """Make a model that calls ``function(**params)`` once for each replication.

    The replication's seed goes to an argument named ``seed``, or ``seed_argument``.
    ``random`` and ``numpy.random`` are seeded for the call, and restored. The
    replication's seed is also mixed into any seed that the code fixes, unless
    ``keep_seeds`` says that those are meant to draw the same in every run. The result
    may be a number, a mapping, a Series or a one-row DataFrame.

    In place of a function, it takes the path of a script. The parameters are then the
    script's constants (``"Settings.nurses"`` for one in a class), and the outputs its
    stations' statistics, as ``observe`` names them. What it prints is discarded.

    >>> def shop(clerks=1, opens=9, seed=0): ...
    >>> wrap(shop, clerks=2).params
    {'clerks': 2, 'opens': 9}
    """
    given = merge_arguments(params, more)
    if isinstance(function, str | os.PathLike):
        from desim.tracing.observe import observe
        from desim.wrapping.script import Script, read_script

        return observe(Script(*read_script(function), given, seed_argument, keep_seeds))
    if not callable(function):
        raise TypeError(f"wrap takes a function or a script's path, not {function!r}")
    return Wrapped(function, given, seed_argument, keep_seeds)
