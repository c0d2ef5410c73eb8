"""An existing function as a model."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self

from desim.core.dotted import changed_members, merge_arguments
from desim.core.errors import unknown_name
from desim.core.global_state import seeded_globals
from desim.core.model import Model, call_text
from desim.core.outputs import as_outputs
from desim.core.streams import Streams, integer_seed
from desim.core.values import private_copy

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
    ) -> None:
        form = _form(function, seed_argument)
        if form.seed in arguments:
            raise ValueError(
                f"{form.seed!r} is set for each replication, so it cannot be a "
                "parameter; pass seed= to sample() or estimate() instead"
            )
        plain = {k: v for k, v in arguments.items() if "." not in k}
        for name in plain.keys() - form.names:
            if not form.takes_any:
                raise unknown_name("parameter", name, form.names)
        if missing := [
            n for n in form.names if n not in plain and n not in form.defaults
        ]:
            raise TypeError(f"{_name(function)} needs a value for {missing[0]!r}")
        for name in arguments.keys() - plain.keys():
            if form.takes_any and name.split(".")[0] not in {*form.names, *plain}:
                plain[name] = arguments[name]
        dotted = {k: v for k, v in arguments.items() if k not in plain}
        plain |= changed_members(form.defaults | plain, dotted) if dotted else {}
        self.__dict__.update(
            _function=function,
            _form=form,
            _given={name: private_copy(value) for name, value in plain.items()},
        )

    @property
    def params(self) -> dict[str, Any]:
        """The function's arguments, with its defaults and without its seed."""
        return self._form.defaults | {
            k: private_copy(v) for k, v in self._given.items()
        }

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some arguments changed."""
        arguments = self._given | merge_arguments(changes, more)
        return type(self)(self._function, arguments, self._form.seed)

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Call the function. It makes its own Environment, so ``env`` is unused."""
        return as_outputs(self._call(streams))

    def _call(self, streams: Streams) -> Any:
        seed = integer_seed(streams)
        arguments = {name: private_copy(value) for name, value in self._given.items()}
        if self._form.seed:
            arguments[self._form.seed] = seed
        leading = [
            arguments.pop(name) if name in arguments else self._form.defaults[name]
            for name in self._form.positional
        ]
        with seeded_globals(seed):
            return self._function(*leading, **arguments)

    def _may_reseed(self) -> bool:
        return True

    def _value(self) -> Any:
        return self._function, self._form.seed, self._form.defaults | self._given

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this wrapped model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._given, self._form.seed)

    def __repr__(self) -> str:
        return call_text(_name(self._function), self._given)


class _Form:
    """How a function wants to be called."""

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


_cached_form = functools.lru_cache(maxsize=32)(_Form)


def _form(function: Callable[..., Any], seed_argument: str | None) -> _Form:
    make = _cached_form if inspect.isfunction(function) else _Form
    return make(function, seed_argument)


def _name(function: Any) -> str:
    function = getattr(function, "func", function)
    return str(getattr(function, "__name__", type(function).__name__))
