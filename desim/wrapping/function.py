"""An existing function as a model."""

from __future__ import annotations

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

from desim.core.dotted import changed_members, merge_arguments
from desim.core.errors import unknown_name
from desim.core.global_state import seeded_globals
from desim.core.introspection.user_code import is_users_class
from desim.core.introspection.values import private_copy
from desim.core.model import Model, call_text
from desim.core.streams import Streams, integer_seed
from desim.tracing.parameters.capacity_origins import CapacityOrigin
from desim.tracing.parameters.probe import active_probe
from desim.tracing.patching import Patches
from desim.wrapping.fixed_seeds import SeedWatch
from desim.wrapping.isolation.scratch_files import scratch_files
from desim.wrapping.outputs import result_outputs
from desim.wrapping.seeds import reseeded

if TYPE_CHECKING:
    import simpy

_P = inspect.Parameter


class Wrapped(Model):
    """The model that ``desim.wrap`` makes of a function.

    Arguments keep their types, and each call gets its own copy of them, so the
    function may change what it is given.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: Mapping[str, Any],
        seed_argument: str | None = None,
        keep_seeds: bool | None = None,
        constants: Mapping[str, float] | None = None,
    ) -> None:
        signature = _signature(function, seed_argument)
        if signature.seed in arguments:
            raise ValueError(
                f"{signature.seed!r} is set for each replication, so it cannot be a "
                "parameter; pass seed= to sample() or estimate() instead"
            )
        plain = {k: v for k, v in arguments.items() if "." not in k}
        for name in plain.keys() - signature.names:
            if not signature.takes_any:
                raise unknown_name("parameter", name, signature.names)
        if missing := [
            n for n in signature.names if n not in plain and n not in signature.defaults
        ]:
            raise TypeError(f"{_name(function)} needs a value for {missing[0]!r}")
        for name in arguments.keys() - plain.keys():
            if signature.takes_any and name.split(".")[0] not in {
                *signature.names,
                *plain,
            }:
                plain[name] = arguments[name]
        dotted = {k: v for k, v in arguments.items() if k not in plain}
        plain |= changed_members(signature.defaults | plain, dotted) if dotted else {}
        self.__dict__.update(
            _function=function,
            _signature=signature,
            _keep_seeds=keep_seeds,
            _constants=dict(constants or {}),
            _given={name: private_copy(value) for name, value in plain.items()},
        )

    @property
    def params(self) -> dict[str, Any]:
        """The function's arguments, with its defaults and without its seed."""
        return self._signature.defaults | {
            k: private_copy(v) for k, v in self._given.items()
        }

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some arguments changed."""
        arguments = self._given | merge_arguments(changes, more)
        return type(self)(self._function, arguments, *self._options, self._constants)

    def capacity_origins(self, station: str, capacity: float) -> list[CapacityOrigin]:
        """The constants of the function's module, and of its classes, with this value."""
        found = dict(self._namespace or {})
        for name, kind in list(found.items()):
            if isinstance(kind, type) and is_users_class(kind):
                found |= {f"{name}.{key}": item for key, item in vars(kind).items()}
        return [
            CapacityOrigin(functools.partial(Wrapped._with_constant, name=name))
            for name, value in (found | self._constants).items()
            if type(value) in (int, float) and value == capacity and "__" not in name
        ]

    def run(self, env: simpy.Environment, streams: Streams) -> Any:
        """Call the function. It makes its own Environment, so ``env`` is unused."""
        seed = integer_seed(streams)
        arguments = {name: private_copy(value) for name, value in self._given.items()}
        if self._signature.seed:
            arguments[self._signature.seed] = seed
        leading = [
            arguments.pop(name) if name in arguments else self._signature.defaults[name]
            for name in self._signature.positional
        ]
        keep, takes_seed = self._keep_seeds, bool(self._signature.seed)
        watch = SeedWatch(
            self, seed, takes_seed=takes_seed, told_to_mix=keep is not None
        )
        with (
            seeded_globals(seed) if keep else reseeded(seed, self._namespace, watch),
            _constants_set(self._namespace, self._constants),
            # A trial's numbers are false, so what it writes must not be kept.
            scratch_files("trial") if active_probe() else contextlib.nullcontext(),
        ):
            return result_outputs(self._function(*leading, **arguments))

    @property
    def _namespace(self) -> Any:
        return getattr(_unbound(self._function), "__globals__", None)

    @property
    def _options(self) -> tuple[str | None, bool | None]:
        return self._signature.seed, self._keep_seeds

    def _with_constant(self, value: float, name: str) -> Self:
        constants = self._constants | {name: value}
        return type(self)(self._function, self._given, *self._options, constants)

    def _may_reseed(self) -> bool:
        return True

    def _value(self) -> Any:
        params = self._signature.defaults | self._given
        value: tuple[Any, ...] = self._function, self._signature.seed, params
        if self._constants:
            value = (*value, self._constants)
        if self._keep_seeds is None:
            return value
        return (*value, "keep_seeds" if self._keep_seeds else "mix_seeds")

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this wrapped model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self._function,
            self._given,
            *self._options,
            self._constants,
        )

    def __repr__(self) -> str:
        return call_text(_name(self._function), self._given)


class _Signature:
    """A function's parameters, their defaults, and the one that takes the seed."""

    def __init__(self, function: Callable[..., Any], seed_argument: str | None) -> None:
        if inspect.isgeneratorfunction(function):
            raise TypeError(
                f"{_name(function)} is a SimPy process; wrap the function that makes "
                "the Environment, runs it and returns the results"
            )
        every = inspect.signature(function).parameters.values()
        named = {
            p.name: p
            for p in every
            if p.kind not in (_P.VAR_KEYWORD, _P.VAR_POSITIONAL)
        }
        self.takes_any = any(p.kind is _P.VAR_KEYWORD for p in every)
        if seed_argument and seed_argument not in named and not self.takes_any:
            raise unknown_name("seed_argument", seed_argument, named)
        self.seed = seed_argument or ("seed" if "seed" in named else None)
        self.positional = [n for n, p in named.items() if p.kind is _P.POSITIONAL_ONLY]
        self.names = [name for name in named if name != self.seed]
        self.defaults = {
            n: named[n].default for n in self.names if named[n].default is not _P.empty
        }


_cached_signature = functools.lru_cache(maxsize=32)(_Signature)


def _signature(function: Callable[..., Any], seed_argument: str | None) -> _Signature:
    make = _cached_signature if inspect.isfunction(function) else _Signature
    return make(function, seed_argument)


@contextlib.contextmanager
def _constants_set(namespace: Any, constants: Mapping[str, float]) -> Iterator[None]:
    """Give a module's constants, or those of its classes, other values for a block."""
    plain = {name: value for name, value in constants.items() if "." not in name}
    before = {name: namespace[name] for name in plain if name in namespace}
    patches = Patches()
    try:
        for name in before:
            namespace[name] = plain[name]
        for name in constants.keys() - plain.keys():
            kind, _, attribute = name.partition(".")
            patches.set(namespace[kind], attribute, constants[name])
        yield
    finally:
        patches.undo()
        for name, value in before.items():
            namespace[name] = value


def _unbound(function: Any) -> Any:
    """The function of a ``functools.partial``; any other as it is."""
    return getattr(function, "func", function)


def _name(function: Any) -> str:
    function = _unbound(function)
    return str(getattr(function, "__name__", type(function).__name__))
