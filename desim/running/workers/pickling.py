"""Sending models to another process, with the user's code as it is right now.

A worker never imports the user's modules: it may not have them, they may have been
changed since import, and many run a simulation when imported. It gets new modules of
the same names that hold what the models use.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import io
import marshal
import os
import pickle
import platform
import sys
import types
import typing
from collections.abc import Iterator
from typing import Any

import cloudpickle
from cloudpickle.cloudpickle import (
    _decompose_typevar,
    _dynamic_class_reduce,
    _make_typevar,
)

from desim.core.errors import SimulationError
from desim.core.model import Model
from desim.core.values import NUMPY_GLOBAL, PYTHON_GLOBAL
from desim.running import user_code
from desim.running.dependencies import ATOMS, OWN_NAMESPACE, Dependencies

# Objects that are known by their identity, so a copy would not do.
_SINGLETONS = (PYTHON_GLOBAL, NUMPY_GLOBAL, dataclasses.MISSING, dataclasses.KW_ONLY)
_SINGLETON_IDS = {id(each): i for i, each in enumerate(_SINGLETONS)}
_CACHED_FUNCTION = type(functools.cache(print))
_DISPATCHER = functools.singledispatch(print).__code__  # type: ignore[attr-defined]
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_MODULE_FACTS = ("__name__", "__file__", "__package__")


@dataclasses.dataclass
class LoadedModels:
    """Unpickled models by position, and the modules and constants that they need."""

    models: dict[int, Model]
    modules: dict[str, types.ModuleType]
    constants: dict[types.ModuleType, dict[str, Any]]  # of installed SimPy models

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Let imports inside a run find the sender's modules, for one block."""
        changes = [(vars(module), new) for module, new in self.constants.items()]
        with contextlib.ExitStack() as stack:
            for target, new in [(sys.modules, self.modules), *changes]:
                stack.enter_context(_updated(target, new))
            yield


@dataclasses.dataclass(frozen=True)
class PickledModels:
    """Pickled models, and where the sender looks for modules and files."""

    data: bytes = dataclasses.field(repr=False)
    path: tuple[str, ...]
    folder: str
    machine: str
    python: str

    @classmethod
    def of(cls, models: dict[int, Model]) -> PickledModels:
        """Pickle models. Raises whatever pickling raises."""
        walk = Dependencies(list(models.values()))
        for _ in walk:
            pass
        file = io.BytesIO()
        pickler = _Pickler(file, walk)
        pickler.dump(LoadedModels(models, *pickler.surroundings()))
        place = tuple(sys.path), os.getcwd(), platform.node()
        return cls(file.getvalue(), *place, _PYTHON)

    def open(self) -> LoadedModels:
        """Unpickle the models. They come only from the process that owns the job."""
        if self.python != _PYTHON:
            raise SimulationError(
                f"a worker has Python {_PYTHON}, and the model comes from "
                f"{self.python}; install the same version on all machines"
            )
        contents: LoadedModels = pickle.loads(self.data)
        return contents

    @contextlib.contextmanager
    def at_home(self) -> Iterator[None]:
        """On the sender's machine, use its folder and module path for one block."""
        if self.machine != platform.node() or not os.path.isdir(self.folder):
            yield
            return
        before = sys.path[:]
        sys.path[:] = dict.fromkeys([*self.path, *before])
        try:
            with contextlib.chdir(self.folder):
                yield
        finally:
            sys.path[:] = before


class _Call:
    """Unpickles as the result of a call."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self.call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self.call


class _Pickler(cloudpickle.Pickler):
    """Pickles the user's modules, classes and functions by value."""

    def __init__(self, file: io.BytesIO, walk: Dependencies) -> None:
        super().__init__(file)
        self.walk = walk
        self.shells: dict[int, _Call] = {}

    def surroundings(self) -> tuple[Any, ...]:
        """The last two fields of ``LoadedModels``."""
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
            return _same, (self._shell(vars(value)),), state, None, None, _fill
        if kind is types.CodeType:  # cloudpickle drops the file name from tracebacks
            return marshal.loads, (marshal.dumps(value),)
        if kind is typing.TypeVar:  # these two would be looked up in the user's module
            return _make_typevar, _decompose_typevar(value)
        if kind is typing.NewType:
            return kind, (value.__name__, value.__supertype__)
        if kind is types.FunctionType and value.__code__ is _DISPATCHER:
            made = functools.singledispatch, (value.__wrapped__,)
            return *made, dict(value.registry), None, None, _register
        if kind is types.FunctionType and _is_users_function(value):
            return self._function(value)
        if kind is _CACHED_FUNCTION and _is_users_function(value.__wrapped__):
            return _cached, (value.__wrapped__, value.cache_parameters())
        if kind is functools.cached_property:  # which holds a lock
            return kind, (value.func,), {"attrname": value.attrname}
        if issubclass(kind, type) and _is_users_class(value):
            make, arguments, *rest = _dynamic_class_reduce(value)
            # Without its tracking id the class is made anew, never patched up.
            return make, (*arguments[:-2], None, None), *rest
        return super().reducer_override(value)

    def _function(self, function: Any) -> Any:
        namespace = function.__globals__
        if user_code.is_users(namespace) and id(namespace) not in self.globals_ref:
            # Functions and their module must share one namespace, as they do here.
            self.globals_ref[id(namespace)] = _Call(vars, self._shell(namespace))
        reduced = self._dynamic_function_reduce(function)
        if OWN_NAMESPACE.intersection(user_code.names_in(function.__code__).variables):
            reduced[2][1]["__globals__"] |= {
                name: item
                for name, item in namespace.items()
                if name[:1] != "_" and _can_send(item)
            }
        return reduced

    def _shell(self, namespace: dict[str, Any]) -> _Call:
        if id(namespace) not in self.shells:
            facts = {k: namespace[k] for k in _MODULE_FACTS if k in namespace}
            if "__path__" in namespace:
                facts["__path__"] = list(namespace["__path__"])
            self.shells[id(namespace)] = _Call(_empty_module, facts)
        return self.shells[id(namespace)]


def _is_users_function(function: Any) -> bool:
    # A library's decorator leaves its own globals under the name of the user's module.
    module = sys.modules.get(getattr(function, "__module__", None) or "builtins")
    named_so = module is not None and user_code.is_users(vars(module))
    return named_so or user_code.is_users(getattr(function, "__globals__", vars(sys)))


def _is_users_class(kind: type) -> bool:
    return kind.__module__ != "builtins" and user_code.is_users(user_code.home(kind))


def _can_send(value: Any) -> bool:
    """False for an open file or the like, which the models may well not need."""
    try:
        if not callable(value) and not isinstance(value, types.ModuleType):
            cloudpickle.dumps(value)
    except Exception:
        return False
    return True


@contextlib.contextmanager
def _updated(target: dict[str, Any], new: dict[str, Any]) -> Iterator[None]:
    before = {name: target[name] for name in new if name in target}
    target.update(new)
    try:
        yield
    finally:
        for name in new.keys() - before.keys():
            target.pop(name, None)
        target.update(before)


def _singleton(index: int) -> Any:
    return _SINGLETONS[index]


def _same(value: Any) -> Any:
    return value


def _empty_module(facts: dict[str, Any]) -> types.ModuleType:
    module = types.ModuleType(str(facts.get("__name__")))
    _fill(module, facts)
    return module


def _fill(module: types.ModuleType, members: dict[str, Any]) -> None:
    vars(module).update(members)


def _cached(function: Any, options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _register(function: Any, registry: dict[type, Any]) -> None:
    for kind, implementation in registry.items():
        function.register(kind, implementation)
