"""The numbers and categories that an entity carries: reading and setting them."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import gc
import types
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import simpy
from simpy.resources.base import BaseResource

from desim.core.garbage import cached_by_class
from desim.core.model import Model
from desim.substitution.recording.itinerary import (
    category,
    is_number,
    is_plain,
    station_of,
)

ITEM = "item"  # the one argument of a part between two stores
RESULT = "<return>"  # the owner of a returned value, as if it were an attribute
FEATURE = "<feature>"  # how the names of what features= gives begin
ENVIRONMENT = "<environment>"  # a trait: a script may run several scenarios in turn
MAX_MEMBERS = 500  # a larger object is a record of the run, not an entity
MAX_ITEMS = 50  # a longer list is data, not settings
MAX_FIELDS = 8  # of one step in such a list

ABSENT: Any = type("Absent", (), {"__repr__": lambda self: "ABSENT"})()
OPAQUE = "<opaque>"  # written in place of a value that cannot be made again
_LISTS = (list, tuple, collections.deque)
_MACHINERY = (BaseResource, simpy.Event, types.ModuleType, types.FunctionType)
_CLOSED = (*_MACHINERY, simpy.Environment, Model, type)


def ordinal(env: Any, met: dict[Any, str]) -> str:
    """The ``ENVIRONMENT`` of an entity. ``met`` keeps those of one replication."""
    return met.get(env) or met.setdefault(env, f"run {len(met) + 1}")


def own_dict(owner: Any) -> Any:
    """An object's ``__dict__``, or None."""
    try:
        return owner.__dict__
    except Exception:  # a placeholder's __getattr__ may raise anything
        return None


def members(owner: Any) -> Mapping[Any, Any]:
    """An object's attributes, or a dict's items. No property of the user's is run."""
    if type(owner) is types.CellType:
        held = gc.get_referents(owner)
        return {"cell_contents": held[0]} if held else {}
    if isinstance(owner, dict):
        return owner
    if _is_row(type(owner)):
        return dict(owner.items()) if len(owner) <= MAX_ITEMS else {}
    if (found := own_dict(owner)) is not None:
        return found
    if isinstance(owner, tuple):
        names = getattr(owner, "_fields", range(len(owner)))
        return dict(zip(names, owner, strict=True))
    filled = {}
    for kind in type(owner).__mro__:
        for name, member in vars(kind).items():
            if type(member) is types.MemberDescriptorType:
                with contextlib.suppress(AttributeError):  # the slot is empty
                    filled[name] = member.__get__(owner)
    return filled


def assign(owner: Any, key: Any, value: Any) -> None:
    """Set an attribute or an item, or delete it if the value is ``ABSENT``."""
    target = owner if isinstance(owner, dict) else own_dict(owner)
    if isinstance(owner, list | collections.deque | np.ndarray):
        owner[key] = value
    elif isinstance(target, dict):
        if value is ABSENT:
            target.pop(key, None)
        else:
            target[key] = value
    elif value is ABSENT:
        delattr(owner, key)
    else:
        setattr(owner, key, value)


def owners_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments that have attributes of the user's own."""
    return {n: v for n, v in arguments.items() if not is_plain(v) and _owns(type(v))}


@cached_by_class
def _owns(kind: type) -> bool:
    if _is_row(kind):
        return True
    library = kind.__module__.partition(".")[0] in ("desim", "numpy", "pandas")
    return not (library or issubclass(kind, (*_MACHINERY, simpy.Environment, Model)))


def _is_row(kind: type) -> bool:
    """Whether a class is pandas' Series, as which ``iterrows`` gives an entity."""
    return kind.__name__ == "Series" and kind.__module__.startswith("pandas")


