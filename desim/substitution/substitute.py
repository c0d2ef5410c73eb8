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
from desim.substitution.protocol import StandInProtocol, Start
from desim.substitution.swapping import swapped
from desim.tracing.observe import Observed, own_outputs, unseen_outputs

if TYPE_CHECKING:
    import simpy

    from desim.core.graph import Graph


def substitute(
    model: Model,
    target: Part | Target,
    stand_in: StandInProtocol,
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
        stand_in: A ``surrogate.StandIn`` for that part, or anything else that meets
            ``desim.StandInProtocol``.
        outputs: The outputs to keep, if not all.
        allow_shared: Go on although the rest of the model will no longer wait for
            the part at the stations that they share.
        features: The function given to ``record``. Only a stand-in that was loaded
            from a file needs it again.
    """
    if not as_models(model)[1]:
        raise TypeError("substitute takes one model; call replace() on the result")
    part = as_part(target)
    if not isinstance(stand_in, StandInProtocol):
        raise TypeError(
            f"expected a surrogate.StandIn, not a {type(stand_in).__name__}; make one "
            "with surrogate.StandIn.fit(desim.record(...)), or with a surrogate's "
            "as_process()"
        )
    wanted = [outputs] if isinstance(outputs, str) else outputs and list(outputs)
    if wanted is not None and not wanted:
        raise ValueError("outputs is empty; name some, or leave it out to keep all")
    coverage = stand_in.coverage(part, features)
    findings, effects, depends = audit(model, part, coverage)
    findings.update(coverage.findings)
    findings = findings.for_replay() if coverage.replays else findings
    refuse_obstacles(part, findings, allow_shared)
    if depends is not None:
        refuse_outputs(part, depends, effects, wanted)
    start = stand_in.prepare(model, part, coverage.features)
    fast = Substituted(model, part, stand_in, None, coverage.features, start)
    stuck = stuck_outputs(model, fast, part)
    if _is_observed(model) and (unseen := unseen_outputs(fast._replaced) & set(stuck)):
        effects = effects | {"queues at SimPy stations, where a trace sees it"}
        stuck |= dict.fromkeys(unseen, True)
    refuse_outputs(part, stuck, effects, wanted)
    stand_in.warn_of_flaws(part, wanted)
    return Substituted(model, part, stand_in, wanted, coverage.features, start)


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
        stand_in: StandInProtocol,
        outputs: Sequence[str] | None,
        features: Callable[..., Any] | None,
        start: Start,
    ) -> None:
        self.__dict__.update(
            _model=model,
            _part=part,
            _stand_in=stand_in,
            _start=start,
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
        start = self._stand_in.prepare(model, self._part, self._features)
        return type(self)(model, *self._value()[1:], start)  # type: ignore[call-arg]

    def as_graph(self) -> Graph:
        """That of the original."""
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the original, with the part swapped for this run alone."""

        def attach(env: simpy.Environment) -> Any:
            return self._start(env, streams)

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
        stations = self._stand_in.coverage(self._part, self._features).stations
        own = [*stations, *filter(None, [self._part.enter])]
        return own + getattr(self._model, "_replaced", [])

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _value(self) -> Any:
        return self._model, self._part, self._stand_in, self._outputs, self._features

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this substituted model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._value(), self._start)

    def __repr__(self) -> str:
        return f"substitute({self._model!r}, {self._part!r})"
