"""The base class of every simulation model."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

import numpy as np

from desim.core.dotted import changed_members, merge_arguments
from desim.core.errors import unknown_name
from desim.core.introspection.values import freeze, value_key

if TYPE_CHECKING:
    import simpy
    from numpy.typing import NDArray

    from desim.core.graph import Graph
    from desim.core.streams import Streams

_SHORT = reprlib.Repr()
_SHORT.maxtuple = _SHORT.maxlist = _SHORT.maxdict = 12
_SHORT.maxother = _SHORT.maxstring = 120


@dataclass_transform(
    kw_only_default=True, frozen_default=True, field_specifiers=(dataclasses.field,)
)
class Model:
    """A simulation and its parameters. Subclass it and write ``run``.

    Annotated fields are the parameters. They are keyword-only, copied and frozen,
    and models compare and hash by value. Check them in ``__post_init__``.

    >>> class Dice(Model):
    ...     sides: int = 6
    ...
    ...     def run(self, env, streams):
    ...         return {"roll": streams["die"].integers(self.sides) + 1}
    >>> Dice().replace(sides=20)
    Dice(sides=20)
    """

    # The subclass interface: desim's own kinds of model may override these hooks, and
    # any package of desim may call them. They are not for users.
    #
    #   _why_not_compiled, _run_compiled   a compiled form, beside `run`
    #   _events_per_run                    the size of a compiled run, to set budgets
    #   _may_reseed                        the model is foreign code, with its own seeds
    #   _runs_of_data, _fitted_to          the model was fitted to limited data
    #   _least_value                       an output has a floor, as a time does
    #   _is_unbounded                      its data leave an output with no ceiling
    #   _mean_interval                     it has an error of its own
    #   _value                             what makes two models equal
    #   _fields                            the annotated parameters (read only)

    _fields: ClassVar[dict[str, dataclasses.Field[Any]]] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _annotate_new_defaults(cls)
        for name in inspect.get_annotations(cls):
            if name in vars(Model) and not name.startswith("__"):
                raise TypeError(
                    f"{cls.__name__} has a field {name!r}, which is a member of "
                    "desim.Model; give the field another name"
                )
            default = vars(cls).get(name)
            if type(default).__hash__ is None:  # dataclasses refuse a list or a dict
                _allow_mutable_default(cls, name, default)
        dataclasses.dataclass(
            cls, init=False, repr=False, eq=False, frozen=True, kw_only=True
        )
        cls._fields = {f.name: f for f in dataclasses.fields(cls)}  # type: ignore[arg-type]
        # Keep these in force when a subclass adds a needless @dataclass of its own.
        del cls.__setattr__, cls.__delattr__
        for name in ("__init__", "__eq__", "__hash__"):
            if name not in vars(cls):
                setattr(cls, name, getattr(cls, name))
        cls.__signature__ = _signature(cls._fields)  # type: ignore[attr-defined]

    def __init__(self, *positional: Any, **params: Any) -> None:
        if positional or not params.keys() <= self._fields.keys():
            raise self._misuse(positional, params)
        state = self.__dict__
        for name, field in self._fields.items():
            if name in params:
                state[name] = freeze(params[name])
            elif field.default is not dataclasses.MISSING:
                state[name] = freeze(field.default)
            elif field.default_factory is not dataclasses.MISSING:
                state[name] = freeze(field.default_factory())
            elif field.init:
                raise TypeError(f"{type(self).__name__} needs the parameter {name!r}")
        self.__post_init__()

    def __post_init__(self) -> None:
        """Check the parameters. A subclass may override this."""

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run once; return names mapped to numbers, or to 1-D arrays for paths."""
        raise NotImplementedError(
            f"{type(self).__name__} has no run(self, env, streams) method"
        )

    def as_graph(self) -> Graph:
        """The model's structure: traced from a short pilot run, unless overridden."""
        from desim.tracing.pilot import pilot_graph

        return pilot_graph(self)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters, by name."""
        return {n: self.__dict__[n] for n, f in self._fields.items() if f.init}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed. A dotted name reaches a nested field."""
        params = self.params
        new = changed_members(params, merge_arguments(changes, more))
        return type(self)(**{**params, **new})

    def _why_not_compiled(self) -> str | None:
        """The reason that this model must run on SimPy, or None if it need not."""
        return "it has no compiled form"

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        """Run each model once for each of its keys, without holding the GIL.

        An output is an array with one number a key, or a list with one path a key.
        """
        raise NotImplementedError

    def _events_per_run(self) -> float:
        """Roughly how many events a compiled run has."""
        return 5_000

    def _may_reseed(self) -> bool:
        """Whether this is foreign code that might ignore the seed it is given."""
        return False

    def _runs_of_data(self, output: str) -> float:
        """How many runs' worth of real data this model was fitted to, if it was.

        More replications cannot make an estimate of the output surer than those data.
        """
        return math.inf

    def _fitted_to(self) -> Any:
        """What is equal for models that rest on the same data, and so err alike.

        By default that is the stand-ins among its parameters.
        """
        return [v for v in self.params.values() if hasattr(v, "attach")]

    def _least_value(self, output: str) -> float:
        """What an output cannot be below, so that no interval need reach further."""
        return -math.inf

    def _is_unbounded(self, output: str) -> bool:
        """Whether the data that this model was fitted to give no upper bound of an output."""
        return False

    def _mean_interval(
        self, output: str, bounds: tuple[float, float, float], n: int, level: float
    ) -> tuple[float, float]:
        """The ends of a mean's interval, from its value and ends by ``_runs_of_data``.

        A model that knows its error in the output's own units can do better with them.
        """
        return bounds[1], bounds[2]

    def _value(self) -> Any:
        """What equality, hashing and fingerprints look at."""
        return [self.__dict__[n] for n, f in self._fields.items() if f.init]

    @functools.cached_property
    def _key(self) -> Hashable:
        return value_key(self._value())

    def _misuse(
        self, positional: tuple[Any, ...], params: Mapping[str, Any]
    ) -> TypeError:
        owner = type(self).__name__
        if positional:
            return TypeError(
                f"{owner} takes its parameters by name: {list(self._fields)}"
            )
        name = next(name for name in params if name not in self._fields)
        if hasattr(type(self), name):
            return TypeError(
                f"{owner}.{name} needs a type annotation to be a parameter"
            )
        return TypeError(f"{owner}: {unknown_name('parameter', name, self._fields)}")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(other) is not type(self):
            return NotImplemented
        return self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return call_text(type(self).__name__, self.params)

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in self.__dict__.items() if name != "_key"}

    def __setattr__(self, name: str, value: Any) -> None:
        raise dataclasses.FrozenInstanceError(
            f"cannot set {name!r}: a model is frozen. Change a parameter with "
            "replace(), and keep the state of a run in local variables"
        )

    def __delattr__(self, name: str) -> None:
        raise dataclasses.FrozenInstanceError(
            f"cannot delete {name!r}: a model is frozen"
        )


