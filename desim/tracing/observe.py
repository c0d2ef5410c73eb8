"""Station statistics as a model's outputs."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, Self

from desim.core.global_state import GLOBAL_STATE
from desim.core.graph import Graph
from desim.core.model import Model, as_models
from desim.core.outputs import as_outputs
from desim.core.streams import Streams
from desim.tracing.run_record import RunRecord
from desim.tracing.trace import MAX_EVENTS, check_options, trace
from desim.tracing.warnings import EmptyTraceWarning, NoStationsError, doubts
from desim.wrapping.function import Wrapped

if TYPE_CHECKING:
    import simpy

# Each output's suffix, and its column in the station table.
_OUTPUTS = {
    "wait": "mean_wait",
    "queue": "mean_queue",
    "utilization": "utilization",
    "hold": "mean_hold",
    "served": "served",
    "waiting": "waiting",
    "reneged": "reneged",
}


def observe(
    model: Model, *, warm_up: float = 0.0, max_events: int | None = MAX_EVENTS
) -> Model:
    """Add each station's statistics to a model's outputs. It need return none itself.

    They are ``"<station>.wait"``, ``.queue``, ``.utilization``, ``.hold``, ``.served``,
    ``.waiting`` (at the end) and ``.reneged``, as in ``desim.trace``. ``"arrivals"``
    and ``"unfinished"`` count entities. An output of the model's own keeps its
    name. The parameters stay the same.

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
    inner = model._model if isinstance(model, Observed) else model
    return Observed(inner, *check_options(warm_up, max_events))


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
        """Run the model under a trace that keeps no log."""
        traced = trace(self._warm_up, log=False, max_events=self._max_events)
        with GLOBAL_STATE, traced._watching():
            own = own_outputs(self._model, env, streams)
        record = traced._last_with_stations()
        for doubt in doubts(record or traced._found):
            if isinstance(doubt, EmptyTraceWarning):
                raise (ValueError if record else NoStationsError)(str(doubt))
        left_out = {*own, *unseen_outputs(self._replaced)}
        return own | {n: v for n, v in _outputs(record).items() if n not in left_out}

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


def own_outputs(
    model: Model, env: simpy.Environment, streams: Streams
) -> dict[str, Any]:
    """Run a model that may return nothing, or an object that is not a result."""
    wrapped = isinstance(model, Wrapped)
    run = model._call(streams) if wrapped else model.run(env, streams)  # type: ignore[attr-defined]
    try:
        return as_outputs(run)
    except (TypeError, ValueError):
        if isinstance(run, Mapping | numbers.Number):
            raise
        return {}


def unseen_outputs(replaced: Collection[str]) -> set[str]:
    """The outputs that a trace gets wrong if a stand-in does these stations' work."""
    names = {f"{station}.{suffix}" for station in replaced for suffix in _OUTPUTS}
    return names | {"arrivals", "unfinished"} if names else names


def _outputs(record: RunRecord | None) -> dict[str, float]:
    if record is None:
        return {}
    outputs = {
        f"{name}.{suffix}": row[column]
        for name, row in record.statistics().items()
        for suffix, column in _OUTPUTS.items()
        if suffix != "utilization" or row["capacity"] < math.inf
    }
    return outputs | {"arrivals": record.entities, "unfinished": record.unfinished}


def warm_up_of(model: Model) -> float:
    """The time that an observed model leaves out of its statistics; 0 for any other."""
    return model._warm_up if isinstance(model, Observed) else 0
