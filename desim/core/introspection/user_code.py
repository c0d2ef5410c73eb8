"""Telling the user's code from installed code, and the names that a function uses."""

from __future__ import annotations

import contextlib
import dis
import functools
import importlib
import importlib.util
import os
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

OURS = ("desim", "surrogate")
ANNOTATIONS = "__annotate_func__"  # from Python 3.14, what computes those of a class

_STANDARD_LIBRARY = os.path.dirname(os.__file__) + os.sep
_HEAP_TYPE = 1 << 9


class Names(NamedTuple):
    """What a function and the functions inside it mention."""

    variables: tuple[str, ...]  # global ones, in order
    words: frozenset[str]  # those, attributes, and strings that could be either
    imports: tuple[tuple[str, tuple[str, ...]], ...]  # module, names taken from it


def is_users(namespace: Mapping[str, Any]) -> bool:
    """Whether a module's namespace is the user's own, and not an installed one."""
    name, file = namespace.get("__name__"), namespace.get("__file__")
    if name == "__main__":
        return True
    if file is None and "__path__" in namespace:
        file = next(iter(namespace["__path__"]), "") + "/__init__.py"
    return _is_users(str(name), file and str(file))


@functools.lru_cache(maxsize=4096)
def _is_users(name: str, file: str | None) -> bool:
    package = name.partition(".")[0]
    if package in (*OURS, "simpy"):
        return False
    if file is None:
        return package not in sys.stdlib_module_names and (
            package == name or package not in sys.modules
        )
    return not (is_installed(file) or file.endswith((".so", ".pyd")))


def is_installed(file: str) -> bool:
    """Whether a file is part of Python or of an installed package."""
    in_package = "site-packages" in file or "dist-packages" in file
    return in_package or file.startswith(_STANDARD_LIBRARY)


def is_users_class(kind: type) -> bool:
    """Whether a class is defined in the user's own code."""
    return kind.__module__ != "builtins" and is_users(home(kind))


def is_model_code(namespace: Mapping[str, Any]) -> bool:
    """Whether a namespace is the user's, or an installed one that is built on SimPy."""
    return is_users(namespace) or _is_installed_model(str(namespace.get("__name__")))


@functools.lru_cache(maxsize=4096)
def _is_installed_model(name: str) -> bool:
    if name.partition(".")[0] in (*OURS, "simpy") or name not in sys.modules:
        return False
    for value in list(vars(sys.modules[name]).values()):
        kind = type(value)
        if kind is types.ModuleType and value.__name__ in ("simpy", "desim"):
            return True
        if issubclass(kind, type) and str(value.__module__).startswith(
            ("simpy.", "desim.")
        ):
            return True
    return False


def home(kind: type) -> Mapping[str, Any]:
    """The namespace that a class was defined in; an empty one if it is gone."""
    if not kind.__flags__ & _HEAP_TYPE:
        return {"__name__": "builtins"}
    module = sys.modules.get(kind.__module__)
    if module is None:
        return {}
    # type(), exec() and make_dataclass() credit their classes to these modules.
    made = kind.__module__ in ("abc", "builtins", "types")
    return {} if made and not hasattr(module, kind.__name__) else vars(module)


@functools.lru_cache(maxsize=4096)
def names_in(code: types.CodeType) -> Names:
    """The names that a code object mentions, at any depth."""
    steps = [s for s in dis.get_instructions(code) if s.opname != "EXTENDED_ARG"]
    loads = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    variables = [step.argval for step in steps if step.opname in loads]
    imports = [
        ("." * steps[i - 2].argval + step.argval, steps[i - 1].argval or ())
        for i, step in enumerate(steps)
        if step.opname == "IMPORT_NAME"
    ]
    words = {*code.co_names, *(c for c in code.co_consts if isinstance(c, str))}
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = names_in(constant)
            variables += inner.variables
            words |= inner.words
            imports += inner.imports
    return Names(tuple(dict.fromkeys(variables)), frozenset(words), tuple(imports))


def closure_of(function: Any) -> Iterator[tuple[str, Any]]:
    """The names and values that a function has captured."""
    cells = function.__closure__ or ()
    for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue


def code_text(code: Any) -> str:
    """What a code object does, without its file or its line numbers."""
    if isinstance(code, frozenset):
        return str(sorted(map(repr, code)))
    if not isinstance(code, types.CodeType):
        return repr(code)
    signature = code.co_argcount, code.co_posonlyargcount, code.co_kwonlyargcount
    names = code.co_name, code.co_names, code.co_varnames, code.co_freevars
    constants = [code_text(constant) for constant in code.co_consts]
    if "__firstlineno__" in code.co_names:  # from Python 3.13 a class stores its line
        steps = [(s.opname, s.argval) for s in dis.get_instructions(code)]
        stored = [i for i, step in enumerate(steps) if step[1] == "__firstlineno__"]
        del steps[stored[0] - 1]
        return repr([(name, code_text(argument)) for name, argument in steps])
    return repr((code.co_code, code.co_exceptiontable, signature, names, constants))


def function_content(value: Any) -> list[Any] | None:
    """All that decides what a function does, or None if ``value`` is no function."""
    kind = type(value)
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind is types.FunctionType and (
        is_model_code(value.__globals__) or "<" in value.__qualname__  # it has no name
    ):
        names, namespace = names_in(value.__code__), value.__globals__
        used = {
            name: _members(namespace[name], names.words)
            for name in names.variables
            if name in namespace and not name.startswith("__")
        }
        defaults = value.__defaults__, value.__kwdefaults__
        return [code_text(value.__code__), defaults, dict(closure_of(value)), used]
    named = callable(value) and hasattr(value, "__name__")
    if not named or isinstance(value, type) or is_users_class(kind):
        return None
    # A library's function, which may be bound to an object or wrap one of the user's.
    held = [getattr(value, name, None) for name in ("__self__", "__wrapped__")]
    captured = dict(closure_of(value)) if kind is types.FunctionType else None
    return [getattr(value, "__module__", None), value.__name__, held, captured]


def _members(value: Any, words: frozenset[str]) -> Any:
    """A module or a class of the user's as its members that code may use; else itself."""
    if isinstance(value, types.ModuleType) and is_users(vars(value)):
        return {name: item for name, item in vars(value).items() if name in words}
    if isinstance(value, type) and is_users_class(value):
        return [
            (name, item)
            for base in filter(is_users_class, value.__mro__)
            for name, item in vars(base).items()
            if name in words or (callable(item) and name != ANNOTATIONS)
        ]
    return value


def imported_by(function: Any, *, load: bool) -> Iterator[types.ModuleType]:
    """The user's modules that a function imports in its body.

    With ``load``, those that it has not imported yet are imported now.
    """
    for name, taken in names_in(function.__code__).imports:
        # An import that fails here will fail in the run too, with a better message.
        with contextlib.suppress(Exception):
            package = function.__globals__.get("__package__")
            name = importlib.util.resolve_name(name, package)
            top = name.partition(".")[0]
            if not _names_users_module(top, load):
                continue
            for each in dict.fromkeys([top, name, *(f"{name}.{t}" for t in taken)]):
                if load:
                    with contextlib.suppress(ImportError):
                        importlib.import_module(each)
                if each in sys.modules:
                    yield sys.modules[each]


def _names_users_module(name: str, search: bool) -> bool:
    if name in sys.modules:
        return is_users(vars(sys.modules[name]))
    spec = importlib.util.find_spec(name) if search else None
    return spec is not None and is_users(vars(importlib.util.module_from_spec(spec)))
