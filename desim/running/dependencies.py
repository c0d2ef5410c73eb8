"""Listing the objects in memory that a model's behaviour can depend on.

It follows values, classes, functions, closures and the module variables that those
name. Installed libraries count by name and version, and are not entered.
"""

from __future__ import annotations

import collections
import types
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from desim.core.introspection import user_code
from desim.core.introspection.values import value_key
from desim.core.model import Model
from desim.running.object_parts import (
    Parts,
    attributes,
    class_parts,
    held_by_wrapper,
    model_parts,
    object_parts,
)
from desim.running.versions import changes_to, versioned

MAX_OBJECTS = 5_000_000
ATOMS = frozenset({int, float, bool, str, bytes, complex, range, type(None)})
CODE = (type, types.FunctionType, types.ModuleType)

# A quick walk keeps to what is small and near, because every call pays for it.
_QUICK_ITEMS, _QUICK_DEPTH = 500, 5
_HOLD_NO_GENERATORS = ("logging", "pandas.", "torch.", "matplotlib.", "simpy.")
_BY_NAME = frozenset({"getattr", "vars", "__dict__", "attrgetter"})
OWN_NAMESPACE = frozenset({"globals", "eval", "exec"})

Path = tuple[Any, ...]


class Dependencies:
    """Iterating yields each object's path, the object, and text that describes it.

    Args:
        roots: Where the walk starts.
        quick: Skip what is large or deep, and leave the text incomplete.
        code: Whether to enter classes, functions and modules. If not, they are
            listed in ``skipped``.
        opaque: The ids of objects whose content does not matter.

    Attributes:
        modules: For each module that is used as an object, its members that are.
        namespaces: The globals of each function that was entered, by id.
    """

    def __init__(
        self,
        roots: Sequence[Any],
        *,
        quick: bool = False,
        code: bool = True,
        opaque: Iterable[int] = (),
    ) -> None:
        self.quick, self.code, self.opaque = quick, code, set(opaque)
        self.skipped: list[Any] = []
        self.modules: dict[types.ModuleType, dict[str, Any]] = {}
        self.namespaces: dict[int, dict[str, Any]] = {}
        self._words: set[str] = set()
        self._queue: collections.deque[tuple[Path, Any, int]] = collections.deque(
            ((), root, 0) for root in roots
        )

    def __iter__(self) -> Iterator[tuple[Path, Any, str]]:
        seen: dict[int, tuple[int, Any]] = {}  # holds each object, so ids stay unique
        while self._queue or self._enter_modules():
            path, value, depth = self._queue.popleft()
            if type(value) in ATOMS:
                yield path, value, repr(value)
            elif id(value) in seen:
                yield path, None, f"again {seen[id(value)][0]}"
            else:
                if type(value) is not tuple:  # whether tuples are shared is an accident
                    seen[id(value)] = len(seen), value
                if len(seen) > MAX_OBJECTS:
                    raise ValueError(
                        f"the model reaches more than {MAX_OBJECTS:,} objects; keep "
                        "large data in arrays, or load it inside the run"
                    )
                yield path, value, self._enter(path, value, depth)

    def _enter(self, path: Path, value: Any, depth: int) -> str:
        is_code = issubclass(type(value), CODE)
        if is_code and not self.code:
            self.skipped.append(value)
            return "code"
        depth = 0 if is_code else depth + 1
        if id(value) in self.opaque or (self.quick and depth > _QUICK_DEPTH):
            return type(value).__name__
        text, parts = self._parts(value)
        names = []
        for name, part in parts:
            if not (self.quick and type(part) in ATOMS):
                names.append(name)
                self._queue.append(((*path[-6:], name), part, depth))
        return "" if self.quick else f"{text} {names}"

    def _enter_modules(self) -> bool:
        """Queue the members of modules that the code found so far may name."""
        everything = not self._words.isdisjoint(_BY_NAME)
        for module, members in self.modules.items():
            for name, value in sorted(vars(module).items()):
                named = name in self._words or (everything and name[:1] != "_")
                if named and name not in members and not name.startswith("__"):
                    members[name] = value
                    self._queue.append(((), (name, value), -1))
        return bool(self._queue)

    def _parts(self, value: Any) -> Parts:
        kind = type(value)
        if kind is types.FunctionType:
            return self._function(value)
        if issubclass(kind, type):
            return class_parts(value)
        if issubclass(kind, types.ModuleType):
            if not user_code.is_model_code(vars(value)):
                return versioned(value.__name__), ()
            self.modules[value] = {}
            return "module", ()
        if kind in (tuple, list, dict, set, frozenset, types.MappingProxyType):
            return self._container(value)
        if held := held_by_wrapper(value):
            return kind.__name__, held
        if issubclass(kind, Model):
            return "model", model_parts(value)
        if not self.quick:
            return object_parts(value)
        if issubclass(kind, tuple | list | dict):
            return "", [("class", kind), *self._container(value)[1]]
        if str(kind.__module__).startswith(_HOLD_NO_GENERATORS):
            return "", ()
        return "", [("class", kind), *attributes(value).items()]

    def _container(self, value: Any) -> Parts:
        text = type(value).__name__
        if self.quick and len(value) > _QUICK_ITEMS:
            return text, ()
        if isinstance(value, set | frozenset):
            value = sorted(value, key=lambda item: repr(value_key(item)))
        if not isinstance(value, Mapping):
            if ATOMS.issuperset(map(type, value)):
                return text if self.quick else f"{text} {value!r}", ()
            return text, enumerate(value)
        if ATOMS.issuperset(map(type, value)):
            return text, list(value.items())
        return f"{text} of pairs", enumerate(value.items())

    def _function(self, function: Any) -> Parts:
        code, namespace = function.__code__, function.__globals__
        parts = list(user_code.closure_of(function))
        if not user_code.is_model_code(namespace):
            # A library's decorator may hold the user's function.
            return (
                f"{versioned(namespace['__name__'])} {code.co_qualname}",
                parts,
            )
        names = user_code.names_in(code)
        self._words |= names.words
        self.namespaces[id(namespace)] = namespace
        variables: Iterable[str] = names.variables
        if not OWN_NAMESPACE.isdisjoint(variables):
            variables = sorted(name for name in namespace if name[:1] != "_")
        parts += [
            (name, namespace[name])
            for name in variables
            if name in namespace and not name.startswith("__")
        ]
        parts += [("defaults", function.__defaults__), *vars(function).items()]
        parts += (function.__kwdefaults__ or {}).items()
        parts += changes_to(names.words)
        if names.imports:
            modules = user_code.imported_by(function, load=not self.quick)
            parts += [("import", module) for module in modules]
        return "" if self.quick else user_code.code_text(code), parts


def code_of(model: Model) -> tuple[Any, ...]:
    """The classes, functions and modules that a model and its parameters are made of."""
    walk = Dependencies([model], quick=True, code=False)
    collections.deque(walk, maxlen=0)
    return tuple(walk.skipped)


def namespaces_of(model: Model) -> list[dict[str, Any]]:
    """The globals of the functions that a model is likely to call."""
    walk = Dependencies([model], quick=True)
    collections.deque(walk, maxlen=0)
    return list(walk.namespaces.values())
