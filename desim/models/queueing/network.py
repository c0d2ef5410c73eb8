"""The queueing network as a model."""

from __future__ import annotations

import functools
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import simpy
from numpy.typing import NDArray

from desim.compiled.packing import can_pack
from desim.core.dotted import changed_members, merge_arguments
from desim.core.errors import unknown_name, whole_number
from desim.core.introspection.values import FrozenDict
from desim.core.model import Model
from desim.core.streams import Streams, replication_keys, resolve_seed
from desim.core.types import Array
from desim.inputs.distributions import Distribution
from desim.inputs.schedules import Schedule
from desim.models.queueing import logs
from desim.models.queueing.checking import allocate
from desim.models.queueing.editing import pooling, rerouting
from desim.models.queueing.editing import stations as station_edits
from desim.models.queueing.editing.draft import Draft
from desim.models.queueing.editing.source import python_source
from desim.models.queueing.parts import Station
from desim.models.queueing.plan import Plan
from desim.models.queueing.results import scalar_outputs
from desim.models.queueing.simpy import attaching
from desim.models.queueing.simpy.engine import SimPyRun
from desim.models.queueing.theory import flows
from desim.models.queueing.theory.rule_shares import with_rule_shares

if TYPE_CHECKING:
    import pandas

    from desim.core.graph import Graph
    from desim.models.queueing.compiled.engine import Engine

_NOTHING = FrozenDict()


