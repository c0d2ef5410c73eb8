"""A model's parameters as one flat row of numbers."""

from __future__ import annotations

import collections
import dis
import enum
import functools
import math
import numbers
import re
import types
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.dotted import members_of
from desim.core.graph import Graph
from desim.core.introspection.source import code_digest
from desim.core.introspection.user_code import closure_of, is_model_code
from desim.core.introspection.values import name_fingerprint
from desim.core.model import Model, innermost
from desim.running.definitions import changed_by, value_digest
from desim.tracing.observe import warm_up_of

MAX_DEPTH = 8
MAX_ITEMS = 2_000
HAS = " has "  # joins the name of a list or a set to one of its items
CODE = " with the code "  # joins a function to the digest of its code and data

Row = dict[str, float]


class Design(Model):
    """Parameters without their model, which a fixed-structure surrogate can answer for."""

    values: Mapping[str, Any]

    @property
    def params(self) -> dict[str, Any]:
        """The parameters, by name."""
        return dict(self.values)

    def as_graph(self) -> Graph:
        """One node, since there is no code to trace."""
        return Graph(["model"])


def flatten(values: Mapping[str, Any], prefix: str = "") -> Row:
    """Numbers under dotted names. A category is a 1 under ``"name=value"``.

    >>> flatten({"staff": [2, 3], "rule": "fifo"})
    {'staff.0': 2.0, 'staff.1': 3.0, 'rule=fifo': 1.0}
    """
    row: Row = {}
    for name, value in values.items():
        if type(value) is int or (type(value) is float and math.isfinite(value)):
            row[prefix + name] = value
        else:
            _add(row, prefix + name, value, 0)
    return row


def flat_params(models: Sequence[Model], labels: Collection[str] = ()) -> list[Row]:
    """Flatten many models, without redoing what stays the same from one to the next.

    In the list parameters named in ``labels``, numbers are the names of items.
    """
    rows = []
    last: dict[str, tuple[Any, Row]] = {}
    for model in models:
        row: Row = {}
        for name, value in model.params.items():
            if name not in last or not _same(value, last[name][0]):
                is_labelled = name in labels and _is_list_of_labels(value)
                seen = [str(item) for item in value] if is_labelled else value
                last[name] = value, flatten({name: seen})
            row |= last[name][1]
        rows.append(row)
    return rows


def labelled_lists(models: Sequence[Model]) -> list[str]:
    """The parameters that are subsets or orderings of labels, such as sites 0 to 7."""
    every, found = [model.params for model in models], []
    for name in every[0]:
        lists: list[Any] = [params.get(name) for params in every]
        if not all(_is_list_of_labels(v) and len(set(v)) == len(v) for v in lists):
            continue
        uses = collections.Counter(item for items in lists for item in items)
        sizes = set(map(len, lists))
        is_choice = len(sizes) > 1 or sizes == {len(uses)}
        if is_choice and len(set(map(tuple, lists))) > 2 and min(uses.values()) > 2:
            found.append(name)
    return found


def family_of(model: Model) -> str:
    """The name of a model's class or of what it wraps, and any observed warm-up."""
    warm_up = warm_up_of(model)
    model = innermost(model)
    name = type(model).__name__
    if type(model).__repr__ is not Model.__repr__:
        name = re.split(r"[(,)]", repr(model).removeprefix("wrap("))[0].strip("'")
    return f"{name} observed after a warm-up of {warm_up:g}" if warm_up else name


def _same(a: Any, b: Any) -> bool:
    try:
        return a is b or (type(a) is type(b) and (a == b) is True)
    except ValueError:  # arrays inside
        return False


