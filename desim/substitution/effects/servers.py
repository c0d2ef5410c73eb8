"""The variables of the processes that are there from the start of a run."""

from __future__ import annotations

import collections
import gc
import types
from typing import Any

from desim.substitution.effects.paths import SCOPE, SERVERS
from desim.substitution.effects.reach import Roots


def variables_of(process: Any) -> dict[str, Any]:
    """A process's arguments and scope. Its other variables hold passing items."""
    frame = getattr(process._generator, "gi_frame", None)
    if frame is None:
        return {}
    code, values = frame.f_code, frame.f_locals
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    found = {name: values.get(name) for name in names}
    # A frame does not show its cells, but its generator refers to its function.
    for referent in gc.get_referents(process._generator):
        if isinstance(referent, types.FunctionType) and referent.__code__ is code:
            found[SCOPE] = referent
    return found


class Servers(dict[str, dict[str, Any]]):
    """Each one's variables, under its function's name and its number among the like."""

    def __init__(self) -> None:
        self._names: dict[Any, str] = {}
        self._counts: collections.Counter[str] = collections.Counter()

    def add(self, process: Any) -> None:
        """Note a process that has just been made."""
        self._names[process] = f"{process.name} {self._counts[process.name]}"
        self._counts[process.name] += 1
        self[self._names[process]] = variables_of(process)

    def roots(self, process: Any) -> Roots:
        """Where a search from a server starts."""
        name = self._names.get(process, "")
        return [((SERVERS, name, n), v) for n, v in self.get(name, {}).items()]

    def __missing__(self, name: str) -> dict[str, Any]:
        """This design has fewer of them than a recorded one, so another does its work."""
        function, _, number = name.rpartition(" ")
        count = self._counts[function]
        return self[f"{function} {int(number) % count}"] if count else {}
