"""Finding what a part changes beyond its entities, and hiding that from the model.

A run with those changes hidden draws the same random numbers as a plain one. So an
output that differs between the two depends on something that a stand-in leaves out.
"""

from __future__ import annotations

import collections
import contextlib
import enum
import functools
import gc
import sys
import types
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import simpy

from desim.tracing.itinerary import is_plain
from desim.tracing.naming import _attributes, _may_hold_resources
from desim.tracing.part import Part
from desim.tracing.traits import ABSENT, assign, members
from desim.tracing.visits import Visit
from desim.tracing.watching import Enough
from desim.tracing.watching_calls import CallWatcher
from desim.tracing.watching_stores import StoreWatcher

DEPTH = 4  # of the search from the part's variables
MAX_WATCHED = 300  # objects for one entity
MAX_SIZE = 20_000  # of an array
FEW = 48  # a longer list or dict is a record, and its items are not searched
MANY = 1_000  # keys of a dict or a set
QUIET_STEPS = 20_000  # after this many without an effect, the run is cut short

Roots = list[tuple[str, Any]]

_LIBRARIES = {"desim", "surrogate", "simpy", *sys.stdlib_module_names} - {"types"}
_READINGS = [
    (simpy.Resource, ["queue", "put_queue", "users", "count"]),
    (simpy.Store, ["items", "put_queue", "get_queue"]),
    (simpy.Container, ["level", "put_queue", "get_queue"]),
]


class Watched:
    """An object that the part can reach, and the part's own version of it."""

    def __init__(self, target: Any, name: str) -> None:
        self.target, self.name = target, name
        self.own: Any = None
        self.grows = isinstance(target, list | collections.deque)

    def read(self) -> Any:
        target = self.target
        if isinstance(target, np.ndarray):
            return target.tobytes()
        if isinstance(target, set):
            return set(target)
        if isinstance(target, types.CellType):
            return {None: target.cell_contents}
        return dict(enumerate(target) if self.grows else members(target))

    def open(self) -> None:
        """Remember what the rest of the model sees, and show the part its changes."""
        target = self.target
        self.size = len(target) if self.grows or isinstance(target, dict | set) else 0
        self.seen = self.read() if self.size <= (FEW if self.grows else MANY) else None
        if self.own:
            self._write(self.own)

    def close(self, spared: Collection[Any]) -> list[str]:
        """Take back the part's changes, and say what they were."""
        target, seen = self.target, self.seen
        if self.grows and len(target) != self.size:
            extra = [target.pop() for _ in range(len(target) - self.size)]
            self.own = extra[:200][::-1]
            return [f"appends to {self.name!r}"] if extra else []
        if seen is None:  # too large to copy at each step, so only growth shows
            added = 0 if self.grows else max(len(target) - self.size, 0)
            for _ in range(added):
                (target.popitem if isinstance(target, dict) else target.pop)()
            return [f"adds to {self.name!r}"] if added else []
        now, self.own = self.read(), None
        with contextlib.suppress(Exception):  # an array cannot say if it is equal
            if now == seen:
                return []
        if isinstance(target, np.ndarray):
            target[...] = np.frombuffer(seen, target.dtype).reshape(target.shape)
            return [f"changes {self.name!r}"]
        if isinstance(target, set):
            target &= seen
            return [f"adds to {self.name!r}"] if now - seen else []
        self.own = {
            key: value
            for key, value in now.items()
            if value is not seen.get(key, ABSENT) and key not in spared
        }
        self._write({key: seen.get(key, ABSENT) for key in self.own})
        self.own = dict([*self.own.items()][-FEW:])
        return [self._phrase(key) for key in self.own]

    def _write(self, values: Any) -> None:
        if isinstance(values, list):
            self.target.extend(values)
            return
        for key, value in values.items():
            if isinstance(self.target, types.CellType):
                self.target.cell_contents = value
            elif self.grows:
                if key < len(self.target):
                    self.target[key] = value
            else:
                assign(self.target, key, value)

    def _phrase(self, key: Any) -> str:
        if not isinstance(key, str) or len(self.own) > 5:
            return f"changes {self.name!r}"
        return f"sets {f'{self.name}.{key}'.lstrip('.')!r}"


