"""A network as the source of a Python file that makes it again."""

from __future__ import annotations

import dataclasses
import math
import sys
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from desim.core.introspection.values import value_key
from desim.core.model import Model
from desim.inputs.adapters import is_scipy
from desim.models.queueing.parts import AnyOf, ShortestQueue
from desim.models.queueing.steps import Group, Parallel

WIDTH, INDENT = 88, "    "
_HOMES = "desim", "desim.models", "desim.inputs"  # where a user imports a class from
# The field whose items are a call's first arguments, and those that need no name.
_SPREAD = {
    ShortestQueue: "stations",
    AnyOf: "stations",
    Parallel: "branches",
    Group: "steps",
}
_UNNAMED = "station", "time", "size", "gap", "process", "steps", "values", "value"


class _Brackets(NamedTuple):
    """Items between brackets, each after its own prefix, such as ``name=``."""

    opening: str
    items: list[tuple[str, Any]]
    closing: str


def python_source(network: Model) -> str:
    """The text of a file that defines ``model``, equal to the network."""
    writer = _Writer()
    body = _lines("model = ", writer.tree(network, "the network"), "", "")
    modules = [f"import {name}" for name in sorted(writer.modules)]
    for home, names in sorted(writer.names.items()):
        listed = _Brackets("(", [("", name) for name in sorted(names)], ")")
        lines = _lines(f"from {home} import ", listed, "", "")
        modules += lines if len(lines) > 1 else [lines[0].replace("(", "").rstrip(")")]
    return "\n".join([*modules, "", *body, ""])


class _Writer:
    """Turns values into text and brackets, and notes what must be imported."""

    def __init__(self) -> None:
        self.modules: set[str] = set()
        self.names: dict[str, set[str]] = {}

    def tree(self, value: Any, where: str) -> str | _Brackets:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if type(value) is float and math.isinf(value):
            self.modules.add("math")
            return "math.inf" if value > 0 else "-math.inf"
        if type(value) is str and not {'"', "'"} & {*value}:
            return f'"{repr(value)[1:-1]}"'
        if value is None or type(value) in (str, int, float, bool):
            return repr(value)
        if isinstance(value, Mapping):
            items = [
                (f"{self._key(key, where)}: ", self.tree(item, f"{where}.{key}"))
                for key, item in value.items()
            ]
            return _Brackets("{", items, "}")
        if isinstance(value, tuple | list):
            return _Brackets("[", [("", self.tree(item, where)) for item in value], "]")
        name, given, keywords = self._call(value, where)
        items = [("", self.tree(item, where)) for item in given]
        for key, item in keywords.items():
            inner = key if isinstance(value, Model) else f"{where}.{key}"
            items.append((f"{key}=", self.tree(item, inner)))
        return _Brackets(f"{name}(", items, ")")

    def _key(self, key: Any, where: str) -> str:
        if isinstance(key, tuple):
            return f"({''.join(self._key(item, where) + ', ' for item in key)[:-1]})"
        return _flat(self.tree(key, where))

    def _call(self, value: Any, where: str) -> tuple[str, list[Any], dict[str, Any]]:
        """The name and the arguments that make a value."""
        if is_scipy(value) and hasattr(value, "kwds"):
            name = value.dist.name
            family = getattr(sys.modules["scipy.stats"], name, None)
            if type(family) is type(value.dist):
                self.names.setdefault("scipy", set()).add("stats")
                return f"stats.{name}", [*value.args], value.kwds
        home = _home(type(value))
        if home is None or not dataclasses.is_dataclass(value):
            shown = getattr(value, "__name__", None) or f"{value!r:.60}"
            raise ValueError(
                f"{where} is {shown}, which cannot be written as source; replace() it "
                "with one of desim's or SciPy's distributions, or with shares"
            )
        self.names.setdefault(home, set()).add(type(value).__name__)
        fields = [field for field in dataclasses.fields(value) if field.init]
        keywords = {
            field.name: getattr(value, field.name)
            for field in sorted(fields, key=lambda field: field.kw_only is True)
            if not _has_default(value, field)
        }
        given = list(keywords.pop(_SPREAD.get(type(value), ""), ()))
        if (
            not isinstance(value, Model)
            and (first := next(iter(keywords), "")) in _UNNAMED
        ):
            given.append(keywords.pop(first))
            if first == "station" and "service" in keywords:
                given.append(keywords.pop("service"))
        return type(value).__name__, given, keywords


def _home(kind: type) -> str | None:
    """The module to import one of desim's classes from."""
    if not kind.__module__.startswith("desim."):
        return None
    public = (
        h for h in _HOMES if kind.__name__ in getattr(sys.modules.get(h), "__all__", ())
    )
    return next(public, kind.__module__)


def _has_default(value: Any, field: dataclasses.Field[Any]) -> bool:
    default = field.default
    if field.default_factory is not dataclasses.MISSING:
        default = field.default_factory()
    elif default is dataclasses.MISSING:  # it has an __init__ of its own
        default = (getattr(type(value).__init__, "__kwdefaults__", None) or {}).get(
            field.name, default
        )
    return value_key(getattr(value, field.name)) == value_key(default)


def _flat(tree: str | _Brackets) -> str:
    if isinstance(tree, str):
        return tree
    inside = ", ".join(prefix + _flat(item) for prefix, item in tree.items)
    return f"{tree.opening}{inside}{tree.closing}"


def _lines(prefix: str, tree: str | _Brackets, suffix: str, indent: str) -> list[str]:
    """One line if that fits; else an item a line, or for numbers a paragraph."""
    whole = f"{indent}{prefix}{_flat(tree)}{suffix}"
    if isinstance(tree, str) or len(whole) <= WIDTH:
        return [whole]
    inner = indent + INDENT
    if tree.opening == "[" and all(
        item[0] in [*"0123456789"] for _, item in tree.items
    ):
        text = " ".join(f"{item}," for _, item in tree.items)
        body = textwrap.wrap(
            text,
            WIDTH,
            initial_indent=inner,
            subsequent_indent=inner,
            break_on_hyphens=False,
        )
    else:
        body = [
            line for own, item in tree.items for line in _lines(own, item, ",", inner)
        ]
    return [f"{indent}{prefix}{tree.opening}", *body, f"{indent}{tree.closing}{suffix}"]
