"""The designs that a search may choose from."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from desim.core.dotted import members_of, merge_arguments
from desim.core.errors import unknown_name, whole_number
from desim.core.model import Model
from desim.core.streams import resolve_seed
from desim.core.values import value_key
from desim.optimize.variables import Array, Real, Variable


class Params(dict[str, Any]):
    """The values of the variables: a dict that compares by value, arrays included."""

    def __missing__(self, name: str) -> NoReturn:
        raise unknown_name("variable", name, self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        if any(isinstance(value, np.ndarray) for value in self.values()):
            return value_key(self) == value_key(other)
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other


class Space:
    """Decision variables, and the way to make a model of their values.

    Search methods see a *design*: one row of ``width`` numbers, in which each variable
    has its ``columns``. ``params``, ``design`` and ``model`` convert.

    Args:
        build: A callable from the variables to a model, such as a model's class, or a
            model whose fields they replace. A dotted name reaches a nested field.
        variables: Names mapped to variables. Keywords are shorthand for it.
        where: A test of the variables' values, which every design passes.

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
        self.where = where
        self._build = _builder(build, list(self.variables))
        self._made: dict[int, tuple[Any, Mapping[str, Any]]] = {}
        every = list(self.variables.values())
        widths = [variable.width for variable in every]
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        self.columns = dict(
            zip(self.variables, itertools.starmap(slice, ends), strict=True)
        )
        self.width = sum(widths)
        self.low, self.high = np.hstack([variable.limits for variable in every])
        self.free = self.low < self.high
        self.ordered = np.repeat([v.ordered for v in every], widths) & self.free
        real = np.repeat([isinstance(v, Real) for v in every], widths)
        self.continuous = real & self.free
        self.discrete = ~real & self.free

    @property
    def count(self) -> float:
        """The number of designs, before ``where`` rules any out."""
        if self.continuous.any():
            return math.inf
        return math.prod(variable.count for variable in self.variables.values())

    def sample(self, n: int, *, seed: int | None = None) -> list[Model]:
        """``n`` models that fill the space evenly. They repeat only if they must."""
        rng = np.random.default_rng(resolve_seed(seed))
        designs = self.draw(whole_number("n", n, least=1), rng)
        return [self.model(design) for design in designs]

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """``n`` designs that fill the space evenly, of shape (n, width)."""
        from desim.optimize.filling import fill

        return fill(self, n, rng)

    def every(self, limit: int) -> Array | None:
        """All the designs that ``where`` allows, or None if ``count`` is too high."""
        if self.count > limit:
            return None
        parts = itertools.product(*(v.every_code() for v in self.variables.values()))
        designs = np.array([sum(codes, ()) for codes in parts], dtype=float)
        return designs[self.allows(designs)]

    def params(self, design: Array) -> Params:
        """The values of the variables in a design."""
        return Params(
            (name, variable.value(design[self.columns[name]]))
            for name, variable in self.variables.items()
        )

    def design(self, params: Mapping[str, Any]) -> Array:
        """The design in which the variables have these values."""
        for name in params.keys() - self.variables.keys():
            raise unknown_name("variable", name, self.variables)
        if missing := [name for name in self.variables if name not in params]:
            raise ValueError(f"the variable {missing[0]!r} has no value")
        return np.concatenate([v.code(params[k]) for k, v in self.variables.items()])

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

    def params_of(self, model: Model) -> Params:
        """The variables of a model that this space built, or whose fields they are."""
        if id(model) in self._made:
            return Params(self._made[id(model)][1])
        found = Params()
        for name in self.variables:
            value: Any = model
            for part in [name] if name in model.params else name.split("."):
                members = {str(k): v for k, v in members_of(value).items()}
                if part not in members:
                    raise unknown_name("parameter", name, members)
                value = members[part]
            found[name] = value
        return found

    def model(self, design: Array) -> Model:
        """The model of a design."""
        return self.build(self.params(design))

    def allows(self, designs: Array) -> NDArray[np.bool_]:
        """Which of the designs pass ``where``."""
        if self.where is None:
            return np.ones(len(designs), dtype=bool)
        return np.array([bool(self.where(self.params(d))) for d in designs], dtype=bool)

    def features(self, designs: Array) -> Array:
        """Designs as numbers in [0, 1] for a regression; a category is one-hot."""
        return np.hstack(
            [v.features(designs[:, self.columns[k]]) for k, v in self.variables.items()]
        )

    def snap(self, points: Array) -> Array:
        """Points brought within the bounds, and rounded where they must be whole."""
        whole = np.where(self.discrete, np.round(points), points)
        return np.clip(whole, self.low, self.high) + 0.0  # no negative zero

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_made": {}}

    def __repr__(self) -> str:
        return f"Space({', '.join(f'{k}={v}' for k, v in self.variables.items())})"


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
    if isinstance(build, type) and issubclass(build, Model) and build._fields:
        _check_fields(names, build._fields)
        if any("." in name for name in names):
            return functools.partial(_by_dotted_names, build)
    elif _takes_one_mapping(build, names):
        return functools.partial(_by_mapping, build)
    return functools.partial(_by_keywords, build)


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