class _Auditing:
    """Makes a watcher hide every effect but those on the ``reproduced`` attributes."""

    patches: Any
    inside: dict[Any, Visit]
    used: set[Any]
    belongs: Any
    calls: int

    def __init__(self, part: Part, features: Any, reproduced: Collection[Any]) -> None:
        super().__init__(part, features)  # type: ignore[call-arg]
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
                self.patches.wrap(
                    kind,
                    name,
                    lambda inner, name=name: _Hidden(name, inner, self._hides),
                )

    def _hides(self, station: Any, attribute: str, frame: Any) -> bool:
        module = str(frame.f_globals.get("__name__"))
        if station not in self.used or module.startswith(("simpy.", "desim.")):
            return False
        if self.belongs(station._env.active_process):
            return False
        is_method = frame.f_code.co_varnames[:1] == ("self",)
        if is_method and frame.f_locals.get("self") is station:
            return False
        name = self.landmarks.names(station._env).get(station)  # type: ignore[attr-defined]
        self.effects.add(f"changes {f'{name}.{attribute}'!r}, which other code reads")
        return True

    def entered(self, arguments: Any, scope: Any) -> None:
        # The globals are the same for all entities, so they are seldom searched.
        *cells, (_, space) = _scope(scope)
        self._roots = [*arguments.items(), *cells]
        if self.calls < 5 or not self.calls % 50 or not self._global:
            self._global = self._explore([("", space)])

    def opened(self, process: Any, visit: Visit | None) -> None:
        super().opened(process, visit)  # type: ignore[misc]
        if self._open or not self.belongs(process):
            return
        self.steps += 1
        if self.steps == QUIET_STEPS and not self.effects:
            Enough.stop(process.env)
        reached = self._global[:]
        if isinstance(self, StoreWatcher):
            if process not in self._reach:
                self._reach[process] = self._explore(_given_to(process))
            reached += self._reach[process]
        self._spared = {}
        if visit:
            if visit not in self._reach:
                self._reach[visit] = self._explore(
                    self._roots or [*visit.owners.items()]
                )
            reached += self._reach[visit]
            for owner, key in self.reproduced:
                self._spared.setdefault(id(visit.owners.get(owner)), set()).add(key)
        self._open = list(dict.fromkeys(reached))
        for watched in self._open:
            watched.open()

    def closed(self, process: Any, visit: Visit | None) -> None:
        super().closed(process, visit)  # type: ignore[misc]
        for watched in self._open:
            phrases = watched.close(self._spared.get(id(watched.target), ()))
            if phrases and len(self.effects) < 50:
                self.effects.update(phrases)
        self._open = []

    def _explore(self, roots: Roots) -> list[Watched]:
        """The objects that can be reached from some variables, nearest first."""
        queue = collections.deque((name, value, 0) for name, value in roots)
        passed, found = set(), list[Watched]()
        while queue and len(found) < MAX_WATCHED:
            name, value, depth = queue.popleft()
            if is_plain(value) or id(value) in passed:
                continue
            passed.add(id(value))
            if _can_change(value):
                found.append(self._watched.setdefault(id(value), Watched(value, name)))
            if depth < DEPTH:
                queue += [(path, part, depth + 1) for path, part in _parts(value, name)]
        return found


class CallAuditor(_Auditing, CallWatcher):
    """Runs a function with its side effects hidden."""


class StoreAuditor(_Auditing, StoreWatcher):
    """Runs the servers between two stores with their side effects hidden."""


class _Hidden:
    """An attribute of a station that can look as it does when nobody uses it."""

    def __init__(self, name: str, inner: Any, hides: Callable[..., bool]) -> None:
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


def _scope(function: Any) -> Roots:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [*cells, ("", function.__globals__)]


def _given_to(process: Any) -> Roots:
    """A server's arguments and scope. Its other variables hold passing items."""
    frame = getattr(process._generator, "gi_frame", None)
    if frame is None:
        return []
    code = frame.f_code
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    roots = [(name, frame.f_locals.get(name)) for name in names]
    # A frame does not show its cells, but its generator refers to its function.
    for referent in gc.get_referents(process._generator):
        if isinstance(referent, types.FunctionType) and referent.__code__ is code:
            return roots + _scope(referent)
    return [*roots, ("", frame.f_globals)]


def _is_users(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return _may_hold_resources(value)
    return _is_users_class(value if isinstance(value, type) else type(value))


@functools.lru_cache(maxsize=1024)
def _is_users_class(kind: Any) -> bool:
    package = str(kind.__module__).partition(".")[0]
    fixed = issubclass(kind, enum.Enum)
    return package not in _LIBRARIES and not fixed and _may_hold_resources(kind)


def _can_change(value: Any) -> bool:
    if isinstance(value, types.CellType):
        return bool(gc.get_referents(value))  # it may still be empty
    if isinstance(value, np.ndarray):
        return (
            value.flags.writeable and value.size <= MAX_SIZE and value.dtype != object
        )
    if isinstance(value, list | collections.deque | dict | set):
        return True
    return _is_users(value) and not isinstance(value, tuple)


def _parts(value: Any, name: str) -> Roots:
    if isinstance(value, types.CellType):
        return [(name, held) for held in gc.get_referents(value)]
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return [(name, value.__self__)]  # such as an alias of a list's append
    if isinstance(value, types.FunctionType):
        own = str(value.__module__).partition(".")[0] not in ("desim", "simpy")
        return _scope(value)[:-1] if own else []
    if isinstance(value, list | tuple | collections.deque):
        items = value if len(value) <= FEW else ()
        return [(f"{name}[{index}]", item) for index, item in enumerate(items)]
    if isinstance(value, dict):
        pairs = [*value.items()] if not name or len(value) <= FEW else []
    else:
        own = _is_users(value) or isinstance(value, simpy.Environment)
        pairs = [*_attributes(value)] if own else []
    return [
        (f"{name}.{key}".lstrip("."), part)
        for key, part in pairs
        if not str(key).startswith("_" if not name else "__")
    ]
