"""The functions and constants of the user's that a model can reach, with their digests.

A repeated run cannot show an edit to a branch that it does not take. These digests do.
They leave out what the model cannot reach, such as the plots of the script around it,
and they are the same in any process, folder and version of Python.
"""

from __future__ import annotations

import argparse
import ast
import dataclasses
import enum
import numbers
import os
import sys
import types
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.introspection import user_code
from desim.core.introspection.source import (
    code_digest,
    function_tree,
    parsed,
    syntax_digest,
    text_digest,
)
from desim.core.model import Model, innermost
from desim.running.dependencies import Dependencies
from desim.running.object_parts import attributes, class_parts, held_by_wrapper
from desim.running.used_files import file_digest

Digests = set[tuple[str, str]]  # names, which need not be unique, and digests

_MAX_DEPTH = 6
_ATOMS: frozenset[type] = frozenset({int, float, bool, str, bytes, type(None)})
_COMPARED_WHOLE: tuple[type, ...] = (
    *_ATOMS,
    np.number,
    os.PathLike,
    enum.Enum,
    type,
    types.ModuleType,
    types.FunctionType,
)
_NAMESPACES = (types.SimpleNamespace, argparse.Namespace)
_FIELD_TABLES = ("__pydantic_fields__", "__attrs_attrs__", "__dataclass_fields__")
_CHANGING_METHODS = frozenset(
    {"add", "append", "appendleft", "clear", "discard", "extend", "insert"}
    | {"pop", "popleft", "put", "remove", "setdefault", "sort", "update"}
)
# Compiled libraries open these without telling Python.
_UNREPORTED_FORMATS = (".h5", ".hdf5", ".hdf", ".nc", ".duckdb", ".gpkg", ".shp")


class Definitions:
    """What some models, classes or functions are defined by, as it is now.

    Attributes:
        defaults: The digests of the defaults that dataclasses, pydantic and attrs hold.
        files: The paths of the files that a run may use with no event to show it:
            modules that it imports by a computed name and that are loaded already,
            and data that a compiled library opens.
    """

    def __init__(self, roots: Sequence[Any]) -> None:
        self.defaults: Digests = set()
        self._scripts: Digests = set()
        self._places: list[tuple[str, Mapping[str, Any], str]] = []
        self._functions: list[Any] = []
        self._texts: set[str] = set()
        walk = Dependencies(roots)
        for _, value, _ in walk:
            self._note(value)
        for module, members in walk.modules.items():
            self._places += [(name, vars(module), name) for name in members]
        state = {name for each in self._functions for name in changed_by(each)}
        self._places = [p for p in self._places if p[2] not in state]
        self._bound = [space.get(key) for _, space, key in self._places]
        self._held = [_snapshot(value, 0) for value in self._bound]
        unreported = [p for p in self.named_files() if p.endswith(_UNREPORTED_FORMATS)]
        self.files = [*unreported, *self._modules_by_name()]

    def named_files(self) -> list[str]:
        """The paths of the existing files that a text in the code or its constants names."""
        named = (text for text in self._texts if "." in text)
        return [os.path.abspath(text) for text in named if os.path.isfile(text)]

    def digests(self) -> Digests:
        """The digest of each function and constant, but not of what runs change."""
        named = [(name, space.get(key)) for name, space, key in self._places]
        named += [(f.__qualname__, f) for f in self._functions if f.__name__[0] != "<"]
        found = {(name, value_digest(value)) for name, value in named}
        files = {(os.path.basename(p), file_digest(p) or "") for p in self.files}
        return found | files | self.defaults | self._scripts

    def changed_names(self) -> set[str]:
        """The names that were set or changed since, as by a notebook's cell. It is quick."""
        before = zip(self._places, self._bound, self._held, strict=True)
        return {
            name
            for (name, space, key), value, held in before
            if space.get(key) is not value or _snapshot(value, 0) != held
        }

    def _note(self, value: Any) -> None:
        kind = type(value)
        if kind is types.FunctionType and user_code.is_model_code(value.__globals__):
            names, space = user_code.names_in(value.__code__), value.__globals__
            if _is_generated(value):
                return
            self._functions.append(value)
            used = [n for n in names.variables if n in space and not n.startswith("__")]
            self._places += [(name, space, name) for name in used]
            self._texts |= names.words
        elif issubclass(kind, type) and user_code.is_model_code(user_code.home(value)):
            self._note_class(value)
        elif issubclass(kind, Model) and value is innermost(value):
            self._scripts.update(_script_digest(value))
            self._texts.update(_script_texts(value))
        elif issubclass(kind, str | os.PathLike):
            self._texts.add(str(value))
        elif kind in (list, tuple):
            self._texts.update(item for item in value if type(item) is str)

    def _note_class(self, kind: type) -> None:
        # A model's fields are its parameters, and a new default is only another design.
        is_model = issubclass(kind, Model)
        skipped = {"bases", *(vars(kind).get("_fields", ()) if is_model else ())}
        for name, _ in class_parts(kind)[1]:
            if name not in skipped and not name.startswith("__"):
                self._places.append((f"{kind.__name__}.{name}", vars(kind), name))
        for table in () if is_model else _FIELD_TABLES:
            fields = vars(kind).get(table, ())
            if not isinstance(fields, Mapping):
                fields = {field.name: field for field in fields}
            for name, field in fields.items():
                factory = getattr(field.default, "factory", None)
                default = field.default, getattr(field, "default_factory", factory)
                self.defaults.add((f"{kind.__name__}.{name}", value_digest(default)))

    def _modules_by_name(self) -> list[str]:
        words = self._texts
        if words.isdisjoint({"import_module", "__import__"}) and not (
            {"sys", "modules"} <= words
        ):
            return []
        spaces = (getattr(each, "__dict__", {}) for each in list(sys.modules.values()))
        return [
            os.path.abspath(space["__file__"])
            for space in spaces
            if space.get("__file__")
            and space.get("__name__") not in ("__main__", "__mp_main__")
            and user_code.is_users(space)
        ]


