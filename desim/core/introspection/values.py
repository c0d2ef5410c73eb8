"""Parameters as values: copied, frozen, and compared by what they hold."""

from __future__ import annotations

import copy
import copyreg
import dataclasses
import enum
import hashlib
import random
import types
from collections.abc import Hashable, Mapping
from typing import Any, NoReturn

import numpy as np

from desim.core.introspection.iterators import register_iterators
from desim.core.introspection.user_code import function_content

register_iterators()

MAX_NESTING = 100

# What the functions of `random` and `numpy.random` draw from.
PYTHON_GLOBAL = random.random.__self__  # type: ignore[attr-defined]
NUMPY_GLOBAL = np.random.random.__self__  # type: ignore[attr-defined]
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)

_ATOMS = frozenset({int, float, bool, str, bytes, complex, range, type(None)})
_BY_IDENTITY = (
    type,
    types.FunctionType,
    types.BuiltinFunctionType,
    types.ModuleType,
    enum.Enum,
    np.ufunc,
)


class FrozenDict(dict[Any, Any]):
    """A dict that cannot change after it is made."""

    __slots__ = ()

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise TypeError("this mapping is frozen; make a changed copy with replace()")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(value_key(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def freeze(value: Any, _depth: int = 0) -> Any:
    """Copy ``value`` so that neither its owner nor its reader can change it.

    Lists become tuples, dicts frozen dicts, and arrays read-only.

    >>> freeze({"means": [2, 3]})
    {'means': (2, 3)}
    """
    if type(value) in _ATOMS:
        return value
    if _depth > MAX_NESTING:
        raise ValueError(f"a parameter is nested more than {MAX_NESTING} levels deep")
    if isinstance(value, list | tuple):
        items = [v if type(v) in _ATOMS else freeze(v, _depth + 1) for v in value]
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    if isinstance(value, dict | types.MappingProxyType):
        return FrozenDict({k: freeze(v, _depth + 1) for k, v in value.items()})
    if isinstance(value, set):
        return frozenset(value)
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.flags.writeable = False
        return array
    return value if _is_frozen_dataclass(value) else private_copy(value)


def private_copy(value: Any) -> Any:
    """Deep-copy ``value``, unless its identity matters or it cannot be copied."""
    if type(value) in _ATOMS or type(value) is object or _is_scipy_frozen(value):
        return value
    try:  # `random.expovariate` must go on drawing from the global generator
        return copy.deepcopy(value, {id(g): g for g in (PYTHON_GLOBAL, NUMPY_GLOBAL)})
    except (TypeError, copy.Error):  # an open file, a lock, a module
        return value


def value_key(value: Any) -> Hashable:
    """A hashable key that is equal for equal values, of any type.

    A function equals only itself. The key's ``repr`` is the same in every process, and
    gives a function by its name alone.
    """
    return _key(value, (), None)


def fingerprint(value: Any) -> int:
    """A 64-bit digest of a value that is the same in every process.

    A function counts with its code and all that it captures, so its digest changes
    with the minor version of Python.

    >>> fingerprint(lambda x: x + 1) == fingerprint(lambda x: x + 2)
    False
    """
    functions = _Functions()
    key = _key(value, (), functions)
    # The list grows as it is read, and holds each function once however often it is named.
    contents = [_key(content, (), functions) for _, content in functions.found]
    return _digest((key, contents) if contents else key)


def name_fingerprint(value: Any) -> int:
    """As ``fingerprint``, but a function counts by its name alone.

    Seeds derive from it, so an edit to a function keeps its random numbers.
    """
    return _digest(value_key(value))


class _Functions:
    """Numbers the functions that a value holds, and keeps what each consists of."""

    def __init__(self) -> None:
        self.found: list[tuple[Any, list[Any]]] = []
        self._numbers: dict[int, int] = {}

    def number(self, value: Any) -> int | None:
        """None if the value is no function."""
        if id(value) not in self._numbers and (content := function_content(value)):
            self._numbers[id(value)] = len(self.found)
            self.found.append((value, content))
        return self._numbers.get(id(value))


def _digest(key: Any) -> int:
    text = repr(key).encode(errors="backslashreplace")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little")


def _key(
    value: Any, parents: tuple[int, ...], functions: _Functions | None
) -> Hashable:
    kind = type(value)
    if kind is float:
        return (
            int(value) if value.is_integer() else value if value == value else ("nan",)
        )
    if kind in _ATOMS:
        return int(value) if kind is bool else value
    if functions is not None and (number := functions.number(value)) is not None:
        return "function", number
    if isinstance(value, _BY_IDENTITY) or kind is object:
        return _Identity(value)
    if kind in GENERATORS:  # each run seeds it, so its state is of no account
        return _Identity(kind), value in (PYTHON_GLOBAL, NUMPY_GLOBAL)
    if id(value) in parents or len(parents) > MAX_NESTING:
        return ("cycle",)
    parents = (*parents, id(value))
    if isinstance(value, np.ndarray | np.generic):
        return _key(value.tolist(), parents, functions)
    if isinstance(value, list | tuple):
        return tuple([_key(item, parents, functions) for item in value])
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        keys = (_key(item, parents, functions) for item in items)
        return ("unordered", *sorted(keys, key=repr))
    state = _state(value)
    if state is None:
        return _Identity(value)
    return _Identity(kind), _key(state, parents, functions)


def _state(value: Any) -> Any:
    """What an object holds, or None if it will not say."""
    if callable(getattr(type(value), "_value", None)):
        return value._value()
    if dataclasses.is_dataclass(value):
        return [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare]
    if _is_scipy_frozen(value):
        data = [getattr(value.dist, name, None) for name in ("xk", "pk", "_histogram")]
        return value.dist.name, value.args, value.kwds, data
    if type(value).__module__.startswith("pandas") and hasattr(value, "to_numpy"):
        return [list(axis) for axis in getattr(value, "axes", [])], value.to_numpy()
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:
        return None
    if isinstance(parts, str):
        return None
    return [*parts[1:3], *(list(items or ()) for items in parts[3:5])]


def _is_frozen_dataclass(value: Any) -> bool:
    options = getattr(type(value), "__dataclass_params__", None)
    return bool(options and options.frozen)


def _is_scipy_frozen(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats") and hasattr(value, "kwds")


class _Identity:
    """Equal only for the same object, but printed by name and not by address."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target

    def __hash__(self) -> int:
        return id(self.target)

    def __repr__(self) -> str:
        if isinstance(self.target, enum.Enum):
            return f"{type(self.target).__name__}.{self.target.name}"
        return str(getattr(self.target, "__name__", type(self.target).__name__))
