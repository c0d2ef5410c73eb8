"""The objects that a part's code can reach, and taking back its changes to them."""

from __future__ import annotations

import collections
import contextlib
import enum
import functools
import gc
import sys
import types
from collections.abc import Collection
from typing import Any

import numpy as np
import simpy

from desim.substitution.recording.attributes import ABSENT, assign, members
from desim.substitution.recording.itinerary import is_plain
from desim.tracing.naming import attributes, may_hold_resources

DEPTH = 4  # of the search from the part's variables
MAX_WATCHED = 300  # objects for one entity
MAX_SIZE = 20_000  # of an array
FEW = 48  # a longer list or dict is a record, and its items are not searched
MANY = 1_000  # keys of a dict or a set

Roots = list[tuple[str, Any]]

_LIBRARIES = {"desim", "surrogate", "simpy", *sys.stdlib_module_names} - {"types"}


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


def explore(roots: Roots, known: dict[int, Watched]) -> list[Watched]:
    """What can be reached from some variables, nearest first. ``known`` gains it."""
    queue = collections.deque((name, value, 0) for name, value in roots)
    passed, found = set(), list[Watched]()
    while queue and len(found) < MAX_WATCHED:
        name, value, depth = queue.popleft()
        if is_plain(value) or id(value) in passed:
            continue
        passed.add(id(value))
        if _can_change(value):
            found.append(known.setdefault(id(value), Watched(value, name)))
        if depth < DEPTH:
            queue += [(path, part, depth + 1) for path, part in _parts(value, name)]
    return found


def scope_of(function: Any) -> Roots:
    """The variables that a function closes over, and last its globals."""
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return [*cells, ("", function.__globals__)]


def given_to(process: Any) -> Roots:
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
            return roots + scope_of(referent)
    return [*roots, ("", frame.f_globals)]


def _is_users(value: Any) -> bool:
    if isinstance(value, types.ModuleType):
        return may_hold_resources(value)
    return _is_users_class(value if isinstance(value, type) else type(value))


@functools.lru_cache(maxsize=1024)
def _is_users_class(kind: Any) -> bool:
    package = str(kind.__module__).partition(".")[0]
    fixed = issubclass(kind, enum.Enum)
    return package not in _LIBRARIES and not fixed and may_hold_resources(kind)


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
        return scope_of(value)[:-1] if own else []
    if isinstance(value, list | tuple | collections.deque):
        items = value if len(value) <= FEW else ()
        return [(f"{name}[{index}]", item) for index, item in enumerate(items)]
    if isinstance(value, dict):
        pairs = [*value.items()] if not name or len(value) <= FEW else []
    else:
        own = _is_users(value) or isinstance(value, simpy.Environment)
        pairs = [*attributes(value)] if own else []
    return [
        (f"{name}.{key}".lstrip("."), part)
        for key, part in pairs
        if not str(key).startswith("_" if not name else "__")
    ]
