"""What each kind of object consists of, for the walk in ``dependencies``."""

from __future__ import annotations

import copyreg
import dataclasses
import functools
import hashlib
import io
import re
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from desim.core.introspection import user_code
from desim.core.model import Model
from desim.running.versions import changes_to, versioned

_BOOKKEEPING = frozenset(
    {"_abc_impl", "_fields", "_key", "_value2member_map_", "_member_map_"}
)

# Text that describes an object, and its parts by name.
Parts = tuple[str, Iterable[tuple[Any, Any]]]


def class_parts(kind: type) -> Parts:
    """A class, by its bases and members, or by its name if it is a library's."""
    if not user_code.is_model_code(user_code.home(kind)):
        name = kind.__qualname__
        return f"{versioned(kind.__module__)} {name}", changes_to([name])
    members = [
        (name, member)
        for name, member in vars(kind).items()
        if name not in (*_BOOKKEEPING, user_code.ANNOTATIONS)
        and (not name.startswith("__") or callable(member) or held_by_wrapper(member))
    ]
    return f"class {kind.__name__}", [("bases", kind.__bases__), *sorted(members)]


def held_by_wrapper(value: Any) -> list[tuple[str, Any]]:
    """What a method, a property, a partial or a cached or compiled function calls."""
    kind = type(value)
    names: tuple[str, ...] = ()
    if kind is types.MethodType:
        names = "__func__", "__self__"
    elif kind is types.BuiltinMethodType:
        names = "__name__", "__self__"
    elif issubclass(kind, property):
        names = "fget", "fset"
    elif issubclass(kind, functools.partial | functools.partialmethod):
        names = "func", "args", "keywords"
    elif issubclass(kind, functools.cached_property | functools.singledispatchmethod):
        names = ("func",)
    elif kind in (staticmethod, classmethod) or (
        str(kind.__module__).startswith(("functools", "numba."))
        and hasattr(value, "__wrapped__")
    ):
        names = ("__wrapped__",)
    return [(name, getattr(value, name)) for name in names]


def attributes(value: Any) -> dict[str, Any]:
    """An object's own attributes, without those that it only caches."""
    try:
        own = object.__getattribute__(value, "__dict__")
    except AttributeError:
        return {}
    return {
        name: item
        for name, item in own.items()
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def model_parts(model: Model) -> list[tuple[str, Any]]:
    """A model, by its class and its parameters."""
    kind = type(model)
    if kind._value is Model._value and user_code.is_model_code(user_code.home(kind)):
        return [("class", kind), *attributes(model).items()]
    return [("class", kind), ("value", model._value())]


def object_parts(value: Any) -> Parts:
    """Any other object, by all that it holds."""
    kind, module = type(value), str(type(value).__module__)
    if kind is np.ndarray or isinstance(value, np.generic):
        text = f"{value.dtype} {value.shape}"
        if value.dtype.hasobject:
            return text, [("items", value.tolist())]
        return f"{text} {hashlib.blake2b(value.tobytes()).hexdigest()}", ()
    state: Any
    if module.startswith("torch") and hasattr(kind, "detach"):
        state = value.detach().cpu().numpy()
    elif module.startswith("pandas") and hasattr(kind, "axes"):
        columns = [column for _, column in value.items()] if value.ndim > 1 else None
        labels = [axis.to_numpy() for axis in value.axes]
        state = labels, str(value.dtypes), columns or value.to_numpy()
    elif module.startswith(user_code.OURS) and callable(getattr(kind, "_value", None)):
        state = value._value()
    elif module.startswith(user_code.OURS) and dataclasses.is_dataclass(value):
        state = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif issubclass(kind, io.IOBase):
        state = None
    else:
        state = _pickled_state(value)
    own = attributes(value) if user_code.is_model_code(user_code.home(kind)) else {}
    return "object", [("class", kind), ("state", state), *own.items()]


def _pickled_state(value: Any) -> Any:
    try:
        reduce = copyreg.dispatch_table.get(type(value))
        parts: Any = reduce(value) if reduce else value.__reduce_ex__(4)
    except Exception:  # a lock, a connection or a running generator
        return re.sub("0x[0-9a-fA-F]+", "", repr(value))
    if isinstance(parts, str):
        return parts
    has_dict = len(parts) > 2 and parts[2] is getattr(value, "__dict__", ())
    state = attributes(value) if has_dict else parts[2:3]
    return parts[:2], state, [list(items or ()) for items in parts[3:5]]
