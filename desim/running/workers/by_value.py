"""Pickling functions, classes and enums by what they hold, and not by their names.

Each is made empty and filled afterwards, so they may refer to one another. No code of
the user's runs while a class is rebuilt: what its metaclass, its ``__init_subclass__``
or its enum's ``__init__`` did is already in the members that are copied.

A ``reduce_`` function returns the six items that ``pickle`` documents for ``__reduce__``.
"""

from __future__ import annotations

import abc
import inspect
import sys
import types
from collections.abc import Mapping
from typing import Any

from desim.core.introspection import user_code

Reduced = tuple[Any, ...]

_FUNCTION_MEMBERS = (
    *("__name__", "__qualname__", "__module__", "__doc__"),
    *("__defaults__", "__kwdefaults__", "__dict__"),
)
_NEEDED_AT_CREATION = ("__module__", "__slots__", "__orig_bases__")
_MADE_AT_CREATION = ("_abc_impl", user_code.ANNOTATIONS, "__annotations_cache__")
_SLOTS = (types.MemberDescriptorType, types.GetSetDescriptorType)


class Call:
    """Unpickles as the result of a call, which is made once however often it is used."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> Reduced:
        return self.call


def reduce_function(
    function: Any, namespace: Call, variables: Mapping[str, Any], cells: dict[int, Call]
) -> Reduced:
    """A function whose globals are ``namespace``, to which it adds ``variables``.

    ``cells`` has the closure cells so far, by id: functions that share one still will.
    """
    closure = tuple(
        cells.setdefault(id(cell), Call(_empty_cell))
        for cell in function.__closure__ or ()
    )
    members = {name: getattr(function, name) for name in _FUNCTION_MEMBERS}
    members["__annotations__"] = _annotations(function)
    captured = dict(user_code.closure_of(function))
    used = [*variables.values(), *captured.values()]
    state = members, variables, captured, _submodules(function, used)
    arguments = function.__code__, namespace, closure
    return _empty_function, arguments, state, None, None, _fill_function


def reduce_class(kind: type) -> Reduced:
    """A class, or an enum."""
    first = {k: vars(kind)[k] for k in _NEEDED_AT_CREATION if k in vars(kind)}
    first["__qualname__"] = kind.__qualname__
    members = {
        name: member
        for name, member in vars(kind).items()
        if name not in _MADE_AT_CREATION
        and not (isinstance(member, _SLOTS) and member.__objclass__ is kind)
    }
    members["__annotations__"] = _annotations(kind)
    registered = []
    if isinstance(kind, abc.ABCMeta):
        registered = [each() for each in abc._get_dump(kind)[0]]  # type: ignore[attr-defined]
    arguments = type(kind), kind.__name__, kind.__bases__, first
    return _empty_class, arguments, (members, registered), None, None, _fill_class


def reduce_enum_member(member: Any) -> Reduced:
    """A member of an enum that is pickled by ``reduce_class``."""
    base: Any = next(b for b in type(member).__mro__ if _is_made_natively(b))
    if base is object:
        content = ()
    elif hasattr(base, "__getnewargs__"):
        content = base.__getnewargs__(member)
    else:
        content = base.__reduce__(member)[1]
    return base.__new__, (type(member), *content), vars(member), None, None, fill


def fill(target: Any, members: Mapping[str, Any]) -> None:
    """Set an object's attributes, whatever its ``__setattr__`` says."""
    vars(target).update(members)


def _annotations(owner: Any) -> dict[str, Any]:
    try:
        return dict(inspect.get_annotations(owner))
    except NameError:  # from Python 3.14 they may name what is never defined
        return {}


def _submodules(function: Any, used: list[Any]) -> list[types.ModuleType]:
    """Those like ``xml.etree``, which an import of their package does not load."""
    words = user_code.names_in(function.__code__).words
    found = [value for value in used if isinstance(value, types.ModuleType)]
    for module in found:  # which grows
        if not user_code.is_users(vars(module)):
            inner = (sys.modules.get(f"{module.__name__}.{word}") for word in words)
            found += [each for each in inner if each and each not in found]
    return found


def _is_made_natively(kind: type) -> bool:
    new = vars(kind).get("__new__")
    return isinstance(new, types.BuiltinFunctionType) and new.__self__ is kind


def _empty_cell() -> types.CellType:
    return types.CellType()


def _empty_function(code: Any, namespace: dict[str, Any], closure: Any) -> Any:
    namespace.setdefault("__builtins__", __builtins__)
    return types.FunctionType(code, namespace, closure=closure)


def _fill_function(function: Any, state: Any) -> None:
    members, variables, captured, _ = state
    for name, member in members.items():
        setattr(function, name, member)
    function.__globals__.update(variables)
    cells = function.__closure__ or ()
    for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
        if name in captured:
            cell.cell_contents = captured[name]


def _empty_class(
    meta: type, name: str, bases: tuple[type, ...], members: dict[str, Any]
) -> Any:
    maker: Any = next(
        m for m in meta.__mro__ if m is abc.ABCMeta or _is_made_natively(m)
    )
    hooks = {
        base: vars(base)["__init_subclass__"]
        for direct in bases
        for base in direct.__mro__
        if "__init_subclass__" in vars(base) and user_code.is_users_class(base)
    }
    for base in hooks:
        type.__delattr__(base, "__init_subclass__")
    try:
        return maker.__new__(meta, name, bases, members)
    finally:
        for base, hook in hooks.items():
            type.__setattr__(base, "__init_subclass__", hook)


def _fill_class(kind: Any, state: Any) -> None:
    members, registered = state
    for name, member in members.items():
        type.__setattr__(kind, name, member)
    for subclass in registered:
        kind.register(subclass)
