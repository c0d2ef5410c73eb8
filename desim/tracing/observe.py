"""Station statistics as a model's outputs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from desim.core.global_state import GLOBAL_STATE
from desim.core.graph import Graph
from desim.core.model import Model, as_models
from desim.core.streams import Streams
from desim.tracing.outputs import own_outputs, station_outputs, unseen_outputs
from desim.tracing.trace import MAX_EVENTS, check_options, trace
from desim.tracing.warnings import EmptyTraceWarning, NoStationsError, trace_warnings

if TYPE_CHECKING:
    import simpy


def observe(
    model: Model, *, warm_up: float = 0.0, max_events: int | None = MAX_EVENTS
) -> Model:
    """Add each station's statistics to a model's outputs. It need return none itself.

    They are ``"<station>.wait"``, ``.wait_of_started``, ``.queue``, ``.utilization``,
    ``.hold``, ``.served``, ``.waiting`` (at the end) and ``.reneged``. ``.wait`` counts
    every request: those who gave up, and those still waiting, with a projection of the
    rest of their wait. ``"arrivals"`` and ``"unfinished"`` count entities. An output of
    the model's own keeps its name. The parameters stay the same.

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
    return Observed(unobserved(model), *check_options(warm_up, max_events))


class Observed(Model):
    """The model that ``observe`` makes."""

    def __init__(self, model: Model, warm_up: float, max_events: int | None) -> None:
        self.__dict__.update(_model=model, _warm_up=warm_up, _max_events=max_events)

    @property
    def params(self) -> dict[str, Any]:
        """Those of the model that is observed."""
        return dict(self._model.params)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed."""
        model = self._model.replace(changes, **more)
        return type(self)(model, self._warm_up, self._max_events)

    def as_graph(self) -> Graph:
        """That of the model that is observed."""
        graph: Graph = self._model.as_graph()
        return graph

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        """Run the model under a trace."""
        traced = trace(self._warm_up, max_events=self._max_events)
        with GLOBAL_STATE, traced._watching():
            own = own_outputs(self._model, env, streams)
        record = traced._last_with_stations()
        for warning in trace_warnings(record or traced._found):
            if isinstance(warning, EmptyTraceWarning):
                raise (ValueError if record else NoStationsError)(str(warning))
        left_out = {*own, *unseen_outputs(self._replaced)}
        found = station_outputs(record) if record else {}
        return own | {n: v for n, v in found.items() if n not in left_out}

    @property
    def _replaced(self) -> list[str]:
        return getattr(self._model, "_replaced", [])

    def _may_reseed(self) -> bool:
        return bool(self._model._may_reseed())

    def _runs_of_data(self) -> float:
        return float(self._model._runs_of_data())

    def _value(self) -> Any:
        return self._model, self._warm_up

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self.params:
            return self.params[name]
        raise AttributeError(f"this observed model has no parameter {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._warm_up, self._max_events)

    def __repr__(self) -> str:
        warm_up = f", warm_up={self._warm_up:g}" if self._warm_up else ""
        return f"observe({self._model!r}{warm_up})"


def unobserved(model: Model) -> Model:
    """The model that was given to ``observe``; any other model is returned as it is."""
    return model._model if isinstance(model, Observed) else model


def warm_up_of(model: Model) -> float:
    """The time that an observed model leaves out of its statistics; 0 for any other."""
    return model._warm_up if isinstance(model, Observed) else 0
