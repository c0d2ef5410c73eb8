"""The objects that a part's code can reach from its variables.

The search follows only the attributes and globals that the code names, and adds the
names in each function that it meets. That keeps it to a few objects, however large the
model. Whatever it misses shows when fresh runs are compared with the original's.
"""

from __future__ import annotations

import collections
import dataclasses
import dis
import enum
import functools
import heapq
import sys
import types
from collections.abc import Collection, Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import simpy
from simpy.resources.base import BaseResource

from desim.core.garbage import cached_by_class
from desim.substitution.effects.paths import FEW, SCOPE, ItemKey, Path
from desim.substitution.recording.attributes import members
from desim.substitution.recording.itinerary import is_number, is_plain
from desim.tracing.naming import may_hold_resources

MAX_OBJECTS = 2_000  # for one entity
GROWTH = 6  # items that a container may gain, and still be searched

Roots = Sequence[tuple[Path, Any]]

_LIBRARIES = {"desim", "surrogate", "simpy", *sys.stdlib_module_names} - {"types"}
_LIBRARIES |= {"matplotlib", "networkx", "numpy", "pandas", "scipy", "sklearn", "torch"}
_LIBRARIES |= {"attr", "loguru", "pydantic", "pydantic_core", "rich", "tqdm"}
_SIMPY_NAMES = {"get_queue", "items", "put_queue", "queue", "users"}
_SIMPY_NAMES |= {"get", "put", "release", "request"}
_SIMPY_NAMES |= {"all_of", "any_of", "event", "process", "timeout"}
_WRAPPERS = (
    *(types.MethodType, types.BuiltinMethodType, functools.partial),
    *(property, staticmethod, classmethod),
)
_WRAPPED = ("__self__", "__func__", "fget", "fset", "func", "args", "keywords")
_KINDS: list[tuple[Any, str]] = [
    ((dict, list, collections.deque, set), "container"),
    ((type, types.ModuleType), "space"),
    ((BaseResource, simpy.Environment), "simpy"),
    (simpy.Event, "other"),
    (np.ndarray, "array"),
    (types.FunctionType, "function"),
    (types.CellType, "cell"),
    (_WRAPPERS, "wrapper"),
]
_INDICES = (int, np.integer)
_CHANGING, _MAY_CHANGE = {"container", "space", "object", "cell"}, {"simpy", "array"}


class Lead(NamedTuple):
    """An object to look into. Leads sort in the order of a breadth-first search."""

    depth: int
    turns: tuple[int, ...]  # its place among its siblings, at each step of its path
    path: Path
    value: Any


def leads_from(roots: Roots) -> list[Lead]:
    """The start of a search."""
    return [Lead(1, (n,), *root) for n, root in enumerate(roots)]


@dataclasses.dataclass
class Reach:
    """What one search found.

    Attributes:
        paths: The shortest path to each object, by its ``id``.
        objects: Those objects, which keeps their ids from being used again.
        changeable: The paths and objects whose contents the code may change.
        links: For each item or attribute that was followed: its container, key and value.
        opened: The containers whose items were all searched.
        long: The paths and containers that are too long for that.
        border: The known objects at which it stopped.
        has_frames: Whether it has a DataFrame.
    """

    paths: dict[int, Path] = dataclasses.field(default_factory=dict)
    objects: list[Any] = dataclasses.field(default_factory=list)
    changeable: list[tuple[Path, Any]] = dataclasses.field(default_factory=list)
    links: list[tuple[Any, Any, Any]] = dataclasses.field(default_factory=list)
    opened: list[Any] = dataclasses.field(default_factory=list)
    long: list[tuple[Path, Any]] = dataclasses.field(default_factory=list)
    border: list[Lead] = dataclasses.field(default_factory=list)
    has_frames: bool = False


