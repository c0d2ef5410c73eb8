"""Station statistics as a model's outputs."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self, runtime_checkable

from desim.core.dotted import merge_arguments, value_at
from desim.core.errors import UnknownName, warn
from desim.core.global_state import GLOBAL_STATE
from desim.core.graph import Graph
from desim.core.model import Model, as_models, call_text, is_traced
from desim.core.streams import Streams
from desim.tracing.expressions import (
    checked_expressions,
    evaluate,
    of_variables,
    offered_variables,
)
from desim.tracing.outputs import own_outputs, traced_outputs
from desim.tracing.parameters.adjustments import (
    ARRIVAL_FACTOR,
    CAPACITY,
    Adjuster,
    Roles,
    checked_adjustment,
    is_adjustment,
)
from desim.tracing.parameters.arrival_factor import why_not_scalable
from desim.tracing.parameters.capacity_origins import with_capacity
from desim.tracing.parameters.loaded_code import LoadedCode
from desim.tracing.parameters.own_results import UNTRIED, OwnResults, own_results
from desim.tracing.parameters.trials import Setting
from desim.tracing.pilot import pilot_graph, pilot_records
from desim.tracing.recording.recorder import RecordingOptions
from desim.tracing.trace import (
    MAX_EVENTS,
    Trace,
    checked_downtime,
    checked_max_events,
    checked_warm_up,
    new_trace,
)
from desim.tracing.warnings import (
    UNSEEN_RUNS,
    DowntimeWarning,
    EmptyTraceWarning,
    NoStationsError,
    UnadjustedWarning,
    UnseenRunsWarning,
    trace_warnings,
)

if TYPE_CHECKING:
    import simpy


def observe(
    model: Model,
    *,
    warm_up: float | Literal["auto"] | None = None,
    outputs: Mapping[str, str] | None = None,
    paths: bool | None = None,
    downtime: Collection[str] | None = None,
    max_events: int | None = MAX_EVENTS,
) -> Model:
    """Add each station's statistics to a model's outputs. It need return none itself.

    They are ``"<station>.wait"``, ``.queue``, ``.utilization`` and so on, and the paths
    ``.waits`` and ``.queues``. ``.wait`` counts every request: those who gave up, and
    those still waiting, with a projection of the rest of their wait. ``"stay"``,
    ``"stays"``, ``"arrivals"`` and ``"unfinished"`` are of the entities. An output of
    the model's own keeps its name.

    ``replace`` also takes ``"<station>.capacity"``, ``"<station>.time_factor"`` and
    ``"arrival_factor"``. A model that is observed again keeps what is not given anew.

    Args:
        model: The model.
        warm_up: The time that the statistics leave out; none by default. ``"auto"``
            chooses it from pilot runs of this design.
        outputs: More outputs, as expressions on the others or on a script's variables.
            They are run as code.
        paths: False leaves out the stations' paths and ``"stays"``, to save memory.
        downtime: As in ``desim.trace``.
        max_events: As in ``desim.trace``.

    >>> import desim, simpy
    >>> def shop(clerks=1):
    ...     env = simpy.Environment()
    ...     till = simpy.Resource(env, clerks)
    ...     till.request()
    ...     env.run(until=8)
    >>> model = observe(desim.wrap(shop, clerks=4))
    >>> desim.Simulator().estimate(model, "till.utilization", n=1).value
    0.25
    """
    if not isinstance(model, Model):
        as_models(model)
        raise TypeError("observe takes one model; call it for each")
    old = model._how if isinstance(model, Observed) else _Observation()
    how = dataclasses.replace(
        old,
        outputs=old.outputs | checked_expressions({} if outputs is None else outputs),
        paths=old.paths if paths is None else bool(paths),
        downtime=old.downtime if downtime is None else checked_downtime(downtime),
        max_events=checked_max_events(max_events),
    )
    if isinstance(warm_up, str) and warm_up == "auto":
        from desim.tracing.warm_up import chosen_warm_up

        warm_up = chosen_warm_up(unobserved(model), how.recording, how.max_events)
    if warm_up is not None:
        how = dataclasses.replace(how, warm_up=checked_warm_up(warm_up))
    if how.outputs != old.outputs and how.written is not None:
        how = _tried(how, unobserved(model), how.written)
    return Observed(unobserved(model), how)


@dataclasses.dataclass(frozen=True)
class _Observation:
    """The options of ``observe``, and the parameters that it adds to the model's.

    Attributes:
        written: The model before any capacity was set in its code.
    """

    warm_up: float = 0.0
    outputs: dict[str, str] = dataclasses.field(default_factory=dict)
    paths: bool = True
    downtime: tuple[str, ...] | None = None
    adjustments: dict[str, float] = dataclasses.field(default_factory=dict)
    roles: Roles = dataclasses.field(default=Roles(), compare=False)
    own: OwnResults = dataclasses.field(default=OwnResults(), compare=False)
    written: Model | None = dataclasses.field(default=None, compare=False)
    max_events: int | None = dataclasses.field(default=MAX_EVENTS, compare=False)

    def recording(self, **changes: Any) -> RecordingOptions:
        """The options for one run, which has no warm-up unless it is given."""
        adjuster = Adjuster(self.adjustments, self.roles) if self.adjustments else None
        return RecordingOptions(downtime=self.downtime, adjuster=adjuster, **changes)


@runtime_checkable
class ChecksEffects(Protocol):
    """A model whose parameters were found in its code, and may do nothing."""

    def check_effects(self, changes: Mapping[str, Any]) -> None:
        """Refuse these changes to its parameters if they have no effect."""


class Observed(Model):
    """The model that ``observe`` makes."""

    def __init__(self, model: Model, how: _Observation) -> None:
        self.__dict__.update(_model=model, _how=how)

    @property
    def params(self) -> dict[str, Any]:
        """Those of the model that is observed, and any capacities and factors set."""
        return dict(self._model.params | self._how.adjustments)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed."""
        other = self._changed(merge_arguments(changes, more))
        if not other._how.adjustments:
            return other
        family = self._how.written or self._model
        return type(self)(other._model, _tried(other._how, other._model, family))

    def _changed(self, given: dict[str, Any]) -> Self:
        """The copy, before any trial of its own outputs."""
        ours = {name: given.pop(name) for name in list(given) if self._adjusts(name)}
        model = self._model.replace(given) if given else self._model
        if given and isinstance(self._model, ChecksEffects):
            self._model.check_effects(given)
        adjustments = self._how.adjustments | {
            name: checked_adjustment(name, value) for name, value in ours.items()
        }
        written = model
        if (before := self._how.written) is not None:
            written = before.replace(given) if given else before
        model = _with_capacities(model, adjustments, given)
        roles = self._how.roles
        if not all(name.endswith(CAPACITY) for name in adjustments):
            roles = _roles(model, self._how.downtime)
        if ARRIVAL_FACTOR in adjustments and (reason := why_not_scalable(model, roles)):
            raise ValueError(
                f"{ARRIVAL_FACTOR!r} cannot be set for {model!r}, because {reason}; set "
                "the constant or argument for the rate of arrivals"
            )
        how = dataclasses.replace(self._how, adjustments=adjustments, roles=roles)
        if adjustments:
            how = dataclasses.replace(how, written=written, own=UNTRIED)
        return type(self)(model, how)

    def as_graph(self) -> Graph:
        """That of the model that is observed, with the capacities and factors set."""
        how = self._how
        if is_traced(self) and (how.adjustments or how.downtime is not None):
            return pilot_graph(self._model, lambda: how.recording(log=False))
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the model under a trace."""
        how = self._how
        traced = new_trace(how.recording(warm_up=how.warm_up), how.max_events)
        with GLOBAL_STATE, offered_variables() as scopes, traced._watching():
            own = own_outputs(self._model, env, streams)
        records = traced._with_stations()
        if traced._has_unseen_runs:  # those that were seen would stand for all
            traced._check_adjustments()
            if not (own or how.outputs):
                raise NoStationsError(UNSEEN_RUNS)
            if records:
                warn(UNSEEN_RUNS, UnseenRunsWarning)
            records = []
        if not (records or own or how.outputs):
            raise NoStationsError(str(trace_warnings(traced._found)[0]))
        for warning in (each for record in records for each in trace_warnings(record)):
            if isinstance(warning, EmptyTraceWarning):
                raise ValueError(str(warning))
            if isinstance(warning, DowntimeWarning):
                warn(str(warning), DowntimeWarning)
        traced._check_adjustments()
        tried = _applying(how.own, traced._options.adjuster)
        own = _masked(own, own, tried)
        found = traced_outputs(records, paths=how.paths)
        found = own | {name: value for name, value in found.items() if name not in own}
        if how.outputs:
            more = evaluate(how.outputs, self.params | found, scopes)
            found |= _masked(more, of_variables(how.outputs, more, scopes), tried)
        return found

    @property
    def _replaced(self) -> list[str]:
        return getattr(self._model, "_replaced", [])

    def _adjusts(self, name: str) -> bool:
        """Whether a name is for a capacity or a factor, and not for the model itself."""
        if not is_adjustment(name):
            return False
        try:
            value_at(self._model.params, name)
        except UnknownName:
            if name.rpartition(".")[0] in self._replaced:
                raise ValueError(
                    f"{name!r} has no effect, since a stand-in does that station's work"
                ) from None
            return True
        return False

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _runs_of_data(self, output: str) -> float:
        return float(self._model._runs_of_data(output))

    def _fitted_to(self) -> Any:
        return self._model._fitted_to()

    def _value(self) -> Any:
        how = self._how
        is_plain = how == _Observation(how.warm_up)
        return self._model, how.warm_up if is_plain else how

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this observed model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._how)

    def __repr__(self) -> str:
        how = self._how
        warm_up = f", warm_up={how.warm_up:g}" if how.warm_up else ""
        adjusted = call_text(".replace", how.adjustments) if how.adjustments else ""
        return f"observe({self._model!r}{warm_up}){adjusted}"


def _tried(how: _Observation, model: Model, family: Model) -> _Observation:
    """The options, with what trials show of the outputs of a design of this family."""
    changed = tuple(
        n for n, v in how.adjustments.items() if v != 1 or n.endswith(CAPACITY)
    )
    setting = Setting(
        how.written or model,
        how.adjustments,
        how.roles,
        how.downtime,
        how.outputs,
        LoadedCode({}),
    )
    key = family, changed, tuple(how.outputs.items())
    return dataclasses.replace(how, own=own_results(setting, model, key))


def _applying(tried: OwnResults, adjuster: Adjuster | None) -> OwnResults:
    """What the trials showed, unless this run has scaled a timeout that they never met."""
    if adjuster and tried.known != frozenset():
        for file, line in sorted(adjuster.lines - tried.lines):
            return OwnResults(
                frozenset(), f"no trial met the timeout in line {line} of {file}"
            )
    return tried


def _masked(
    outputs: dict[str, Any], names: Collection[str], tried: OwnResults
) -> dict[str, Any]:
    """The outputs, with NaN for those of ``names`` that are not known to be right."""
    unknown = [n for n in names if tried.known is not None and n not in tried.known]
    if unknown:
        more = f" and {len(unknown) - 5} more" * (len(unknown) > 5)
        warn(
            f"the outputs {unknown[:5]}{more} may not follow a capacity or a factor, and are "
            f"NaN: {tried.cause}. Use those of the stations, or set the model's own constant",
            UnadjustedWarning,
        )
    return outputs | {name: outputs[name] * math.nan for name in unknown}


def _with_capacities(
    model: Model, adjustments: Mapping[str, float], given: Mapping[str, Any]
) -> Model:
    """Set the capacities in the model's code too, unless that undoes what was ``given``."""
    for name, value in adjustments.items():
        if name.endswith(CAPACITY):
            before = model.params
            model = with_capacity(model, name.removesuffix(CAPACITY), value)
            for other in given.keys() & before.keys():
                if (
                    isinstance(before[other], int)
                    and model.params[other] != before[other]
                ):
                    raise ValueError(
                        f"{other!r} has no effect, since {name!r} is set; set only one"
                    )
    return model


@functools.lru_cache(maxsize=64)
def _roles(model: Model, downtime: tuple[str, ...] | None) -> Roles:
    runs = pilot_records(model, lambda: RecordingOptions(downtime=downtime))
    return Roles.of([record for run in runs for record in run])


def for_stations(model: Model, changes: Mapping[str, Any]) -> Model:
    """The model with capacities and factors, for a caller that needs only its stations."""
    observed: Any = observe(model)
    return observed._changed(dict(changes))


def trace_for(model: Model, warm_up: float, log: bool, max_events: int | None) -> Trace:
    """A trace under which ``unobserved(model)`` has the capacities and factors set."""
    how = model._how if isinstance(model, Observed) else _Observation()
    options = how.recording(warm_up=checked_warm_up(warm_up), log=log)
    return new_trace(options, checked_max_events(max_events))


def unobserved(model: Model) -> Model:
    """The model that was given to ``observe``; any other model is returned as it is."""
    return model._model if isinstance(model, Observed) else model


def warm_up_of(model: Model) -> float:
    """The time that an observed model leaves out of its statistics; 0 for any other."""
    return model._how.warm_up if isinstance(model, Observed) else 0
