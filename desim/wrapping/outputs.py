"""The numbers in a function's result or a script's variables, as named outputs."""

from __future__ import annotations

import collections
import contextlib
import enum
import numbers
import sys
import types
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import simpy

from desim.core.outputs import as_outputs
from desim.core.types import Array
from desim.tracing.naming import attributes, may_hold_resources

MAX_DEPTH, MAX_OUTPUTS = 4, 2000
MAX_KEYS = 100  # a dict with more is a log, and its values are taken as a list
MAX_CALLS = 10  # more calls of one function are replications, and are given as a list
MAX_LABELS = 12  # rows of a table whose cells are named too, as in `describe()`
MAX_LISTS = 10  # in a dict with numbers as keys, such as the waits of each priority

_SEQUENCES = (list, tuple, collections.deque)
_SIMPY_LISTS = {"queue", "users", "items", "put_queue", "get_queue"}


def result_outputs(result: Any) -> Any:
    """The outputs in what a function returned, or the result itself if it has none.

    >>> result_outputs((3, {"title": "base case", "lost": 2}))
    {'value.0': 3.0, 'value.1.lost': 2.0}
    >>> result_outputs([{"who": "a", "wait": 1}, {"who": "b", "wait": 4}])
    {'wait': array([1., 4.])}
    """
    return _outputs_in(result) or result


def _outputs_in(result: Any) -> dict[str, Any]:
    with contextlib.suppress(TypeError, ValueError):
        return as_outputs(result)
    if type(result) is tuple:
        result = {"value": dict(enumerate(result))}
    if not isinstance(result, Mapping):
        found = numbers_in({"value": result})
        return {name.removeprefix("value."): item for name, item in found.items()}
    found = {}
    for key, item in result.items():
        if isinstance(item, Mapping):
            found |= {f"{key}.{k}": v for k, v in _outputs_in(item).items()}
        else:
            found |= numbers_in({str(key): item})
    return found


def numbers_in(
    variables: Mapping[str, Any], own_modules: Collection[str] = ()
) -> dict[str, Any]:
    """The numbers and lists of numbers that variables hold, by dotted names.

    A list of records gives a list for each field. Modules and classes are entered only
    if they belong to ``own_modules``.
    """
    found: dict[str, Any] = {}
    queue = collections.deque((name, value, 0) for name, value in variables.items())
    seen: dict[int, Any] = {}
    while queue and len(found) < MAX_OUTPUTS:
        name, value, depth = queue.popleft()
        if (number := _number(value)) is not None:
            found[name] = number
        elif (path := _path(value)) is not None:
            found[name] = path
        elif depth < MAX_DEPTH and (depth == 0 or id(value) not in seen):
            seen[id(value)] = value
            for key, member in _members(value, own_modules):
                dot = "" if key[:1] in ("", "[") else "."
                queue.append((f"{name}{dot}{key}", member, depth + 1))
    return found


def _number(value: Any) -> float | None:
    kind = type(value)
    if issubclass(kind, numbers.Real | np.bool_) and not issubclass(kind, enum.Enum):
        with contextlib.suppress(OverflowError):
            return float(value)
    return None


def _path(value: Any) -> Array | None:
    """A list of numbers as an array. A None in it is left out."""
    if issubclass(type(value), _SEQUENCES) and not hasattr(value, "_fields"):
        items = [item for item in value if item is not None]
        kinds = set(map(type, items))
        if not all(issubclass(k, numbers.Real | np.bool_ | np.ndarray) for k in kinds):
            return None
        if np.ndarray in kinds:  # as scipy's rvs(size=1) gives
            if any(np.size(item) != 1 for item in items):
                return None
            items = [np.ravel(item)[0] for item in items]
        value = np.array(items)
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        is_column = value.ndim > 0 and value.size == len(value)
        return value.astype(float).ravel() if is_column else None
    return None


def _members(value: Any, own_modules: Collection[str]) -> Iterator[tuple[str, Any]]:
    """What a value holds. An empty name stands for the value itself, in another form."""
    kind = type(value)
    if issubclass(kind, types.ModuleType | type):
        home = value.__name__ if kind is types.ModuleType else value.__module__
        if home in own_modules:
            yield from ((k, v) for k, v in vars(value).items() if k[0] != "_")
    elif kind.__name__ == "DataFrame" and hasattr(value, "iloc"):
        is_summary = len(value) <= MAX_LABELS and value.index.inferred_type == "string"
        for name, column in value.infer_objects().items():
            cells = column.to_numpy()
            if cells.dtype == object and all(type(cell) is list for cell in cells):
                cells = [value for cell in cells for value in cell]
            yield str(name), cells
            if is_summary:
                yield from ((f"{name}.{row}", cell) for row, cell in column.items())
    elif kind.__name__ == "Series" and hasattr(value, "iloc"):
        is_labelled = len(value) and value.index.inferred_type == "string"
        yield "", value.to_dict() if is_labelled else value.to_numpy()
    elif issubclass(kind, dict):
        fields = _fields(value)
        if len(fields) == len(value) <= MAX_KEYS:
            yield from fields.items()
        elif not any(isinstance(item, list) for item in value.values()):
            yield "", list(value.values())
        elif len(value) <= MAX_LISTS:
            yield from ((f"[{key}]", item) for key, item in value.items())
    elif issubclass(kind, list | collections.deque):
        yield from _columns(value).items()
    else:
        yield from _fields(value).items()


def _columns(records: Sequence[Any]) -> dict[str, list[float]]:
    if len({len(record) for record in records if isinstance(record, list)}) > 1:
        return {}  # lists of unequal lengths are not the rows of a table
    columns = collections.defaultdict(list)
    for record in records:
        for name, item in _fields(record).items():
            if (number := item if type(item) is float else _number(item)) is not None:
                columns[name].append(number)
    return columns


def _fields(record: Any) -> dict[str, Any]:
    """The public fields of a dict, a tuple or an object."""
    kind = type(record)
    if issubclass(kind, dict):
        named = ((k, v) for k, v in record.items() if isinstance(k, str | enum.Enum))
        return {
            k.name if isinstance(k, enum.Enum) else k: v for k, v in named if k != ""
        }
    if issubclass(kind, tuple | list):
        names = getattr(record, "_fields", None) or map(str, range(MAX_KEYS))
        return dict(zip(names, record, strict=False))
    is_simpy = issubclass(kind, simpy.resources.base.BaseResource | simpy.Environment)
    is_standard = kind.__module__.partition(".")[0] in sys.stdlib_module_names
    is_record = kind is types.SimpleNamespace or hasattr(kind, "__dataclass_fields__")
    if not (is_simpy or is_record or (may_hold_resources(record) and not is_standard)):
        return {}
    fields = {name: item for name, item in attributes(record) if name[0] != "_"}
    if is_simpy:
        fields = {k: v for k, v in fields.items() if k not in _SIMPY_LISTS}
    if issubclass(kind, simpy.Container):
        fields["level"] = record.level
    return fields
