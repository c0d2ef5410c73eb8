"""A pickler that sends the user's own code along, and installed code by name."""

from __future__ import annotations

import dataclasses
import enum
import functools
import io
import marshal
import sys
import threading
import types
import typing
from typing import Any

import cloudpickle

from desim.core.introspection import user_code
from desim.core.introspection.values import NUMPY_GLOBAL, PYTHON_GLOBAL
from desim.running.dependencies import ATOMS, OWN_NAMESPACE, Dependencies
from desim.running.workers import by_value
from desim.running.workers.by_value import Call, fill

# Objects that are known by their identity, so a copy would not do.
_SINGLETONS = (PYTHON_GLOBAL, NUMPY_GLOBAL, dataclasses.MISSING, dataclasses.KW_ONLY)
_SINGLETON_IDS = {id(each): i for i, each in enumerate(_SINGLETONS)}
_CACHED_FUNCTION = type(functools.cache(print))
_DISPATCHER = functools.singledispatch(print).__code__  # type: ignore[attr-defined]
_LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
_MODULE_FACTS = ("__name__", "__file__", "__package__")


class UserCodePickler(cloudpickle.Pickler):
    """Pickles the user's modules, classes and functions by value."""

    def __init__(self, file: io.BytesIO, walk: Dependencies) -> None:
        super().__init__(file)
        self.walk = walk
        self.modules: dict[int, Call] = {}
        self.cells: dict[int, Call] = {}

    def imports(self) -> tuple[Any, ...]:
        """The ``modules`` and ``constants`` of ``LoadedModels``."""
        modules = {
            module.__name__: module
            for module in self.walk.modules
            if user_code.is_users(vars(module))
            and sys.modules.get(module.__name__) is module
        }
        used = [*self.walk.namespaces.values(), *map(vars, self.walk.modules)]
        constants = {
            sys.modules[namespace["__name__"]]: {
                name: value
                for name, value in namespace.items()
                if type(value) in ATOMS and not name.startswith("__")
            }
            for namespace in used
            if not user_code.is_users(namespace)
        }
        return modules, constants

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in _SINGLETON_IDS:
            return _singleton, (_SINGLETON_IDS[id(value)],)
        if issubclass(kind, types.ModuleType) and user_code.is_users(vars(value)):
            members = self.walk.modules.get(value, {})
            state = {name: item for name, item in members.items() if _can_send(item)}
            return _same, (self._module(vars(value)),), state, None, None, fill
        if kind is types.FunctionType and value.__code__ is _DISPATCHER:
            made = functools.singledispatch, (value.__wrapped__,)
            return *made, dict(value.registry), None, None, _register
        if kind is types.FunctionType and _is_users_function(value):
            return self._function(value)
        if kind is _CACHED_FUNCTION and _is_users_function(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if issubclass(kind, type) and user_code.is_users_class(value):
            return by_value.reduce_class(value)
        if issubclass(kind, enum.Enum) and user_code.is_users_class(kind):
            return by_value.reduce_enum_member(value)
        return _reduce_standard(value) or super().reducer_override(value)

    def _function(self, function: Any) -> Any:
        namespace = function.__globals__
        module = sys.modules.get(namespace.get("__name__"))
        if module and vars(module) is namespace and not user_code.is_users(namespace):
            return by_value.reduce_function(
                function, Call(vars, module), {}, self.cells
            )
        named = user_code.names_in(function.__code__).variables
        variables = {name: namespace[name] for name in named if name in namespace}
        if OWN_NAMESPACE.intersection(named):
            variables |= {
                name: item
                for name, item in namespace.items()
                if name[:1] != "_" and _can_send(item)
            }
        # Functions and their module must share one namespace, as they do here.
        shared = Call(vars, self._module(namespace))
        return by_value.reduce_function(function, shared, variables, self.cells)

    def _module(self, namespace: dict[str, Any]) -> Call:
        """An empty module, which is made once for each namespace."""
        if id(namespace) not in self.modules:
            facts = {k: namespace[k] for k in _MODULE_FACTS if k in namespace}
            if "__path__" in namespace:
                facts["__path__"] = list(namespace["__path__"])
            self.modules[id(namespace)] = Call(_empty_module, facts)
        return self.modules[id(namespace)]


def _reduce_standard(value: Any) -> tuple[Any, ...] | None:
    """Objects of the standard library that cloudpickle would send badly, or not at all."""
    kind: Any = type(value)
    if kind is types.CodeType:  # cloudpickle drops the file name from tracebacks
        return marshal.loads, (marshal.dumps(value),)
    if kind is functools.cached_property:  # which holds a lock
        return kind, (value.func,), {"attrname": value.attrname}
    if kind in _LOCKS:
        return _LOCKS[kind], ()
    # The rest would be looked up by name in the user's module.
    if kind is typing.TypeVar:
        options = ("bound", "covariant", "contravariant")
        make: Any = functools.partial(
            kind, **{k: getattr(value, f"__{k}__") for k in options}
        )
        return make, (value.__name__, *value.__constraints__)
    if kind in (typing.ParamSpec, typing.TypeVarTuple):
        return kind, (value.__name__,)
    if kind is typing.NewType:
        return kind, (value.__name__, value.__supertype__)
    if kind is getattr(typing, "TypeAliasType", None):
        return kind, (value.__name__, Any)
    return None


def _is_users_function(function: Any) -> bool:
    # A library's decorator leaves its own globals under the name of the user's module.
    module = sys.modules.get(getattr(function, "__module__", None) or "builtins")
    named_so = module is not None and user_code.is_users(vars(module))
    return named_so or user_code.is_users(getattr(function, "__globals__", vars(sys)))


def _can_send(value: Any) -> bool:
    """False for an open file or the like, which the models may well not need."""
    try:
        if not (callable(value) or isinstance(value, (types.ModuleType, *_LOCKS))):
            cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _singleton(index: int) -> Any:
    return _SINGLETONS[index]


def _same(value: Any) -> Any:
    return value


def _empty_module(facts: dict[str, Any]) -> types.ModuleType:
    module = types.ModuleType(str(facts.get("__name__")))
    fill(module, facts)
    return module


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _register(function: Any, registry: dict[type, Any]) -> None:
    for kind, implementation in registry.items():
        function.register(kind, implementation)
