"""Probing the numbers of functions that are already imported.

A script is compiled anew for each run. A function gets, for the length of a trial, the
code that its routed source compiles to.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import functools
import gc
import inspect
import linecache
import traceback
import warnings
from collections.abc import Collection, Iterator
from types import CellType, CodeType, FrameType, FunctionType, MethodType, ModuleType
from typing import Any

from desim.core.introspection.source import function_tree, parsed
from desim.core.introspection.user_code import home, imported_by, is_model_code
from desim.core.model import Model
from desim.tracing.outputs import own_outputs
from desim.tracing.parameters.probe import PROBE, probed, route_numbers

Namespace = dict[str, Any]
Callers = dict[CodeType, Namespace]

MOST_ITEMS = 500  # of a list or a dict that is searched for functions
_WRAPPERS: set[Any] = {FunctionType, MethodType, CellType, property}
_WRAPPERS |= {staticmethod, classmethod, functools.partial, functools.cached_property}
_CACHE = type(functools.cache(id))


def model_callers(frame: FrameType) -> Iterator[tuple[CodeType, Namespace]]:
    """The calls in progress inside a model. A script has builtins of its own."""
    for caller, _ in traceback.walk_stack(frame):
        if caller.f_code is own_outputs.__code__:
            return
        if caller.f_builtins is vars(builtins) and is_model_code(caller.f_globals):
            yield caller.f_code, caller.f_globals


class LoadedCode:
    """The functions in the modules of some callers, and in the model's other modules.

    Attributes:
        unreached: The names of the callers that cannot be probed.
    """

    def __init__(self, callers: Callers, model: Model | None = None) -> None:
        self.namespaces: list[Namespace] = []
        self._functions: list[FunctionType] = []
        self._caches: list[Any] = []
        found, seen = [*callers.values(), model], set[int]()
        for value in found:
            if id(value) not in seen and gc.is_tracked(value):
                seen.add(id(value))
                found += self._note(value)
        routed = {
            c
            for f in self._functions
            for c in _codes(f.__code__)
            if function_tree(f.__code__)
        }
        self.unreached = [code.co_qualname for code in callers if code not in routed]

    @contextlib.contextmanager
    def routed(self) -> Iterator[None]:
        """Have the functions pass their numbers through the probe, in this block."""
        before = [f.__code__ for f in self._functions]
        if before:  # it stays, for any routed closure that the model keeps
            vars(builtins)[PROBE] = probed
        self._clear_caches()
        try:
            for function, code in zip(self._functions, before, strict=True):
                function.__code__ = _routed(code, code.co_filename)
            yield
        finally:
            for function, code in zip(self._functions, before, strict=True):
                function.__code__ = code
            self._clear_caches()

    def related(self, values: Collection[float]) -> dict[str, float]:
        """The constants that were computed at import from these values, or the reverse."""
        found: dict[str, float] = {}
        formulas = [each for n in self.namespaces for each in _formulas(n)]
        for formula in formulas + formulas[::-1]:
            if not {*values, *found.values()}.isdisjoint(formula.values()):
                found |= formula
        return found

    def _note(self, value: Any) -> list[Any]:
        """Keep a function, a namespace or a cache. Gives the objects to look at next."""
        if type(value) is dict and "__name__" in value and "__builtins__" in value:
            if not is_model_code(value):
                return []
            self.namespaces.append(value)
            return list(value.values())
        if type(value) is FunctionType and is_model_code(value.__globals__):
            self._functions.append(value)
            return [*_held(value), *imported_by(value, load=False)]
        if type(value) is _CACHE and hasattr(value.__wrapped__, "__globals__"):
            self._caches += [value] * is_model_code(value.__wrapped__.__globals__)
        return _held(value)

    def _clear_caches(self) -> None:
        """A cache would hide a changed number from a trial, or keep it for a real run."""
        for cache in self._caches:
            cache.cache_clear()


def _held(value: Any) -> list[Any]:
    """What an object holds, if some of that may be the model's code."""
    kind = type(value)
    if kind is ModuleType:
        return [vars(value)] if "__builtins__" in vars(value) else []
    if kind in (dict, list, tuple):
        return gc.get_referents(value) if len(value) <= MOST_ITEMS else []
    owner = value if issubclass(kind, type) else kind
    is_followed = (
        kind in _WRAPPERS
        or kind is _CACHE
        or issubclass(kind, Model)
        or (owner.__module__ != "builtins" and is_model_code(home(owner)))
    )
    return gc.get_referents(value) if is_followed else []


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for inner in filter(inspect.iscode, code.co_consts):
        yield from _codes(inner)


@functools.lru_cache(maxsize=4096)
def _routed(code: CodeType, path: str) -> CodeType:
    if function_tree(code) is None:
        return code
    found = _routed_file(path, "".join(linecache.getlines(path)))
    same = found.get((code.co_qualname, code.co_firstlineno, code.co_freevars), [])
    return same[0] if len(same) == 1 else code


@functools.lru_cache(maxsize=64)
def _routed_file(path: str, text: str) -> dict[Any, list[CodeType]]:
    found: dict[Any, list[CodeType]] = {}
    with warnings.catch_warnings(action="ignore"):
        whole = compile(
            route_numbers(ast.parse(text), path), path, "exec", dont_inherit=True
        )
    for code in _codes(whole):
        key = code.co_qualname, code.co_firstlineno, code.co_freevars
        found.setdefault(key, []).append(code)
    return found


def _formulas(namespace: Namespace) -> Iterator[dict[str, float]]:
    """The numbers that each assignment at the top level, or in a class, has by name."""
    file = namespace.get("__file__")
    texts = ["".join(linecache.getlines(file))] if file else namespace.get("In", [])
    bodies = [(getattr(parsed(str(text)), "body", []), namespace) for text in texts]
    for body, scope in bodies:
        for line in body:
            if isinstance(line, ast.ClassDef) and line.name in scope:
                members = getattr(scope[line.name], "__dict__", {})
                bodies.append((line.body, scope | dict(members)))
            elif isinstance(line, ast.Assign | ast.AnnAssign):
                named = ((node, _value(node, scope)) for node in ast.walk(line))
                yield {ast.unparse(n): v for n, v in named if type(v) in (int, float)}


def _value(node: ast.AST, scope: Namespace) -> Any:
    if isinstance(node, ast.Attribute):
        return inspect.getattr_static(_value(node.value, scope), node.attr, None)
    return scope.get(node.id) if isinstance(node, ast.Name) else None
