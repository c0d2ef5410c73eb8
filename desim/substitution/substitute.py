"""A model with one part replaced by a stand-in."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model, as_models
from desim.core.streams import Streams
from desim.substitution.checks import (
    audit,
    refuse_obstacles,
    refuse_outputs,
    stuck_outputs,
)
from desim.substitution.part import Part, Target, as_part
from desim.substitution.swapping import Understudy, swapped
from desim.tracing.observing import Observed, own_outputs, unseen_outputs

if TYPE_CHECKING:
    import simpy

    from desim.core.graph import Graph


def substitute(
    model: Model,
    target: Part | Target,
    stand_in: Any,
    *,
    outputs: Sequence[str] | None = None,
    allow_shared: bool = False,
    features: Callable[..., Any] | None = None,
) -> Model:
    """Make a model that runs a stand-in in place of one part. No code is edited.

    The result has the same parameters, and can be substituted again. Pilot runs check
    the swap first: it raises ValueError, with the names, if the part shares a station
    with the rest of the model, or if an output depends on an effect of the part that
    the stand-in does not reproduce.

    Args:
        model: The model.
        target: A generator function, its qualified name, or a ``Part``.
        stand_in: A ``surrogate.StandIn`` for that part.
        outputs: The outputs to keep, if not all.
        allow_shared: Go on although the rest of the model will no longer wait for
            the part at the stations that they share.
        features: The function given to ``record``. Only a stand-in that was loaded
            from a file needs it again.
    """
    if not as_models(model)[1]:
        raise TypeError("substitute takes one model; call replace() on the result")
    part = as_part(target)
    understudy: Understudy | None = getattr(stand_in, "_understudy", None)
    if understudy is None:
        raise TypeError(
            f"expected a surrogate.StandIn, not a {type(stand_in).__name__}; make one "
            "with surrogate.StandIn.fit(desim.record(...))"
        )
    wanted = [outputs] if isinstance(outputs, str) else outputs and list(outputs)
    if wanted is not None and not wanted:
        raise ValueError("outputs is empty; name some, or leave it out to keep all")
    features = understudy.features_for(part, features)
    findings, effects, depends = audit(model, part, features, understudy.reproduced)
    findings.update(understudy.findings)
    refuse_obstacles(part, findings, allow_shared)
    if depends is not None:
        refuse_outputs(part, depends, effects, wanted)
    fast = Substituted(model, part, understudy, None, features)
    stuck = stuck_outputs(model, fast, part)
    if _is_observed(model) and (unseen := unseen_outputs(fast._replaced) & set(stuck)):
        effects = effects | {"queues at SimPy stations, where a trace sees it"}
        stuck |= dict.fromkeys(unseen, True)
    refuse_outputs(part, stuck, effects, wanted)
    understudy.doubt(model, part)
    understudy.doubt_swap(part, wanted)
    return Substituted(model, part, understudy, wanted, features)


def _is_observed(model: Model) -> bool:
    while isinstance(model, Substituted):
        model = model._model
    return isinstance(model, Observed)


class Substituted(Model):
    """The model that ``substitute`` makes."""

    def __init__(
        self,
        model: Model,
        part: Part,
        understudy: Understudy,
        outputs: Sequence[str] | None,
        features: Callable[..., Any] | None,
    ) -> None:
        self.__dict__.update(
            _model=model,
            _part=part,
            _understudy=understudy,
            _outputs=outputs,
            _features=features,
        )

    @property
    def params(self) -> dict[str, Any]:
        """Those of the original."""
        return dict(self._model.params)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed. It warns if the stand-in cannot follow."""
        model = self._model.replace(changes, **more)
        self._understudy.doubt(model, self._part)
        return type(self)(model, *self._value()[1:])

    def as_graph(self) -> Graph:
        """That of the original."""
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the original, with the part swapped for this run alone."""

        def attach(env: simpy.Environment) -> Any:
            return self._understudy.inside(env, streams, self._model, str(self._part))

        with GLOBAL_STATE, swapped(self._model, self._part, attach, self._features):
            if self._outputs is None:
                return own_outputs(self._model, env, streams)
            with warnings.catch_warnings():
                # The outputs that are dropped may be means of nothing.
                warnings.simplefilter("ignore", RuntimeWarning)
                found = own_outputs(self._model, env, streams)
        return {name: found[name] for name in self._outputs if name in found}

    @property
    def _replaced(self) -> list[str]:
        """The stations that stand idle, since stand-ins do their work."""
        own = [*self._understudy.stations, *filter(None, [self._part.enter])]
        return own + getattr(self._model, "_replaced", [])

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _value(self) -> Any:
        return self._model, self._part, self._understudy, self._outputs, self._features

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this substituted model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._value()

    def __repr__(self) -> str:
        return f"substitute({self._model!r}, {self._part!r})"