def edited(
    before: Iterable[tuple[str, str]], now: Iterable[tuple[str, str]]
) -> str | None:
    """The first name that is there both times, with another digest now.

    One that is there only once proves nothing: designs differ in what they use.
    """
    recorded = set(before)
    names = {name for name, _ in recorded}
    return min((f[0] for f in now if f[0] in names and f not in recorded), default=None)


def _is_generated(function: Any) -> bool:
    """Whether a library wrote a method, as ``dataclass`` writes ``__init__``."""
    return function.__name__.startswith("__") and not function_tree(function.__code__)


def _script_digest(model: Model) -> Iterator[tuple[str, str]]:
    """That of a wrapped script, without the lines that set its parameters."""
    source = vars(model).get("_source")
    if isinstance(source, str) and (tree := parsed(source)):
        parameters = model.params
        kept = [
            line
            for line in tree.body
            if not isinstance(line, ast.Assign)
            or getattr(line.targets[0], "id", None) not in parameters
        ]
        yield "the script", syntax_digest(kept)


def _script_texts(model: Model) -> Iterator[str]:
    source = vars(model).get("_source")
    tree = parsed(source) if isinstance(source, str) else None
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


def changed_by(function: Any) -> Iterator[str]:
    """The names of the counters, logs and caches that a function writes to."""
    tree = function_tree(function.__code__)
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Global):
            yield from node.names
        elif isinstance(node, ast.Attribute | ast.Subscript) and (
            not isinstance(node.ctx, ast.Load)
            or getattr(node, "attr", None) in _CHANGING_METHODS
        ):
            while isinstance(node, ast.Attribute | ast.Subscript):
                yield getattr(node, "attr", "")
                node = node.value
            yield getattr(node, "id", "")


def value_digest(value: Any) -> str:
    """A digest of some data, which is the same in any process and version of Python."""
    return text_digest(ascii(_content(value, 0)))[:16]


def _content(value: Any, depth: int) -> Any:
    """A value as plain data. A library's object, such as a logger, is only its type."""
    kind = type(value)
    if issubclass(kind, numbers.Real):
        return f"{value + 0:.12g}" if abs(value) < 1e300 else str(value)
    if issubclass(kind, str | os.PathLike):  # a project may be moved
        return os.path.basename(value) if os.path.isabs(value) else str(value)
    if kind is types.FunctionType and user_code.is_model_code(value.__globals__):
        return code_digest(value.__code__)
    if issubclass(kind, enum.Enum):
        return value.name, _content(value.value, depth + 1)
    if issubclass(kind, type | types.ModuleType | types.FunctionType):
        return value.__name__
    if depth > _MAX_DEPTH:
        return None
    if kind.__module__.startswith("pandas") and hasattr(kind, "to_numpy"):
        return _content(value.to_numpy(), depth)
    if issubclass(kind, np.ndarray):
        if value.dtype.kind not in "biuf":
            return _content(value.ravel().tolist(), depth)
        return value.shape, text_digest(value.astype("<f8").tobytes().hex())
    if issubclass(kind, set | frozenset):
        return sorted(ascii(_content(item, depth + 1)) for item in value)
    if (inside := _inside(value)) is None:
        return kind.__name__
    return [_content(item, depth + 1) for item in inside]


def _snapshot(value: Any, depth: int) -> Any:
    """What a value holds now: quicker than a digest, but only for this process."""
    kind = type(value)
    if issubclass(kind, _COMPARED_WHOLE):
        return value
    if issubclass(kind, np.ndarray) and not value.dtype.hasobject:
        return value.shape, zlib.crc32(value.tobytes())
    inside: Any
    if kind.__module__.startswith("pandas") and hasattr(kind, "axes"):
        inside = [c for _, c in value.items()] if value.ndim > 1 else [value.to_numpy()]
    elif issubclass(kind, np.ndarray):
        inside = value.flat
    else:
        inside = value if issubclass(kind, set | frozenset) else _inside(value)
    if inside is None or depth > _MAX_DEPTH:
        return kind
    items = list(inside)
    if _ATOMS.issuperset(map(type, items)):
        return items
    return [_snapshot(item, depth + 1) for item in items]


def _inside(value: Any) -> Iterable[Any] | None:
    """The items of a container, or the attributes of an object that holds settings."""
    kind = type(value)
    if issubclass(kind, list | tuple | range):
        return [str(value)] if kind is range else value
    if issubclass(kind, dict | types.MappingProxyType):
        return value.items()
    if kind.__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
        return value.dist.name, value.args, value.kwds
    if dataclasses.is_dataclass(value):
        # A later release may add a field, so one that has its default is left out.
        own = ((f, getattr(value, f.name, None)) for f in dataclasses.fields(value))
        ours = kind.__module__.startswith(user_code.OURS)
        return kind, [(f.name, v) for f, v in own if not (ours and v is f.default)]
    if user_code.is_users_class(kind) or issubclass(kind, _NAMESPACES):
        return kind, attributes(value)
    return held_by_wrapper(value) or None
