"""Dotted names, such as ``"stations.triage.servers"``, that reach nested fields."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from desim.core.errors import unknown_name


def merge_arguments(
    mapping: Mapping[str, Any] | None, keywords: Mapping[str, Any]
) -> dict[str, Any]:
    """Join a positional mapping with the keywords that are shorthand for it."""
    if mapping is None:
        return dict(keywords)
    if not isinstance(mapping, Mapping):
        raise TypeError(f"expected a mapping of names to values, not {mapping!r}")
    if twice := sorted(mapping.keys() & keywords.keys()):
        raise TypeError(f"{twice[0]!r} is given twice: in the mapping and as a keyword")
    return {**mapping, **keywords}


def changed_members(
    members: Mapping[Any, Any], changes: Mapping[str, Any], prefix: str = ""
) -> dict[Any, Any]:
    """The new value of each member that ``changes`` reaches.

    >>> changed_members({"a": {"b": 1, "c": 2}, "d": 3}, {"a.b": 9})
    {'a': {'b': 9, 'c': 2}}
    """
    keys = {str(key): key for key in members}
    new: dict[Any, Any] = {}
    deeper: dict[str, dict[str, Any]] = {}
    for name, value in changes.items():
        if name in keys:
            new[keys[name]] = value
            continue
        head = _head(name, keys, prefix)
        deeper.setdefault(head, {})[name[len(head) + 1 :]] = value
    for head, inner in deeper.items():
        key = keys[head]
        new[key] = _changed(new.get(key, members[key]), inner, f"{prefix}{head}.")
    return new


def value_at(value: Any, name: str) -> Any:
    """What a dotted name reaches.

    >>> value_at({"a": {"b.c": [7, 8]}}, "a.b.c.1")
    8
    """
    prefix = ""
    while True:
        members = {
            str(key): item for key, item in members_of(value, unset=True).items()
        }
        if name in members:
            return members[name]
        head = _head(name, members, prefix)
        value, name, prefix = members[head], name[len(head) + 1 :], f"{prefix}{head}."


def members_of(value: Any, *, unset: bool = False) -> Mapping[Any, Any]:
    """What a dotted name can reach one level below ``value``.

    Unless ``unset``, a field marked optional is left out while it has its default.
    """
    if isinstance(value, Mapping):
        return value
    if _is_model(value):
        return dict(value.params)
    if hasattr(value, "_asdict"):
        return dict(value._asdict())
    if isinstance(value, list | tuple | np.ndarray):
        return dict(enumerate(value))
    if dataclasses.is_dataclass(value):
        fields = (
            (f, getattr(value, f.name)) for f in dataclasses.fields(value) if f.init
        )
        return {
            f.name: item
            for f, item in fields
            if unset or not (f.metadata.get("optional") and is_default(item, f.default))
        }
    if isinstance(value, type):
        return {}
    return {k: v for k, v in getattr(value, "__dict__", {}).items() if k[0] != "_"}


def is_default(value: Any, default: Any) -> bool:
    """Whether a field has its default, which is None, a number or text."""
    return value is default or (
        isinstance(value, int | float | str) and value == default
    )


def _head(name: str, keys: Collection[str], prefix: str) -> str:
    """The key that a name begins with. A key may hold dots, so the longest wins."""
    heads = [key for key in keys if str(name).startswith(f"{key}.")]
    if not heads:
        raise unknown_name("parameter", f"{prefix}{name}", [prefix + k for k in keys])
    return max(heads, key=len)


def _is_model(value: Any) -> bool:
    return hasattr(type(value), "params") and hasattr(value, "as_graph")


def _changed(value: Any, changes: Mapping[str, Any], prefix: str) -> Any:
    if _is_model(value):
        return value.replace(changes)
    members = members_of(value, unset=True)
    new = changed_members(members, changes, prefix)
    if isinstance(value, Mapping):
        return {**value, **new}
    if hasattr(value, "_replace"):
        return value._replace(**new)
    if isinstance(value, list | tuple | np.ndarray):
        items = list({**members, **new}.values())
        return np.array(items) if isinstance(value, np.ndarray) else type(value)(items)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.replace(value, **new)
    other = copy.copy(value)
    for name, item in new.items():
        setattr(other, name, item)
    return other