def values_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Each argument by its name, and each of its attributes as ``name.key``."""
    values = dict(arguments)
    for name, owner in owners_of(arguments).items():
        if len(found := members(owner)) <= MAX_MEMBERS:
            values |= {f"{name}.{key}": value for key, value in found.items()}
    return values


def traits_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Each plain argument by its name, and each plain attribute as ``name.key``.

    A station counts as a category, since one function may serve several. A short list
    of numbers gives one trait for each position, as ``name.0``; one of steps, such as
    ``(machine, time)``, gives their fractional numbers, as ``name.0.1``.
    """
    traits = {}
    for name, value in values_of(arguments).items():
        if is_plain(value) or station_of(value):
            traits[name] = category(value)
        elif (items := _items(value)) and all(map(is_number, items)):
            traits |= {f"{name}.{i}": category(item) for i, item in enumerate(items)}
        elif items and _is_step(items[0]):
            traits |= {
                f"{name}.{i}.{key}": float(part)
                for i, item in enumerate(items)
                for key, part in parts_of(item).items()
                if isinstance(part, float)
            }
    return traits


def _is_step(value: Any) -> bool:
    is_record = isinstance(value, tuple | list | dict) or dataclasses.is_dataclass(
        value
    )
    return is_record and len(parts_of(value)) <= MAX_FIELDS


def _items(value: Any) -> Sequence[Any]:
    """The items of a short list, tuple or array; none of anything else."""
    if type(value) is np.ndarray and value.ndim == 1 and len(value) <= MAX_ITEMS:
        return list(value)
    return value if type(value) in _LISTS and len(value) <= MAX_ITEMS else ()


def trait(arguments: Mapping[str, Any], name: str) -> Any:
    """One of the traits, as it is now, or None if the entity lacks it."""
    if name in arguments:
        return arguments[name]
    owner, _, key = name.partition(".")
    found = members(arguments.get(owner))
    if key in found:
        return found[key]
    if key.isdigit() and int(key) in found:
        return found[int(key)]
    value = arguments.get(owner)
    for step in key.split("."):
        value = parts_of(value).get(step)
    return value if is_plain(value) else None


def parts_of(value: Any) -> dict[str, Any]:
    """What an object, a short list or a function is made of, its class or code too."""
    found: dict[Any, Any] = {}
    if isinstance(value, types.FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        found = {"<code>": _digest(value.__code__), "<defaults>": value.__defaults__}
        # Operators, and from Python 3.14 small numbers, show only in the instructions.
        found["<instructions>"] = f"{zlib.crc32(value.__code__.co_code):x}"
        for name, cell in cells:
            with contextlib.suppress(ValueError):  # it is not assigned yet
                found[name] = cell.cell_contents
    elif isinstance(value, types.MethodType):
        found = {"<name>": getattr(value, "__name__", ""), "<self>": value.__self__}
    elif isinstance(value, functools.partial):
        found = {"func": value.func, "args": value.args, "keywords": value.keywords}
    elif type(value) in (*_LISTS, np.ndarray):
        found = dict(enumerate(_items(value)))
    elif not (is_plain(value) or isinstance(value, _CLOSED)):
        own = members(value)
        found = {"<class>": type(value).__qualname__}
        found |= own if len(own) <= MAX_MEMBERS else {}
    keys = (key for key in found if isinstance(key, str | int) and "." not in str(key))
    return {str(key): found[key] for key in keys}


@functools.lru_cache(maxsize=256)
def _digest(code: types.CodeType) -> str:
    """The names and constants in a function, wherever in its file it stands."""
    constants = [each for each in code.co_consts if is_plain(each)]
    text = repr((code.co_names, code.co_freevars, constants))
    return f"{code.co_name} {zlib.crc32(text.encode()):x}"


def feature_traits(value: Any) -> dict[str, Any]:
    """What a ``features`` function gave, as traits."""
    if isinstance(value, Mapping):
        named = dict(value)
    else:
        named = dict(enumerate(value if isinstance(value, tuple | list) else [value]))
    if not all(map(is_plain, named.values())):
        raise TypeError(
            f"features gave {value!r:.60}; return a number, text, or a tuple of them"
        )
    return {f"{FEATURE}{key}": category(item) for key, item in named.items()}
