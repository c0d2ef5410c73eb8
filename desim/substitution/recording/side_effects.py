"""Finding what a part changes beyond its entities, and hiding that from the model.

A run with those changes hidden draws the same random numbers as a plain one. So an
output that differs between the two depends on something that a stand-in leaves out.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Collection
from typing import Any

import simpy

from desim.substitution.part import Part
from desim.substitution.recording.calls import CallWatcher
from desim.substitution.recording.itinerary import is_plain
from desim.substitution.recording.reach import (
    Roots,
    Watched,
    explore,
    given_to,
    scope_of,
)
from desim.substitution.recording.stores import StoreWatcher
from desim.substitution.recording.support import SupportProcesses
from desim.substitution.recording.visits import OpenPassage
from desim.substitution.recording.watcher import Enough

QUIET_STEPS = 20_000  # after this many without an effect, the run is cut short

_READINGS = [
    (simpy.Resource, ["queue", "put_queue", "users", "count"]),
    (simpy.Store, ["items", "put_queue", "get_queue"]),
    (simpy.Container, ["level", "put_queue", "get_queue"]),
]


class _Auditing:
    """Makes a watcher hide every effect but those on the ``reproduced`` attributes.

    The lasting processes at the positions ``support`` count as the part's own.
    """

    patches: Any
    inside: dict[Any, OpenPassage]
    used: set[Any]
    outside: SupportProcesses
    calls: int

    def __init__(
        self,
        part: Part,
        features: Any,
        reproduced: Collection[Any],
        support: Collection[int],
    ) -> None:
        super().__init__(part, features)  # type: ignore[call-arg]
        self._support = support
        self.reproduced, self.effects, self.steps = reproduced, set[str](), 0
        self._watched: dict[int, Watched] = {}
        self._reach: dict[Any, list[Watched]] = {}  # by entity, and by server
        self._roots: Roots = []
        self._global: list[Watched] = []
        self._open: list[Watched] = []
        self._spared: dict[int, set[Any]] = {}

    def install(self) -> None:
        super().install()  # type: ignore[misc]
        for kind, names in _READINGS:
            for name in names:
                hidden = functools.partial(_Hidden, name, self._hides)
                self.patches.wrap(kind, name, hidden)

    def belongs(self, process: Any) -> bool:
        return super().belongs(process) or self._supports(process)  # type: ignore[misc]

    def _supports(self, process: Any) -> bool:
        origin, lasting = self.outside.origin.get(process), self.outside.lasting
        return any(lasting[i : i + 1] == [origin] for i in self._support)

    def _hides(self, station: Any, attribute: str, frame: Any) -> bool:
        module = str(frame.f_globals.get("__name__"))
        if station not in self.used or module.startswith(("simpy.", "desim.")):
            return False
        if self.belongs(station._env.active_process):
            return False
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        if is_method and frame.f_locals.get("self") is station:
            return False
        name = self.lookup.names(station._env).get(station)  # type: ignore[attr-defined]
        self.effects.add(f"changes {f'{name}.{attribute}'!r}, which other code reads")
        return True

    def entered(self, arguments: Any, scope: Any) -> None:
        # The globals are the same for all entities, so they are seldom searched.
        *cells, (_, space) = scope_of(scope)
        self._roots = [*arguments.items(), *cells]
        if self.calls < 5 or not self.calls % 50 or not self._global:
            self._global = explore([("", space)], self._watched)

    def opened(self, process: Any, visit: OpenPassage | None) -> None:
        super().opened(process, visit)  # type: ignore[misc]
        if self._open or not self.belongs(process):
            return
        self.steps += 1
        if self.steps == QUIET_STEPS and not self.effects:
            Enough.stop(process.env)
        reached = self._global[:]
        if isinstance(self, StoreWatcher) or self._supports(process):
            if process not in self._reach:
                self._reach[process] = explore(given_to(process), self._watched)
            reached += self._reach[process]
        self._spared = {}
        if visit:
            if visit not in self._reach:
                roots = self._roots or [*visit.owners.items()]
                self._reach[visit] = explore(roots, self._watched)
            reached += self._reach[visit]
            for owner, key in self.reproduced:
                self._spared.setdefault(id(visit.owners.get(owner)), set()).add(key)
        self._open = list(dict.fromkeys(reached))
        for watched in self._open:
            watched.open()

    def closed(self, process: Any, visit: OpenPassage | None) -> None:
        super().closed(process, visit)  # type: ignore[misc]
        for watched in self._open:
            phrases = watched.close(self._spared.get(id(watched.target), ()))
            if phrases and len(self.effects) < 50:
                self.effects.update(phrases)
        self._open = []


class CallAuditor(_Auditing, CallWatcher):
    """Runs a function with its side effects hidden."""


class StoreAuditor(_Auditing, StoreWatcher):
    """Runs the servers between two stores with their side effects hidden."""


class _Hidden:
    """An attribute of a station that can look as it does when nobody uses it."""

    def __init__(self, name: str, hides: Callable[..., bool], inner: Any) -> None:
        self.name, self.inner, self.hides = name, inner, hides

    def __get__(self, station: Any, owner: Any = None) -> Any:
        if station is None:
            return self
        if not (self.inner or self.name in vars(station)):
            raise AttributeError(self.name)
        value = self.inner.__get__(station) if self.inner else vars(station)[self.name]
        if self.hides(station, self.name, sys._getframe(1)):
            return 0 if is_plain(value) else []
        return value

    def __set__(self, station: Any, value: Any) -> None:
        vars(station)[self.name] = value
