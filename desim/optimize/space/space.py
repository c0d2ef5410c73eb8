"""The designs that a search may choose from."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from desim.core.dotted import merge_arguments
from desim.core.errors import unknown_name
from desim.core.limits import MAX_DESIGNS, checked_size
from desim.core.model import Model
from desim.core.streams import resolve_seed
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.params import Params, WhereWithFixed, given_parameters
from desim.optimize.space.variables import Variable


class Space:
    """Decision variables, and the way to make a model of their values.

    Args:
        build: A callable from the variables to a model, such as a model's class, or a
            model whose fields they replace. A dotted name reaches a nested field.
        variables: Names mapped to variables. Keywords are shorthand for it.
        where: A test of the variables' values, which every design passes. Like a
            search's ``cost``, it may also read the parameters that are not varied.

    Attributes:
        variables: The variables by name.
        where: The test, or None.

    >>> from desim import Integer
    >>> class Shop(Model):
    ...     tills: int = 1
    >>> space = Space(Shop, tills=Integer(1, 4), where=lambda p: p["tills"] != 3)
    >>> sorted(model.tills for model in space.sample(3, seed=0))
    [1, 2, 4]
    """

    def __init__(
        self,
        build: Model | Callable[..., Model],
        variables: Mapping[str, Variable] | None = None,
        /,
        *,
        where: Callable[[Params], Any] | None = None,
        **more: Variable,
    ) -> None:
        self.variables: dict[str, Variable] = merge_arguments(variables, more)
        if not self.variables:
            raise ValueError(
                "the space is empty; give it a variable, like doctors=Integer(1, 8)"
            )
        for name, variable in self.variables.items():
            if not isinstance(variable, Variable):
                raise TypeError(
                    f"{name} is {variable!r}, not a Real, Integer, Choice, Subset or "
                    "Permutation; set a fixed value on the model instead"
                )
        if where is not None and not callable(where):
            raise TypeError(f"where is {where!r}; pass a function of the variables")
        self._build = _builder(build, list(self.variables))
        self._fixed = given_parameters(build)
        self.where = None if where is None else WhereWithFixed(where, self._fixed)
        self._made: dict[int, tuple[Any, Mapping[str, Any]]] = {}

    @property
    def count(self) -> float:
        """The number of designs, before ``where`` rules any out."""
        return self._coded().count

    def sample(self, n: int, *, seed: int | None = None) -> list[Model]:
        """``n`` models that fill the space evenly. They repeat only if they must."""
        space, rng = self._coded(), np.random.default_rng(resolve_seed(seed))
        designs = space.draw(checked_size("n", n, least=1, most=MAX_DESIGNS), rng)
        return [space.model(design) for design in designs]

    def build(self, params: Mapping[str, Any]) -> Model:
        """The model for these values, whether or not they lie in the space."""
        model = self._build(params)
        if not isinstance(model, Model):
            raise TypeError(
                f"the first argument of Space returned {model!r:.80}, not a model; "
                "for a function that runs a simulation, pass desim.wrap(function)"
            )
        made, key = self._made, id(model)
        made[key] = weakref.ref(model, lambda _: made.pop(key, None)), params
        return model

    def _coded(self) -> CodedSpace:
        return CodedSpace(self.variables, self.where, self.build, self._fixed)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_made": {}}

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{k}={v}' for k, v in self.variables.items())})"


def coded(space: Space) -> CodedSpace:
    """The user's space, checked, as rows of numbers."""
    if not isinstance(space, Space):
        raise TypeError(f"space is {space!r:.80}; pass a desim.Space")
    return space._coded()


def made_from(space: Space, model: Model) -> Mapping[str, Any] | None:
    """The values from which a space built this very model, or None if it did not."""
    made = space._made.get(id(model))
    return None if made is None else made[1]


def _builder(build: Any, names: list[str]) -> Callable[[Mapping[str, Any]], Any]:
    """A function from the variables' values to a model, with the names checked."""
    if isinstance(build, Model):
        if type(build).replace is Model.replace:
            _check_fields(names, build.params)
        return build.replace
    if not callable(build):
        raise TypeError(
            f"the first argument of Space is {build!r:.80}; pass a model, its class, "
            "or a function from the variables to a model"
        )
    if fields := _fields_of(build):
        _check_fields(names, fields)
        if any("." in name for name in names):
            return functools.partial(_by_dotted_names, build)
    elif _takes_one_mapping(build, names):
        return functools.partial(_by_mapping, build)
    return functools.partial(_by_keywords, build)


def _fields_of(build: Any) -> dict[str, dataclasses.Field[Any]]:
    """The fields of a model's class; none for anything else."""
    if isinstance(build, type) and issubclass(build, Model) and build is not Model:
        return {field.name: field for field in dataclasses.fields(build)}  # type: ignore[arg-type]
    return {}


def _by_keywords(build: Any, params: Mapping[str, Any]) -> Any:
    return build(**params)


def _by_mapping(build: Any, params: Mapping[str, Any]) -> Any:
    return build(Params(params))


def _by_dotted_names(build: Any, params: Mapping[str, Any]) -> Any:
    model = build(**{k: v for k, v in params.items() if "." not in k})
    return model.replace({k: v for k, v in params.items() if "." in k})


def _check_fields(names: list[str], fields: Mapping[str, Any]) -> None:
    for name in names:
        if name.split(".")[0] not in fields:
            raise unknown_name("parameter", name, fields)


def _takes_one_mapping(build: Callable[..., Any], names: list[str]) -> bool:
    """Whether ``build`` is written like ``where``, and not with an argument a name."""
    try:
        signature = inspect.signature(build)
    except ValueError:
        return False
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        arguments = list(signature.parameters)
        if len(arguments) == 1 and arguments[0] not in names:
            return True
        raise TypeError(
            f"the variables {names} do not fit the function's arguments "
            f"{arguments}: {error}"
        ) from None
    return False