class QueueingNetwork(Model):
    """A network of queues.

    Args:
        stations: Names mapped to a ``Station`` each.
        arrivals: For a station, a route or a ``ShortestQueue``: a distribution of
            gaps, a ``Schedule`` of rates, a list of times, a ``desim.inputs.Arrivals``,
            ``Gaps`` or a ``Population``; or class names mapped to one of those.
        routing: For a station or a route, where its customers go next: a name or a
            ``ShortestQueue``; those mapped to shares, of which the rest leave; or a
            function from the situation to a name, or to None for the way out.
        class_routing: For a class, the entries of ``routing`` that differ for it.
        routes: Names mapped to lists of ``Step``, ``Seize``, ``Release``, ``Delay`` and
            ``Parallel``. A route's name can stand wherever customers are sent.
        priorities: Class names mapped to numbers. Lower goes first, unlisted last.
        initial: For a station, who is there at time 0: a count, class names mapped to
            counts, or a list of ``Customer``.
        horizon: When arrivals and counting end, just before what is due at that time.
            Those still inside are then followed until they leave, so that waits and
            sojourns leave nobody out.
        warm_up: When measuring starts.
        paths: Sample paths to add to the outputs: ``"waits"``, ``"sojourns"``,
            ``"interdepartures"``, ``"occupancies"``, ``"<station>.waits"`` and so on.
        path_length: The most values that a path keeps.
        max_customers: A run stops with an error if more are present at once.

    The outputs are ``sojourn`` (the mean over those who are not lost), ``throughput``,
    ``lost`` (a count), ``<station>.wait``, ``.queue`` and ``.utilization``, and others
    that docs/queueing.md lists.

    >>> line = QueueingNetwork(
    ...     stations={"cut": Station(service=2), "sew": Station(service=3)},
    ...     arrivals={"cut": [0, 1]},
    ...     routing={"cut": "sew"},
    ...     horizon=10,
    ... )
    >>> float(line.run(simpy.Environment(), Streams(1))["sojourn"])
    6.0
    """

    stations: Mapping[Any, Station]
    arrivals: Mapping[Any, Any] = _NOTHING
    routing: Mapping[Any, Any] = _NOTHING
    class_routing: Mapping[str, Mapping[Any, Any]] = _NOTHING
    routes: Mapping[str, Any] = _NOTHING
    priorities: Mapping[str, float] = _NOTHING
    initial: Mapping[Any, Any] = _NOTHING
    horizon: float = 10_000
    warm_up: float = 0
    paths: Sequence[str] = ()
    path_length: int | None = None
    max_customers: int = 500_000

    def __post_init__(self) -> None:
        if isinstance(self.paths, str):
            self.__dict__["paths"] = (self.paths,)
        if self.path_length is not None:
            length = whole_number("path_length", self.path_length, least=1)
            self.__dict__["path_length"] = length
        logs.path_sources(self._plan, self.paths)
        flows.warn_of_overload(self._plan, self._flows)

    def run(self, env: simpy.Environment, streams: Streams) -> dict[str, Any]:
        """Run once on SimPy."""
        tallies, log = SimPyRun(env, streams, self._plan, bool(self.paths)).simulate()
        scalars = scalar_outputs(self._plan, tallies)
        return {n: float(v[0]) for n, v in scalars.items()} | self._paths_of(log)

    def attach(
        self, env: simpy.Environment, streams: Streams
    ) -> Callable[..., Generator[simpy.Event, Any, str | None]]:
        """Run inside your own SimPy model, like a stand-in: ``yield from visit(kind)``.

        Your calls take the place of the arrivals, which only say where each class enters.
        ``visit`` returns None, or ``"rejected"``, ``"balked"`` or ``"reneged"``.
        """
        return attaching.attach(env, streams, self._plan)

    def as_graph(self) -> Graph:
        """The stations and routes, with what the traffic equations say of them."""
        from desim.models.queueing.theory.graph import network_graph

        return network_graph(*self._measured)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters, by name. ``routes`` is one only if there are any."""
        return {n: v for n, v in super().params.items() if n != "routes" or v}

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed, as in ``{"stations.desk.servers": 3}``."""
        params = super().params
        return type(self)(
            **params | changed_members(params, merge_arguments(changes, more))
        )

    def insert(
        self,
        name: Any,
        station: Station,
        *,
        after: Any = None,
        before: Any = None,
        share: float = 1.0,
    ) -> Self:
        """A copy with a new station, right ``after`` or ``before`` each visit to another.

        The ``share`` of customers who visit it then go on as they would have.
        """
        station_edits.insert(draft := Draft(self), name, station, after, before, share)
        return draft.build(self)

    def pool(self, names: Sequence[Any], *, name: Any) -> Self:
        """A copy in which some stations are one, with one queue and all their servers.

        Each job keeps its service time, and goes on where it did.
        """
        pooling.pool(draft := Draft(self), names, name)
        return draft.build(self)

    def reroute(self, station: Any, shares: Any, *, kind: str | None = None) -> Self:
        """A copy that sends these ``shares`` of those who leave a station to these places.

        The others go where they did, in the same proportions. With ``kind``, only that
        class is rerouted.
        """
        rerouting.reroute(draft := Draft(self), station, shares, kind)
        return draft.build(self)

    def remove(self, station: Any) -> Self:
        """A copy without a station: customers go on at once to what came after it."""
        station_edits.remove(draft := Draft(self), station)
        return draft.build(self)

    def to_python(self) -> str:
        """The source of a file that defines this network as ``model``, to keep or edit."""
        return python_source(self)

    @property
    def loads(self) -> dict[Any, float]:
        """For each station, the work that it is offered over the work it can do.

        Pilot runs measure the ``shares`` of a routing rule that does not declare them.
        """
        found = zip(self._plan.nodes, self._measured[1].load.tolist(), strict=True)
        loads = {node.name: load for node, load in found}
        return {name: loads[name] for name in self.stations}

    def event_log(
        self, *, seed: int | None = None, replication: int = 0, engine: str = "auto"
    ) -> pandas.DataFrame:
        """A row for each visit of the run that ``Simulator`` makes with this seed.

        The columns are entity, kind, station, requested, started, ended, left and
        outcome. The warm-up is included, and a time from the horizon on is NaN.
        """
        return logs.visit_table(self._plan, self._log(seed, replication, engine))

    def customers(
        self, *, seed: int | None = None, replication: int = 0, engine: str = "auto"
    ) -> pandas.DataFrame:
        """Like ``event_log``, by customer: entity, kind, entered, left and outcome."""
        return logs.customer_table(
            self._plan, self._log(seed, replication, engine, visits=False)
        )

    @classmethod
    def random(
        cls,
        rng: np.random.Generator | int | None = None,
        *,
        stations: int | tuple[int, int] = (3, 10),
        load: float | tuple[float, float] = (0.3, 0.85),
        **params: Any,
    ) -> Self:
        """A network with random routes, servers and distributions.

        ``load`` is that of the busiest station, and a pair is a range to draw from.
        One customer arrives in a unit of time. ``params`` sets the other fields.
        """
        from desim.models.queueing.random_networks import random_fields

        fields = random_fields(np.random.default_rng(rng), stations, load)
        return cls(**{**fields, **params})

    @functools.cached_property
    def _plan(self) -> Plan:
        return allocate(self)

    @functools.cached_property
    def _flows(self) -> flows.Flows:
        return flows.solve(self._plan)

    @functools.cached_property
    def _measured(self) -> tuple[Plan, flows.Flows]:
        plan = with_rule_shares(self._plan)
        return plan, self._flows if plan is self._plan else flows.solve(plan)

    @functools.cached_property
    def _engine(self) -> Engine:
        from desim.models.queueing.compiled.engine import Engine

        return Engine(self._plan, self._flows)

    @functools.cached_property
    def _path_sources(self) -> dict[str, tuple[str, int | None]]:
        return logs.path_sources(self._plan, self.paths)

    def _paths_of(self, log: Array) -> dict[str, Array]:
        return {
            name: logs.sample_path(self._plan, log, path, station, self.path_length)
            for name, (path, station) in self._path_sources.items()
        }

    def _log(
        self, seed: int | None, replication: int, engine: str, visits: bool = True
    ) -> Array:
        if engine not in ("auto", "simpy"):
            raise unknown_name("engine", engine, ["auto", "simpy"])
        streams = Streams(resolve_seed(seed), replication)
        if engine == "simpy" or self._why_not_compiled():
            _, log = SimPyRun(simpy.Environment(), streams, self._plan, True).simulate()
        else:
            keys = replication_keys(streams.seed, streams.replication, 1)
            _, (log,) = self._engine.run(keys, np.asarray, visits=visits, drain=False)
        return logs.until_horizon(self._plan, log)

    def _value(self) -> Any:
        return list(self.params.values())

    def _events_per_run(self) -> float:
        return float(self._flows.inflow.sum() * self.horizon)

    def _why_not_compiled(self) -> str | None:
        for what, value in self._plan.inputs():
            if isinstance(value, Schedule | np.ndarray):
                continue
            if not isinstance(value, Distribution) or not can_pack(value):
                shown = getattr(value, "__name__", None) or f"{value!r:.60}"
                return f"{what} is {shown}, which cannot be compiled"
        return None

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        found: list[Mapping[str, Any]] = []
        for model, own in zip(models, keys, strict=True):
            read = model._paths_of if model.paths else None
            sources = model._path_sources.values()
            visits = any(path == "waits" or at is not None for path, at in sources)
            tallies, runs = model._engine.run(own, read, visits=visits)
            paths = {name: [run[name] for run in runs] for name in model.paths}
            found.append({**scalar_outputs(model._plan, tallies), **paths})
        return found

    def __getstate__(self) -> dict[str, Any]:
        derived = ("_plan", "_flows", "_measured", "_engine")
        return {n: v for n, v in super().__getstate__().items() if n not in derived}


def plan_and_flows(network: QueueingNetwork) -> tuple[Plan, flows.Flows]:
    """A network as its engines run it, and the solution of its traffic equations."""
    return network._plan, network._flows


def network_engine(network: QueueingNetwork) -> Engine:
    """A network's compiled engine, which is made once."""
    return network._engine