class ReachSearch:
    """Searches for the entities of one run.

    ``codes`` has the functions that it has met, and ``names`` the names that they use.
    """

    def __init__(self) -> None:
        self.names: set[str] = set()
        self.codes: set[types.CodeType] = set()
        self._sizes: dict[int, tuple[int, Any]] = {}  # of containers when first met

    def read(self, code: types.CodeType) -> None:
        """Add the names and the texts in some code."""
        if code not in self.codes:
            self.codes.add(code)
            self.names.update(code.co_names)
            for constant in code.co_consts:
                if isinstance(constant, types.CodeType):
                    self.read(constant)
                elif isinstance(constant, str):
                    self.names.add(constant)

    def __call__(self, leads: Iterable[Lead], known: Container[int] = ()) -> Reach:
        """Search breadth first, but not in the objects whose ids are ``known``."""
        leads = sorted(leads)
        while True:
            count, reach, heap, seen = (
                len(self.names),
                Reach(),
                list[Any](leads),
                set[int](),
            )
            while heap and len(seen) <= MAX_OBJECTS:
                depth, turns, path, value = lead = heapq.heappop(heap)
                if is_plain(value) or (identity := id(value)) in seen:
                    continue
                seen.add(identity)
                if identity in known:
                    reach.border.append(Lead(*lead))
                    continue
                reach.paths[identity] = path
                reach.objects.append(value)
                for turn, found in enumerate(self._look_into(path, value, reach)):
                    if found[1] is not None and id(found[1]) not in seen:
                        heapq.heappush(heap, (depth + 1, (*turns, turn), *found))
            if len(self.names) == count:
                return reach

    def _look_into(self, path: Path, value: Any, reach: Reach) -> Roots:
        """Note what the code may do to an object, and return what that leads to."""
        kind = _kind_of(type(value))
        if kind == "space" and not _is_users(value):
            return []
        if kind == "container" and path[-1] == "__globals__":
            kind = "space"
        if kind in _CHANGING or (kind in _MAY_CHANGE and _can_change(value)):
            reach.changeable.append((path, value))
        reach.has_frames |= kind == "frame"
        if kind in ("space", "object", "record", "simpy"):
            return self._attributes(path, value, kind, reach)
        if kind in ("container", "tuple"):
            return self._items(path, value, reach)
        if kind in ("function", "wrapper", "cell"):
            return self._held(path, value, kind, reach)
        return []

    def _held(self, path: Path, value: Any, kind: str, reach: Reach) -> Roots:
        """What a function, a method or a variable of a closure refers to."""
        if kind == "wrapper":
            return [((*path, n), getattr(value, n, None)) for n in _WRAPPED]
        if kind == "cell":
            held = [each for each in members(value).items() if not is_plain(each[1])]
            reach.links += [(_Members(value), *each) for each in held]
            return [((*path, name), item) for name, item in held]
        package = str(value.__module__).partition(".")[0]
        if path[-1] != SCOPE and package in _LIBRARIES:
            return []
        self.read(value.__code__)
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        # A sampler's mean and its generator stay as they are, unless the code sets them.
        may_set = path[-1] == SCOPE or _sets_variables(value.__code__)
        found: list[Any] = [
            ((*path, "__closure__", name), cell)
            for name, cell in cells
            if may_set or not _is_inert(members(cell).get("cell_contents"))
        ]
        return [*found, ((*path, "__globals__"), value.__globals__)]

    def _attributes(self, path: Path, value: Any, kind: str, reach: Reach) -> Roots:
        own, is_class, found = members(value), isinstance(value, type), []
        names = self.names.intersection(own)
        if is_class:
            names.update(_special_methods(value))
        elif kind == "simpy":
            names = {name for name in names - _SIMPY_NAMES if name[0] != "_"}
        if is_deep := len(path) > 1 and kind != "simpy":  # others may give it a list
            reach.opened.append(own)
        for name in sorted(names):
            if not is_plain(item := own[name]) or (item is None and is_deep):
                reach.links.append((own, name, item))
                found.append(((*path, name), item))
        if is_class:
            bases = enumerate(value.__bases__)
            found += [((*path, "__bases__", i), b) for i, b in bases if b is not object]
        elif kind != "space" and _is_users_class(type(value)):
            found.append(((*path, "__class__"), type(value)))
        return found

    def _items(self, path: Path, value: Any, reach: Reach) -> Roots:
        """The items of a short container. One that keeps growing is a record of the run."""
        if isinstance(value, set):
            return []
        size, is_dict = len(value), isinstance(value, dict)
        first = self._sizes.setdefault(id(value), (size, value))[0]
        if size > min(FEW, first + GROWTH):
            last = value[next(reversed(value))] if is_dict else value[-1]
            if not (is_plain(last) or isinstance(last, tuple)):
                reach.long.append((path, value))
            return []
        items = [*value.items()] if is_dict else [*enumerate(value)]
        if is_dict or not (items and is_plain(items[-1][1])):
            reach.opened.append(value)
        items = [(key, item) for key, item in items if not is_plain(item)]
        reach.links += [(value, key, item) for key, item in items]
        return [((*path, ItemKey(key)), item) for key, item in items]


class _Members:
    def __init__(self, owner: Any) -> None:
        self.owner = owner

    def __getitem__(self, name: str) -> Any:
        return members(self.owner)[name]


def own_keys(container: Any, keys: Collection[Any]) -> list[Any]:
    """Those of an entity's keys that a dict or a sequence has."""
    if isinstance(container, dict):
        return [key for key in keys if key in container]
    size = len(container)
    return [key for key in keys if isinstance(key, _INDICES) and 0 <= key < size]


def _is_inert(value: Any) -> bool:
    return is_number(value) or isinstance(value, np.random.Generator)


@functools.lru_cache(maxsize=256)
def _sets_variables(code: types.CodeType) -> bool:
    """Whether a function, or one within it, assigns to a variable of a closure."""
    nested = (each for each in code.co_consts if isinstance(each, types.CodeType))
    sets = any(each.opname == "STORE_DEREF" for each in dis.get_instructions(code))
    return sets or any(map(_sets_variables, nested))


@cached_by_class
def _special_methods(kind: Any) -> list[str]:
    """Those that are called without being named, such as ``__init__``."""
    methods = (n for n, m in vars(kind).items() if isinstance(m, types.FunctionType))
    return [name for name in methods if name.startswith("__")]


def _is_users(value: type | types.ModuleType) -> bool:
    if isinstance(value, types.ModuleType):
        return may_hold_resources(value)
    return _is_users_class(value)


@cached_by_class
def _is_users_class(kind: Any) -> bool:
    package = str(kind.__module__).partition(".")[0]
    fixed = issubclass(kind, enum.Enum)
    return package not in _LIBRARIES and not fixed and may_hold_resources(kind)


@cached_by_class
def _kind_of(kind: type) -> str:
    """How the search treats the objects of a class."""
    for classes, name in _KINDS:
        if issubclass(kind, classes):
            return name
    if _is_users_class(kind):
        return "record" if issubclass(kind, tuple) else "object"
    if issubclass(kind, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        return "frame"
    return "tuple" if issubclass(kind, tuple) else "other"


def _can_change(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.flags.writeable and value.dtype != object and value.ndim)
    return _is_users_class(type(value)) or bool(own_attributes(value))


def own_attributes(value: Any) -> dict[Any, Any]:
    """A copy of a dict, or of an object's attributes without those that SimPy keeps."""
    if not isinstance(value, BaseResource | simpy.Environment):
        return dict(members(value))
    names = vars(value).keys() - _SIMPY_NAMES
    return {name: vars(value)[name] for name in names if not name.startswith("_")}
