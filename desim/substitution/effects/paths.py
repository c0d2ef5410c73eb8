"""Paths from a part's variables to the objects that it changes.

A path is a tuple of steps. The first names an argument, the function's scope, or the
servers between two stores. Each other step is an attribute, a key or an index. So a path
that was recorded in one run finds the like object in another.
"""

from __future__ import annotations

import collections
import enum
import itertools
import types
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from desim.substitution.recording.attributes import ABSENT, assign, members, trait
from desim.substitution.recording.itinerary import category, is_plain

Path = tuple[Any, ...]

# First steps, besides the names of arguments.
SCOPE = "<scope>"  # a function with the part's globals and closure
SERVERS = "<servers>"  # the variables of each server between two stores
SENDER = "<sender>"  # the entity's process
LAST_ROW = "<row>"  # the latest row that the entity has appended
TAKEN = "<taken>"  # the latest item that it has got from a store
ADMISSION = "<admission>"  # the event that ends a put into a bounded first store

# Steps that differ from entity to entity.
TRAIT = "<trait>"  # (TRAIT, name): the key that equals this trait
NEW = "<new>"  # (NEW, n): the n-th key that the entity has added to anything

# What is done to the object at the end of a path, if not to set an attribute or a key.
APPEND, REMOVE = "<append>", "<remove>"
CELL = "<cell>"  # (CELL, column), where the path ends with a DataFrame and a row
SIGNAL = "<signal>"  # (SIGNAL, how); see ``signals``
FIELD = "<field>"  # (FIELD, key, n, form, i): value i of the n-th row; see ``rows``

REPEATABLE = (APPEND, REMOVE, SIGNAL)  # these do not overwrite each other

SEQUENCES = (list, tuple, collections.deque, np.ndarray)
FEW = 48  # a longer list or dict is a record, and its items are not searched

_LINKS = {"__bases__", "__class__", "__func__", "__globals__", "__self__"}
_LINKS |= {"args", "cell_contents", "fget", "fset", "func", "keywords"}


class ItemKey(NamedTuple):
    """A key or an index as it was in one passage. It may stand for a trait."""

    value: Any


def step_into(parent: Any, step: Any) -> Any:
    """What one step leads to, or ``ABSENT``. No code of the user's is run."""
    if isinstance(parent, dict):
        return dict.get(parent, step, ABSENT)
    if isinstance(parent, SEQUENCES) and not isinstance(step, str):
        is_index = isinstance(step, int | np.integer) and 0 <= step < len(parent)
        return parent[step] if is_index else ABSENT
    if step == "__closure__" and isinstance(parent, types.FunctionType):
        names = parent.__code__.co_freevars
        return dict(zip(names, parent.__closure__ or (), strict=True))
    found = members(parent).get(step, ABSENT)
    if found is ABSENT and step in _LINKS:
        return getattr(parent, step, ABSENT)
    return found


def key_for(step: Any, parent: Any, arguments: dict[Any, Any]) -> Any:
    """The key that a step stands for, for the entity that has these arguments."""
    if type(step) is tuple and step[0] == TRAIT:
        return trait(arguments, step[1])
    if type(step) is tuple and step[0] == NEW:
        if (step, id(parent)) not in arguments:
            key, taken = (
                len(parent),
                parent if isinstance(parent, dict) else parent.index,
            )
            while key in taken:
                key += 1
            arguments[step, id(parent)] = key
        return arguments[step, id(parent)]
    if isinstance(parent, dict) and type(step) is str and step not in parent:
        kind, dot, name = step.partition(".")
        if dot:  # it may stand for a member of an enum; see ``category``
            like = (type(key) for key in itertools.islice(parent, FEW))
            known = [each for each in like if issubclass(each, enum.Enum)]
            for each in known or reversed(enums()):
                if each.__name__ == kind and name in each.__members__:
                    return each[name]
    return step


def enums() -> list[type[enum.Enum]]:
    """All the enums that exist, each after the older ones that have the same base."""
    kinds = [enum.Enum]
    for kind in kinds:
        kinds += type.__subclasses__(kind)
    return kinds


def follow(
    path: Path, arguments: dict[Any, Any], make: Callable[[], Any] | None = None
) -> Any:
    """The object at the end of a path, or ``ABSENT``.

    With ``make``, the part may be the first to need it, and the dicts on the way.
    """
    found = arguments.get(path[0], ABSENT)
    for depth, step in enumerate(path[1:], 2):
        if found is ABSENT or is_plain(found):
            return ABSENT
        parent, key = found, key_for(step, found, arguments)
        found = step_into(parent, key)
        if found is ABSENT and hasattr(type(parent), "__missing__"):
            found = parent[key]
        if make and (found is ABSENT or is_plain(found)):
            if isinstance(parent, SEQUENCES) or path[depth - 2] == "__closure__":
                return ABSENT
            found = make() if depth == len(path) else {}
            assign(parent, key, found)
    return found


def as_path(owner: str | Path) -> Path:
    """The path of a slot's owner, which is only a name if it is an argument."""
    return (owner,) if isinstance(owner, str) else owner


def target_of(key: Any) -> Any:
    """What a key acts on: the same for all the fields of a row."""
    return key[1] if type(key) is tuple and key[0] == FIELD else key


def kind_of(key: Any) -> str | None:
    """``APPEND``, ``REMOVE``, ``CELL`` or ``SIGNAL``; None if a key only sets something."""
    key = target_of(key)
    kind = key[0] if type(key) is tuple else key
    return kind if kind in (APPEND, REMOVE, CELL, SIGNAL) else None


def matches(pattern: Path, path: Path, keys: Mapping[Any, Any]) -> bool:
    """Whether a pattern begins with one entity's path. ``keys`` has its traits."""
    return len(path) <= len(pattern) and all(
        wanted == plain_step(step)
        or (
            type(step) is ItemKey
            and type(wanted) is tuple
            and (wanted[0] == NEW or is_same_key(keys.get(wanted, ABSENT), step.value))
        )
        for wanted, step in zip(pattern, path, strict=False)
    )


def plain_step(step: Any) -> Any:
    """A step as it can be stored."""
    return category(step.value) if type(step) is ItemKey else step


def is_same_key(one: Any, other: Any) -> bool:
    """Whether two values find the same item."""
    return one is other or (is_plain(one) and is_plain(other) and bool(one == other))


def path_text(path: Path) -> str:
    """A path much as the user writes it.

    >>> path_text((SCOPE, "__globals__", "waits", (TRAIT, "job.kind"), APPEND))
    'waits[job.kind]'
    """
    text = ""
    steps = path[2:] if path[0] == SERVERS else path
    for before, step in zip((None, *steps), steps, strict=False):
        if step in ("__globals__", "__closure__"):
            text = ""
        elif type(step) is tuple and step[0] in (TRAIT, NEW, CELL):
            text += f"[{'...' if step[0] == NEW else step[1]}]"
        elif type(step) is ItemKey or (isinstance(step, int) and before != "__bases__"):
            text += f"[{plain_step(step)!r}]"
        elif isinstance(step, str) and step not in _LINKS and step[:1] != "<":
            text += f".{step}"
    return text.lstrip(".") or "what it was given"
