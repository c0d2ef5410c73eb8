"""Existing code as a model."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from typing import Any

from desim.core.dotted import merge_arguments
from desim.core.errors import UnknownName
from desim.core.io.files import PathLike
from desim.core.model import Model
from desim.tracing.observe import observe
from desim.tracing.parameters.adjustments import is_adjustment
from desim.wrapping.function import Wrapped


def wrap(
    function: Callable[..., Any] | PathLike,
    params: Mapping[str, Any] | None = None,
    /,
    *,
    seed_argument: str | None = None,
    keep_seeds: bool | None = None,
    check_effects: bool = True,
    **more: Any,
) -> Model:
    """Make a model that calls ``function(**params)`` once for each replication.

    The replication's seed goes to an argument named ``seed``, or ``seed_argument``.
    ``random`` and ``numpy.random`` are seeded for the call, and restored. The outputs
    are the numbers and lists of numbers in whatever the function returns.

    A seed that the code fixes draws the same in every run with ``keep_seeds=True``. With
    False, the replication's seed is mixed into it. That is also the default, but a
    function that is random without its fixed seed is refused until you choose.

    In place of a function, it takes the path of a script. The parameters are then the
    constants of the script (``"DAYS"``, ``"Settings.nurses"``) and of its own modules
    (``"settings.KILNS"``), and its options (``"--days"``). The outputs are the numbers
    that it leaves in its variables, and its stations' statistics, as ``observe`` names
    them. Its prints, charts and the files that it writes are discarded. A number
    that is set is tried in a few runs and refused if it makes no difference, unless
    ``check_effects`` is False.

    Either may be given a ``"<station>.capacity"`` or a factor; see ``observe``.

    >>> def shop(clerks=1, opens=9, seed=0): ...
    >>> wrap(shop, clerks=2).params
    {'clerks': 2, 'opens': 9}
    """
    given = merge_arguments(params, more)
    if isinstance(function, str | os.PathLike):
        from desim.wrapping.script import Script
        from desim.wrapping.syntax.sources import read_script  # slow to import

        path, source = read_script(function)
        script = Script(
            path, source, {}, seed_argument, bool(keep_seeds), check_effects
        )
        return observe(script).replace(given)
    if not callable(function):
        raise TypeError(f"wrap takes a function or a script's path, not {function!r}")
    adjustments = {name: value for name, value in given.items() if is_adjustment(name)}
    try:
        return Wrapped(function, given, seed_argument, keep_seeds)
    except UnknownName:
        if not adjustments:
            raise
    rest = {name: value for name, value in given.items() if name not in adjustments}
    model = Wrapped(function, rest, seed_argument, keep_seeds)
    return observe(model).replace(adjustments)
