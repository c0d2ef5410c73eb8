"""A model with one part replaced by a stand-in, and its checks at each design."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from desim.core.errors import DesimWarning, unknown_name, warn
from desim.core.global_state import GLOBAL_STATE
from desim.core.model import Model
from desim.core.streams import Streams
from desim.substitution.checking.endless import counting_events
from desim.substitution.checking.paired_runs import PairedRuns, Verdict
from desim.substitution.checking.parameters import Ranges, flat_parameters
from desim.substitution.checking.side_effects import doings, listed
from desim.substitution.interception.swapping import swapped
from desim.substitution.part import Part
from desim.substitution.pilot import PilotOutputs, pilot_replication
from desim.substitution.protocol import (
    Features,
    Prepared,
    RunningStandIn,
    StandInProtocol,
)
from desim.substitution.stations.ties import Ties
from desim.tracing.expressions import variables_withheld
from desim.tracing.observe import Observed
from desim.tracing.outputs import is_traced_output, own_outputs

if TYPE_CHECKING:
    import simpy

    from desim.core.graph import Graph


class LostStatisticWarning(DesimWarning):
    """A stand-in does not reproduce some station statistics, so they are left out."""


@dataclasses.dataclass
class Swap:
    """What holds for every design of one swap.

    Attributes:
        runs: How many fresh runs of the original measure an error.
        effects: What the part does that the stand-in leaves out, as phrases.
        is_audited: Whether the outputs that are kept surely do not depend on those.
        outputs: Those to keep, if the user named them.
        unfollowed: What in the part depends on an input that the stand-in lacks.
        dropped: The station statistics that are left out.
        compared: The ranges of the designs that were compared with the original.
        worst: For each output, the least that ``Substituted.measured`` has been there.
    """

    part: Part
    stand_in: StandInProtocol
    features: Features
    ties: Ties
    imitates: bool
    tolerance: float
    runs: int
    effects: Collection[str]
    is_audited: bool
    outputs: Sequence[str] | None
    unfollowed: Collection[str] = ()
    dropped: Collection[str] = ()
    compared: Ranges = dataclasses.field(default_factory=Ranges)
    worst: dict[str, float] = dataclasses.field(default_factory=dict)

    def refusal(self, verdict: Verdict, names: Collection[str]) -> ValueError | None:
        """The error for those of some outputs that did not pass, if any."""
        causes = self.part, self.effects, self.tolerance, self.unfollowed
        return verdict.refusal(names, *causes)


class _PilotRun(NamedTuple):
    """Its outputs, how many entered the part, and how it went beyond the records."""

    outputs: dict[str, Any]
    entries: int
    outside: list[str]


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

        Unless the records vouch for it, a design is compared with the original again if
        it lies outside the records, or outside the designs that were compared before.
        """
        model, swap = self._model.replace(changes, **more), self._swap
        prepared = swap.stand_in.prepare(model, swap.part, swap.features)
        made = type(self)(model, swap, prepared, {})
        made._refuse_unchecked([*prepared.outside, *made._trial.outside])
        if made._is_exact:
            vars(made)["_measured"] = self._measured if self._is_exact else {}
        elif made._needs_comparing():
            names = [*self._measured] or [*made._trial.outputs]
            verdict = made._compared(made._beside(PilotOutputs(model)), names)
            if error := swap.refusal(verdict, names):
                raise error
        else:
            vars(made)["_measured"] = dict(swap.worst)
        return made

    def accepted(self, original: PilotOutputs, lost: Collection[str]) -> Self:
        """This first design of a swap, if it has the outputs that it must keep."""
        swap, runs = self._swap, self._beside(original)
        names = runs.names()
        for name in swap.outputs or ():
            if name not in names:
                raise unknown_name("output", name, names)
        names = [*(swap.outputs or names)]
        is_traced = isinstance(_under_swaps(self), Observed) and not swap.outputs
        optional = {name for name in names if is_traced and is_traced_output(name)}
        self._refuse_unchecked([*self._prepared.outside, *self._trial.outside])
        unknown = {name for name in optional if runs.is_missing(name)}
        verdict = self._compared(
            runs, [n for n in names if n not in unknown], lost, optional
        )
        needed = [n for n in names if n not in optional or not verdict.kept]
        if error := swap.refusal(verdict, needed):
            raise error
        if dropped := verdict.lost + verdict.wrong:
            swap.dropped = dropped
            warn(
                f"the stand-in does not reproduce the statistics {listed(dropped)}, so "
                "they are left out",
                LostStatisticWarning,
            )
        return self

    def as_graph(self) -> Graph:
        """That of the original."""
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the original, with the part swapped for this run alone."""
        swap = self._swap

        def attach(env: simpy.Environment) -> RunningStandIn:
            return self._prepared.start(env, streams)

        is_whole = not (swap.outputs or swap.dropped or swap.effects)
        with contextlib.ExitStack() as stack:
            stack.enter_context(GLOBAL_STATE)
            how = swap.part, attach, swap.features, swap.ties
            attached = stack.enter_context(swapped(self._model, *how))
            # What is left out may be a mean of nothing, or plain wrong.
            if not is_whole:
                stack.enter_context(variables_withheld())
                ignored = warnings.catch_warnings(
                    action="ignore", category=RuntimeWarning
                )
                stack.enter_context(ignored)
            found = own_outputs(self._model, env, streams)
        # A trace of this model from outside gets only the visits that need no check.
        if not (self._prepared.exact and not swap.dropped):
            for subsystem in attached.subsystems.values():
                subsystem.visits = None
        running = attached.stand_ins.values()
        self._refuse_unchecked([phrase for each in running for phrase in each.outside])
        names = (
            n for n in swap.outputs or found if n in found and n not in swap.dropped
        )
        return {name: found[name] for name in names}

    def _beside(self, original: PilotOutputs) -> PairedRuns:
        def substituted(number: int) -> dict[str, Any]:
            return self._pilot_run(number, original.events()).outputs

        if "_trial" not in vars(self):
            vars(self)["_trial"] = self._pilot_run(0, original.events())
        return PairedRuns(
            original, lambda n: substituted(n) if n else self._trial.outputs
        )

    @functools.cached_property
    def _trial(self) -> _PilotRun:
        return self._pilot_run(0)

    def _pilot_run(self, number: int, usual_events: float = math.inf) -> _PilotRun:
        swap, started = dataclasses.replace(self._swap, tolerance=math.inf), []

        def start(env: simpy.Environment, streams: Streams) -> RunningStandIn:
            started.append(self._prepared.start(env, streams))
            return started[-1]

        try:
            model = Substituted(self._model, swap, Prepared(start), {})
            with pilot_replication(model, number) as run, counting_events(usual_events):
                outputs = dict(run())
        except Exception as error:
            what = doings(swap.effects) or "may do something else that it needs"
            raise ValueError(
                f"with {swap.part} replaced, the model fails with {error!r}; the part "
                f"{what}"
            ) from error
        entries = max(sum(each.entries for each in started), 1)
        return _PilotRun(
            outputs, entries, [p for each in started for p in each.outside]
        )

    @property
    def _is_exact(self) -> bool:
        """Whether the noise of the records is its only error."""
        prepared, swap = self._prepared, self._swap
        return bool(prepared.exact and swap.is_audited and not self._trial.outside)

    def _needs_comparing(self) -> bool:
        swap, prepared = self._swap, self._prepared
        if not swap.imitates:
            return False
        if prepared.extrapolates or self._trial.outside:
            return True
        uses_stations = swap.ties.polled or any(map(is_traced_output, swap.worst))
        if prepared.piloted and not uses_stations:
            return False
        return not swap.compared.hold(flat_parameters(self.params))

    def _compared(
        self,
        runs: PairedRuns,
        names: Sequence[str],
        lost: Collection[str] = (),
        optional: Collection[str] = (),
    ) -> Verdict:
        """Compare some outputs in fresh runs, and keep their errors."""
        swap, prepared, entities = self._swap, self._prepared, self._trial.entries
        lost = [n for n in names if n in lost or runs.is_missing(n)]
        stuck = [n for n in names if n not in lost and runs.is_stuck(n)]
        if swap.effects or not swap.imitates:
            lost += stuck
        names = [name for name in names if name not in lost]
        if not swap.imitates:
            return Verdict(names, lost, [], {})
        recorded = prepared.passages / entities if self._is_exact else math.inf
        found = runs.compare(names, swap.tolerance, swap.runs, recorded, optional)
        wrong = [name for name in names if found[name].wrong or name in stuck]
        kept = [name for name in names if name not in wrong]
        self._measured.update({name: found[name].runs * entities for name in kept})
        if not self._is_exact and not (swap.worst and (wrong or lost)):
            swap.compared.add(flat_parameters(self.params))
            for name, passages in self._measured.items():
                swap.worst[name] = min(passages, swap.worst.get(name, math.inf))
        errors = {n: found[n].wrong or f"{n!r} never varies" for n in wrong}
        return Verdict(kept, lost, wrong, errors)

    def _refuse_unchecked(self, outside: Sequence[str]) -> None:
        """With no original to compare it with, a stand-in must stay within its records."""
        if outside and not self._swap.imitates and self._swap.tolerance < math.inf:
            raise ValueError(
                f"the stand-in for {self._swap.part} cannot be trusted here: "
                f"{'; '.join(outside[:4])}. Fit it to data that covers this, or pass "
                "tolerance=math.inf"
            )

    def _runs_of_data(self, output: str) -> float:
        # An output that was added since, as by observe, may be as bad as the worst.
        worst = min(self._measured.values(), default=math.inf)
        passages = min(self._prepared.passages, self._measured.get(output, worst))
        error = self._trial.entries / passages + 1 / self._model._runs_of_data(output)
        return 1 / error if error else math.inf

    def _fitted_to(self) -> Any:
        return self._swap.stand_in, self._model._fitted_to()

    @property
    def _replaced(self) -> list[str]:
        """The stations that stand idle, since stand-ins do their work."""
        return [*self._swap.ties.stations, *getattr(self._model, "_replaced", [])]

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _value(self) -> Any:
        swap = self._swap
        kept = swap.outputs or (sorted(swap.dropped),) if swap.dropped else swap.outputs
        return self._model, swap.part, swap.stand_in, kept, swap.features

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this substituted model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._swap, self._prepared, self._measured)

    def __repr__(self) -> str:
        return f"substitute({self._model!r}, {self._swap.part!r})"


def _under_swaps(model: Model) -> Model:
    while isinstance(model, Substituted):
        model = model._model
    return model