def call_text(name: str, params: Mapping[str, Any]) -> str:
    """Write ``name(a=1, ...)``, with long values shortened."""
    return f"{name}({', '.join(f'{k}={_SHORT.repr(v)}' for k, v in params.items())})"


def as_models(models: Any) -> tuple[list[Model], bool]:
    """Return the models as a list, and whether a single one was given."""
    if isinstance(models, Model):
        return [models], True
    if isinstance(models, type) and issubclass(models, Model):
        raise TypeError(f"pass a model, not its class: {models.__name__}()")
    if callable(models) or isinstance(models, str) or not hasattr(models, "__iter__"):
        raise TypeError(
            f"expected a desim.Model or a list of them, not {_SHORT.repr(models)}; "
            "desim.wrap makes a model of a function or a script"
        )
    listed = list(models)
    if not listed:
        raise ValueError("the list of models is empty")
    for index, model in enumerate(listed):
        if not isinstance(model, Model):
            raise TypeError(
                f"models[{index}] is {_SHORT.repr(model)}, not a desim.Model"
            )
    return listed, False


def _annotate_new_defaults(cls: type[Model]) -> None:
    """Let ``doctors = 5`` in a subclass be a new default; a dataclass ignores it."""
    own = inspect.get_annotations(cls)
    inherited = {
        name: field.type
        for base in reversed(cls.__mro__[1:])
        if issubclass(base, Model)
        for name, field in base._fields.items()
        if name in vars(cls) and not isinstance(vars(cls)[name], property)
    }
    if inherited.keys() - own.keys():
        cls.__annotations__ = inherited | own


def _allow_mutable_default(cls: type, name: str, default: Any) -> None:
    if "ClassVar" not in str(inspect.get_annotations(cls)[name]):
        frozen = freeze(default)
        setattr(cls, name, dataclasses.field(default_factory=lambda: frozen))


def _signature(fields: Mapping[str, dataclasses.Field[Any]]) -> inspect.Signature:
    def default(field: dataclasses.Field[Any]) -> Any:
        if field.default_factory is not dataclasses.MISSING:
            return field.default_factory()
        missing = field.default is dataclasses.MISSING
        return inspect.Parameter.empty if missing else field.default

    keyword = inspect.Parameter.KEYWORD_ONLY
    return inspect.Signature(
        [
            inspect.Parameter(
                name, keyword, default=default(field), annotation=field.type
            )
            for name, field in fields.items()
            if field.init
        ]
    )


def innermost(model: Model) -> Model:
    """The model itself, or the one that it observes or substitutes."""
    while isinstance(inner := vars(model).get("_model"), Model):
        model = inner
    return model


def is_traced(model: Model) -> bool:
    """Whether a model's graph comes from a pilot run."""
    return type(innermost(model)).as_graph is Model.as_graph
