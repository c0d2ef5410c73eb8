"""A design as JSON data, and the same design rebuilt with today's code.

A file holds no code, so the classes and functions come from models that are at hand.
A description is a plain value, or a dict that says what kind of thing to build.
"""

from __future__ import annotations

import enum
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.dotted import changed_members, members_of
from desim.core.introspection.values import name_fingerprint
from desim.core.model import Model
from surrogate.encoding.parameters import MAX_DEPTH, MAX_ITEMS, flatten

_PLAIN = (int, float, bool, str, type(None))
_CONTAINERS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


def describe(value: Any, depth: int = 0) -> Any:
    """A model, or one of its parameters, as JSON data."""
    if isinstance(value, np.generic):
        value = value.item()
    if type(value) in _PLAIN:
        return value
    if depth > MAX_DEPTH or _is_large(value):
        return {"key": _key(value)}
    if isinstance(value, np.ndarray):
        return {"array": describe(value.tolist(), depth + 1)}
    if type(value) in _CONTAINERS.values():
        return {type(value).__name__: [describe(item, depth + 1) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": describe([*value.items()], depth)}
    members = {str(k): describe(v, depth + 1) for k, v in _members(value).items()}
    return {"key": _key(value), "class": type(value).__name__, "members": members}


class Rebuilder:
    """Builds described designs out of some models' objects."""

    def __init__(self, models: Sequence[Model]) -> None:
        self._model = models[0]
        found = [each for model in models for each in objects_in(model)]
        self._by_key = {_key(each): each for each in found}
        self._by_class = {type(each).__name__: each for each in found}

    def model(self, description: Mapping[str, Any]) -> Model | None:
        """The design, or None if these models lack something that it is made of."""
        try:
            model = self._changed(self._model, description["members"])
        except Exception:  # a part is missing, or the user's classes refuse the values
            return None
        return model if _key(model) == description["key"] else None

    def _value(self, description: Any) -> Any:
        if not isinstance(description, dict):
            return description
        if description.get("key") in self._by_key:
            return self._by_key[description["key"]]
        if "key" in description:
            example = self._by_class[description["class"]]
            return self._changed(example, description["members"])
        ((kind, contents),) = description.items()
        if kind in _CONTAINERS:
            return _CONTAINERS[kind](map(self._value, contents))
        items = self._value(contents)
        return np.array(items) if kind == "array" else dict(items)

    def _changed(self, example: Any, members: Mapping[str, Any]) -> Any:
        """A copy of an object, with the members that a description gives."""
        own = {str(k): v for k, v in _members(example).items()}
        changes = {
            f"example.{name}": self._value(description)
            for name, description in members.items()
            if describe(own[name]) != description
        }
        if not changes:
            return example
        return changed_members({"example": example}, changes)["example"]


def objects_in(value: Any, depth: int = 0) -> Iterator[Any]:
    """What a model's parameters hold, at any depth, that JSON data cannot."""
    if type(value) in _PLAIN or isinstance(value, np.generic):
        return
    if depth > MAX_DEPTH or _is_large(value):
        yield value
        return
    inside: Any
    if isinstance(value, enum.Enum):
        yield from type(value)
        return
    if isinstance(value, Mapping):
        inside = itertools.chain(value, value.values())
    elif isinstance(value, np.ndarray) or type(value) in _CONTAINERS.values():
        inside = value.flat if isinstance(value, np.ndarray) else value
    else:
        yield from [value] if depth else ()
        inside = _members(value).values()
    for item in inside:
        yield from objects_in(item, depth + 1)


def _is_large(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.size > MAX_ITEMS
    return (
        isinstance(value, Mapping | tuple | list | set | frozenset)
        and len(value) > MAX_ITEMS
    )


def _members(value: Any) -> Mapping[Any, Any]:
    """Functions, classes and members of enums are taken whole."""
    return (
        {}
        if hasattr(value, "__name__") or isinstance(value, enum.Enum)
        else members_of(value)
    )


def _key(value: Any) -> str:
    """A digest of a value's features: equal for all that a surrogate sees as equal."""
    value = value.params if isinstance(value, Model) else value
    return f"{name_fingerprint(sorted(flatten({'': value}).items())):x}"
