"""A model with one part replaced by a stand-in."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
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
)
from desim.substitution.part import Part, Target, as_part
from desim.substitution.pilot import pilot_outputs
from desim.substitution.protocol import (
    Features,
    Prepared,
    RunningStandIn,
    StandInProtocol,
)
from desim.substitution.swapping import swapped
from desim.substitution.validation import LIKELY, PairedRuns, refuse_errors
from desim.tracing.observe import Observed, unobserved
from desim.tracing.outputs import own_outputs, unseen_outputs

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
    tolerance: float = 0.1,
) -> Model:
    """Make a model that runs a stand-in in place of one part. No code is edited.

    The result has the same parameters, and can be substituted again. Pilot runs check
    the swap first: it raises ValueError, with the names, if the part shares a station
    with the rest of the model, if an output depends on an effect of the part that the
    stand-in does not reproduce, or if an output differs from the original's in fresh
    runs. Intervals for the result include the stand-in's own error.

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
        tolerance: The relative error of an output's mean above which the swap is
            refused. It applies to a stand-in that learned from the part's code, where no
            station is shared.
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
    if not (isinstance(tolerance, numbers.Real) and tolerance > 0):
        raise ValueError(f"tolerance is {tolerance!r}; pass a share above 0, like 0.1")
    coverage = stand_in.coverage(part, features)
    findings, effects, depends = audit(model, part, coverage)
    findings.update(coverage.findings)
    findings = findings.for_replay() if coverage.replays else findings
    refuse_obstacles(part, findings, allow_shared)
    if depends is not None:
        refuse_outputs(part, depends, effects, wanted)
    prepared = stand_in.prepare(model, part, coverage.features, afresh=True)
    tolerance = math.inf if findings.shared else tolerance
    swap = Swap(part, stand_in, coverage.features, coverage.imitates, tolerance)
    fast = Substituted(model, swap, prepared, {})
    runs = PairedRuns(model, fast, part)
    stuck = runs.stuck()
    if unseen := _unseen_outputs(model, fast) & stuck.keys():
        effects = effects | {"queues at SimPy stations, where a trace sees it"}
        stuck |= dict.fromkeys(unseen, True)
    refuse_outputs(part, stuck, effects, wanted)
    swap = dataclasses.replace(swap, outputs=wanted)
    return Substituted(model, swap, prepared, {})._validated(runs)


def _unseen_outputs(model: Model, fast: Substituted) -> set[str]:
    """What a trace of the model would get wrong, with the part's stations idle."""
    while isinstance(model, Substituted):
        model = model._model
    if not isinstance(model, Observed):
        return set()
    return unseen_outputs(fast._replaced) - pilot_outputs(unobserved(model), 0).keys()


@dataclasses.dataclass(frozen=True)
class Swap:
    """The arguments of ``substitute`` that hold for every design."""

    part: Part
    stand_in: StandInProtocol
    features: Features
    imitates: bool
    tolerance: float
    outputs: Sequence[str] | None = None


class Substituted(Model):
    """The model that ``substitute`` makes.

    ``measured`` has, for each output whose error was measured, the number of real
    passages from which an estimate would be as far off.
    """

    def __init__(
        self, model: Model, swap: Swap, prepared: Prepared, measured: dict[str, float]
    ) -> None:
        self.__dict__.update(
            _model=model, _swap=swap, _prepared=prepared, _measured=measured
        )

    @property
    def params(self) -> dict[str, Any]:
        """Those of the original."""
        return dict(self._model.params)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed.

        A design that lies outside the records is compared with the original again.
        """
        model, swap = self._model.replace(changes, **more), self._swap
        prepared = swap.stand_in.prepare(model, swap.part, swap.features)
        made = type(self)(model, swap, prepared, self._measured)
        if prepared.extrapolates:
            return made._validated(PairedRuns(model, made, swap.part))
        return made

    def as_graph(self) -> Graph:
        """That of the original."""
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the original, with the part swapped for this run alone."""
        swap = self._swap

        def attach(env: simpy.Environment) -> RunningStandIn:
            return self._prepared.start(env, streams)

        with GLOBAL_STATE, swapped(self._model, swap.part, attach, swap.features):
            if swap.outputs is None:
                return own_outputs(self._model, env, streams)
            # The outputs that are dropped may be means of nothing.
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                found = own_outputs(self._model, env, streams)
        return {name: found[name] for name in swap.outputs if name in found}

    def _validated(self, runs: PairedRuns) -> Self:
        """Refuse the outputs that fresh runs show to be wrong; note the others' errors."""
        swap, prepared = self._swap, self._prepared
        if not swap.imitates:
            return self
        recorded = prepared.passages / self._entities if prepared.exact else None
        differences = runs.differences(swap.outputs, swap.tolerance, recorded)
        refuse_errors(swap.part, differences, swap.tolerance)
        self.__dict__["_measured"] = {
            name: each.equivalent_runs() * self._entities
            if not prepared.exact or each.is_significant(LIKELY)
            else math.inf
            for name, each in differences.items()
        }
        return self

    def _runs_of_data(self, output: str) -> float:
        # An output that was added since, as by observe, may be as bad as the worst.
        worst = min(self._measured.values(), default=math.inf)
        passages = min(self._prepared.passages, self._measured.get(output, worst))
        error = self._entities / passages + 1 / self._model._runs_of_data(output)
        return 1 / error if error else math.inf

    @functools.cached_property
    def _entities(self) -> int:
        """How many enter the part in a pilot run; at least 1."""
        started = []

        def start(env: simpy.Environment, streams: Streams) -> RunningStandIn:
            started.append(self._prepared.start(env, streams))
            return started[-1]

        pilot_outputs(Substituted(self._model, self._swap, Prepared(start), {}), 0)
        return max(sum(each.entries for each in started), 1)

    @property
    def _replaced(self) -> list[str]:
        """The stations that stand idle, since stand-ins do their work."""
        swap = self._swap
        stations = swap.stand_in.coverage(swap.part, swap.features).stations
        own = [*stations, *filter(None, [swap.part.enter])]
        return own + getattr(self._model, "_replaced", [])

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _value(self) -> Any:
        swap = self._swap
        return self._model, swap.part, swap.stand_in, swap.outputs, swap.features

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this substituted model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._swap, self._prepared, self._measured)

    def __repr__(self) -> str:
        return f"substitute({self._model!r}, {self._swap.part!r})"