def _add(row: Row, name: str, value: Any, depth: int) -> None:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float | int | numbers.Real) and math.isfinite(value):
        row[name] = float(value)
    elif value is None or isinstance(value, str | float | enum.Enum):
        row[f"{name}={value}"] = 1.0
    elif hasattr(value, "__name__"):
        row[f"{name}={value.__name__}"] = 1.0
        if _is_users_function(value):
            row[f"{name}={value.__name__}{CODE}{_code_digest(value)}"] = 1.0
        for key, member in _captured(value).items() if depth <= MAX_DEPTH else ():
            if _is_immutable(member):
                _add(row, f"{name}.{key}", member, depth + 1)
    elif isinstance(value, set | frozenset):
        row.update({f"{name}{HAS}{item}": 1.0 for item in value})
    elif _is_list_of_names(value):  # a subset or an ordering
        row.update({f"{name}{HAS}{item}": place for place, item in enumerate(value, 1)})
    else:
        members = _members(value)
        is_plain = isinstance(value, Mapping | list | tuple)
        if not is_plain:
            row[f"{name}={type(value).__name__}"] = 1.0
        if depth > MAX_DEPTH or len(members) > MAX_ITEMS or not (members or is_plain):
            row[f"{name}=#{name_fingerprint(value):x}"] = 1.0
            return
        for key, member in members.items():
            if type(member) is float and math.isfinite(member):
                row[f"{name}.{key}"] = member
            else:
                _add(row, f"{name}.{key}", member, depth + 1)


def _captured(function: Any) -> dict[str, Any]:
    """What tells a function from others of its name, such as ``lambda: draw(mean)``."""
    if isinstance(function, types.MethodType):
        return dict(_members(function.__self__))
    if not isinstance(function, types.FunctionType):
        return {}
    code = function.__code__
    held = dict(function.__kwdefaults__ or {})
    arguments = reversed(code.co_varnames[: code.co_argcount])
    held |= zip(arguments, reversed(function.__defaults__ or ()), strict=False)
    held |= closure_of(function)
    if function.__name__ == "<lambda>":
        held |= {"calls": " ".join(code.co_names), "literals": _literals(code)}
    return held


def _code_digest(function: Any) -> str:
    """A digest of a function's code and captured data, but for what is a feature itself."""
    code = function.__code__
    digest = code_digest(code, _literals(code) if code.co_name == "<lambda>" else ())
    captured = _captured(function)
    data = [d for k, d in _data_digests(function, 0) if not _is_immutable(captured[k])]
    return (value_digest([digest, *data]) if data else digest)[:8]


def _data_digests(function: Any, depth: int) -> Iterator[tuple[str, str]]:
    """Those of what a function has captured, but not of the logs that it writes to."""
    written = set(changed_by(function))
    for key, item in _captured(function).items():
        if key not in written:
            follow = _is_users_function(item) and item is not function and depth < 3
            inner = list(_data_digests(item, depth + 1)) if follow else []
            yield key, value_digest(item) + value_digest(inner)


def _is_users_function(value: Any) -> bool:
    return is_model_code(getattr(value, "__globals__", {"__name__": "builtins"}))


def _literals(code: types.CodeType) -> tuple[Any, ...]:
    """The numbers and text in some code. From Python 3.14, ``co_consts`` lacks some."""
    loads = ("LOAD_CONST", "LOAD_SMALL_INT", "RETURN_CONST")
    values = (
        each.argval for each in dis.get_instructions(code) if each.opname in loads
    )
    plain = {repr(v): v for v in values if isinstance(v, int | float | str)}
    return tuple(plain.values())


def _is_immutable(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_immutable, value))
    options = getattr(type(value), "__dataclass_params__", None)
    plain = value is None or isinstance(value, numbers.Real | str | enum.Enum)
    return plain or bool(options and options.frozen)


def _is_list_of_labels(value: Any) -> bool:
    return isinstance(value, list | tuple) and all(map(_is_label, value))


def _is_label(item: Any) -> bool:
    if isinstance(item, tuple):  # such as a link between two sites
        return all(isinstance(part, str) or _is_label(part) for part in item)
    return type(item) is int or isinstance(item, np.integer | enum.Enum)


def _is_list_of_names(value: Any) -> bool:
    return (
        isinstance(value, list | tuple)
        and all(isinstance(item, str) for item in value)
        and len(set(value)) == len(value)
    )


def _members(value: Any) -> Mapping[Any, Any]:
    if isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        return dict(enumerate(value))
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # frozen, from scipy
        return {"family": value.dist.name, "args": value.args, **value.kwds}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, **value.keywords}
    if hasattr(value, "to_numpy"):
        return dict(enumerate(value.to_numpy().ravel()))
    return members_of(value)
