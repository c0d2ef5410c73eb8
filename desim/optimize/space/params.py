"""What ``where`` and ``cost`` read: the variables' values, and the fixed parameters."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from desim.core.dotted import value_at
from desim.core.errors import UnknownName, unknown_name
from desim.core.introspection.values import value_key
from desim.core.model import Model


class Params(dict[str, Any]):
    """The values of the variables: a dict that compares by value, arrays included.

    A parameter that is not varied can be read by its name too, but is not among the keys.
    """

    def __init__(
        self, values: Any = (), fixed: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(values)
        self._fixed = fixed or {}

    def __missing__(self, name: str) -> Any:
        return _fixed_value(name, self._fixed, self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        if any(isinstance(value, np.ndarray) for value in self.values()):
            return value_key(self) == value_key(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


Where = Callable[[Params], Any]


@dataclasses.dataclass(frozen=True)
class WhereWithFixed:
    """A ``where`` that can read the fixed parameters, whoever calls it."""

    test: Callable[[Any], Any]
    fixed: Mapping[str, Any]

    def __call__(self, params: Mapping[str, Any]) -> Any:
        if isinstance(params, dict):
            return self.test(Params(params, self.fixed))
        return self.test(_LazyParams(params, self.fixed))


class _LazyParams(Mapping[str, Any]):
    """``Params`` over a mapping that notes which variables are read, so is not copied."""

    def __init__(self, variables: Mapping[str, Any], fixed: Mapping[str, Any]) -> None:
        self._variables, self._fixed = variables, fixed

    def __getitem__(self, name: str) -> Any:
        if name in self:
            return self._variables[name]
        return _fixed_value(name, self._fixed, self._variables)

    def __contains__(self, name: object) -> bool:
        return name in list(self._variables)

    def get(self, name: str, default: Any = None) -> Any:
        return self._variables[name] if name in self else default

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def given_parameters(build: Any) -> dict[str, Any]:
    """A model's parameters, or the defaults of a model's class or of a function."""
    if isinstance(build, Model):
        return build.params
    try:
        arguments = inspect.signature(build).parameters.values()
    except ValueError:  # a built-in with no signature
        return {}
    return {a.name: a.default for a in arguments if a.default is not a.empty}


def _fixed_value(
    name: str, fixed: Mapping[str, Any], variables: Mapping[str, Any]
) -> Any:
    for variable in variables:
        if variable.startswith(f"{name}.") or str(name).startswith(f"{variable}."):
            raise UnknownName(
                f"{name!r} changes with the variable {variable!r}; read that instead"
            )
    try:
        return value_at(fixed, name)
    except UnknownName:
        known = dict.fromkeys([*variables, *fixed])
        raise unknown_name("variable", name, known) from None
