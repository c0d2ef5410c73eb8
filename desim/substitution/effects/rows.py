"""A row, such as a tuple or a dict of results, as a form and the plain values in it.

A form says how to build the row again. It is a nested tuple that JSON can hold.
"""

from __future__ import annotations

import functools
import importlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import simpy

from desim.substitution.effects.paths import FEW, Path, follow, plain_step
from desim.substitution.recording.attributes import ABSENT, members
from desim.substitution.recording.itinerary import is_plain

Form = tuple[Any, ...]

MAX_DEPTH = 3
PLAIN: Form = ("plain",)

_KINDS: dict[str, Any] = {"tuple": tuple, "list": list}
_MISSING = {"NAType": "NA", "NaTType": "NaT"}  # of pandas


class NoForm(Exception):
    """A value cannot be built again."""


def describe(row: Any, paths: Mapping[int, Path]) -> tuple[Form, list[Any]]:
    """A row's form, and at least one value. ``paths`` has the objects that it may name.

    >>> describe({"id": 7, "times": (1.5, 2.0)}, {})[1]
    [7, 1.5, 2.0]
    """
    values: list[Any] = []
    form = _form(row, paths, values, 0)
    if len(values) > FEW:
        raise NoForm
    return form, values or [True]


def _form(row: Any, paths: Mapping[int, Path], values: list[Any], depth: int) -> Form:
    def forms(items: Any) -> tuple[Form, ...]:
        return tuple(_form(item, paths, values, depth + 1) for item in items)

    if is_plain(row):
        values.append(row)
        return PLAIN
    if row is ABSENT:
        return ("deleted",)
    if (name := type(row).__name__) in _MISSING:
        return "missing", name
    if isinstance(row, simpy.Event):
        raise NoForm
    if id(row) in paths and not (type(row) in (tuple, list, dict) and not row):
        return "at", tuple(map(plain_step, paths[id(row)]))
    kind = type(row)
    if depth < MAX_DEPTH and kind in (tuple, list) and len(row) <= FEW:
        return kind.__name__, forms(row)
    has_fields = kind in (dict, types.SimpleNamespace) or id(kind) in paths
    if depth < MAX_DEPTH and has_fields:
        fields = members(row)
        if len(fields) <= FEW and all(isinstance(key, str) for key in fields):
            maker = _form(kind, paths, [], 0) if id(kind) in paths else kind.__name__
            return "fields", maker, tuple(fields), forms(fields.values())
    if not depth:
        raise NoForm
    return ("unknown",)  # such as a date. It is None in the new row.


@functools.lru_cache(maxsize=1024)
def size(form: Form) -> int:
    """How many plain values a form takes."""
    if form[0] in ("tuple", "list", "fields"):
        return sum(map(size, form[-1]))
    return int(form == PLAIN)


def build(form: Form, values: Iterator[Any], arguments: dict[Any, Any]) -> Any:
    """The row with these values, for the entity that has these arguments."""
    if form == PLAIN:
        return next(values)
    if form[0] == "missing":
        return getattr(importlib.import_module("pandas"), _MISSING[form[1]])
    if form[0] == "at":
        found = follow(form[1], arguments)
        return None if found is ABSENT else found
    if form[0] in ("unknown", "deleted"):
        return None if form[0] == "unknown" else ABSENT
    items = [build(each, values, arguments) for each in form[-1]]
    if form[0] in _KINDS:
        return _KINDS[form[0]](items)
    fields = dict(zip(form[2], items, strict=True))
    if form[1] == "dict":
        return fields
    kind = None if form[1] == "SimpleNamespace" else build(form[1], values, arguments)
    if kind is None:
        return types.SimpleNamespace(**fields)
    if issubclass(kind, tuple):
        return tuple.__new__(kind, items)
    row = kind.__new__(kind)  # its constructor may draw numbers, or count
    for name, value in fields.items():
        object.__setattr__(row, name, value)
    return row
