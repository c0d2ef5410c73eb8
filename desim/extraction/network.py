"""The network that ``desim.extract`` returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import simpy
from numpy.typing import NDArray

from desim.core.errors import SimulationError
from desim.core.introspection.values import FrozenDict
from desim.core.io.report import Report
from desim.core.model import call_text
from desim.core.streams import Streams, replication_keys
from desim.core.types import Array
from desim.extraction import measures
from desim.extraction.crowding import (
    CrowdWatch,
    beyond_limits,
    pooled_limits,
    unchecked,
)
from desim.inputs.distributions import amount
from desim.models.queueing import logs
from desim.models.queueing.network import QueueingNetwork, plan_and_flows
from desim.models.queueing.results import Tallies, scalar_outputs
from desim.models.queueing.simpy.attaching import attach
from desim.models.queueing.simpy.engine import SimPyRun
from desim.models.queueing.sources import Population

_NOTHING = FrozenDict()
_OF_THE_CHECK = (  # fields that would bury a message that shows the network
    *("runs_of_data", "traced_visits", "checked_up_to"),
    *("jammed_beyond", "jammed_runs", "knows_the_rest"),
)
_UNCHECKED = Report("This network was not checked against an original", [])


class ExtractedNetwork(QueueingNetwork):
    """A ``QueueingNetwork`` that was estimated from traces of another model.

    Its outputs are named and defined as ``desim.observe`` has them, so that the two
    can be compared. Its intervals include the error of its inputs, after edits too.

    Args:
        downtime: The classes that hold servers only to close them.
        until_empty: Whether a run lasts until all have left, well within the horizon.
        runs_of_data: For some outputs, how many runs of the original would be as sure.
            That of ``"stay"`` also serves for the others.
        traced_visits: Each station's visits in one of those runs. A design that makes
            more is less sure in proportion.
        checked_up_to: The longest ``"<station>.queue"`` and ``"<station>.wait"`` at
            which it was checked; perhaps the most ``"<station>.visits"`` of a run, and
            the ``"horizon"``. A design that goes beyond them fails when it is run.
        jammed_beyond: Those limits without the runs that were jammed or longer. A
            design that goes beyond them is only as sure as ``jammed_runs`` runs.
        knows_the_rest: Whether the traces show how those go on who are inside at the
            horizon. If not, it has no ``sojourn``, and no paths of sojourns or waits.
    """

    downtime: Sequence[str] = ()
    until_empty: bool = False
    runs_of_data: Mapping[str, float] = _NOTHING
    traced_visits: Mapping[str, float] = _NOTHING
    checked_up_to: Mapping[str, float] = _NOTHING
    jammed_beyond: Mapping[str, float] = _NOTHING
    jammed_runs: float = math.inf
    knows_the_rest: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, runs in self.runs_of_data.items():
            amount(f"runs_of_data[{name!r}]", runs, positive=True)
        for name, limit in (*self.checked_up_to.items(), *self.jammed_beyond.items()):
            amount(f"the limit of {name!r}", limit)
        for path in () if self.knows_the_rest else self.paths:
            if path.endswith(("waits", "sojourns")):
                raise ValueError(
                    f"the path {path!r} follows entities past the horizon, and the "
                    "traces do not show their times or shifts there; trace longer runs"
                )

    @property
    def report(self) -> Report:
        """The network as it was extracted, against fresh runs of the original."""
        return self.__dict__.get("_report", _UNCHECKED)  # type: ignore[no-any-return]

    @property
    def is_checked(self) -> bool:
        """Whether this design is within ``checked_up_to``, and so will run."""
        return not self._beyond[0]

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed. A dotted name reaches a nested field."""
        return with_report(super().replace(changes, **more), self.report)

    def pool(self, names: Sequence[Any], *, name: Any) -> Self:
        """As for any network. The pool is checked as far as the least of its stations."""
        return (
            super()
            .pool(names, name=name)
            .replace(
                checked_up_to=pooled_limits(self.checked_up_to, names, name),
                jammed_beyond=pooled_limits(self.jammed_beyond, names, name),
            )
        )

    def attach(self, env: simpy.Environment, streams: Streams) -> Callable[..., Any]:
        """As for any network. It fails once it is more crowded than was checked."""
        return attach(env, streams, self._plan, CrowdWatch(self.checked_up_to))

    def run(self, env: simpy.Environment, streams: Streams) -> dict[str, Any]:
        """Run once on SimPy."""
        self._refuse_unchecked()
        tallies, log = SimPyRun(env, streams, self._plan, True).simulate()
        sums = self._no_sums(1)
        self._add_run(log, sums[0])
        scalars = self._outputs(tallies, sums)
        return {n: float(v[0]) for n, v in scalars.items()} | self._paths_of(log)

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        return [m._run_keys(own) for m, own in zip(models, keys, strict=True)]

    def _run_keys(self, keys: NDArray[np.uint64]) -> dict[str, Any]:
        self._refuse_unchecked()
        sums = self._no_sums(len(keys))
        unused = iter(sums)

        def read(log: Array) -> Any:
            self._add_run(log, next(unused))
            return self.paths and self._paths_of(log)

        tallies, runs = self._engine.run(keys, read)
        paths = {name: [run[name] for run in runs] for name in self.paths}
        return self._outputs(tallies, sums) | paths

    def _log(
        self, seed: int | None, replication: int, engine: str, visits: bool = True
    ) -> Array:
        self._refuse_unchecked()
        return super()._log(seed, replication, engine, visits)

    def _pilot_logs(self, n: int) -> list[Array]:
        if self._why_not_compiled():
            return [QueueingNetwork._log(self, 0, i, "simpy") for i in range(n)]
        read = functools.partial(logs.until_horizon, self._plan)
        return self._engine.run(replication_keys(0, 0, n), read, drain=False)[1]

    @functools.cached_property
    def _beyond(self) -> list[str | None]:
        return beyond_limits(self, self.checked_up_to, self.jammed_beyond)

    def _refuse_unchecked(self) -> None:
        if cause := self._beyond[0]:
            raise unchecked(cause)

    def _no_sums(self, n: int) -> Array:
        rows, classes = len(self._plan.nodes) + 1, len(self._plan.classes)
        return np.zeros((n, rows, classes, measures.WIDTH))

    def _add_run(self, log: Array, sums: Array) -> None:
        end = math.inf if self.until_empty else self._plan.horizon
        measures.add_run(log, self._plan.warm_up, end, self._is_downtime, sums)

    @functools.cached_property
    def _is_downtime(self) -> NDArray[np.bool_]:
        return np.array([kind in self.downtime for kind in self._plan.classes])

    @np.errstate(invalid="ignore", divide="ignore")
    def _outputs(self, tallies: Tallies, sums: Array) -> dict[str, Array]:
        plan, own = self._plan, scalar_outputs(self._plan, tallies)
        streams = {
            number: kind
            for number, kind in enumerate(plan.classes)
            if kind and kind not in self.downtime
        }
        closed = [s for s in plan.sources if isinstance(s.process.timing, Population)]
        for kind, _ in (pair for source in closed for pair in source.mix):
            measures.leave_out_entities(sums, kind)  # as a trace does
        found = measures.named_sums(sums, [node.name for node in plan.nodes], streams)
        if len(closed) == len(plan.sources) and not plan.initial:
            found["arrivals"] = found["unfinished"] = np.full(len(sums), np.nan)
        ends = sums[:, -1, 0, measures.END]
        if ends.max() > plan.horizon:
            raise SimulationError(
                f"a run lasts until {ends.max():g}; with until_empty, give the network "
                "a horizon beyond that"
            )
        down, queued = sums[..., measures.DOWN :].sum(axis=2).T
        for i, node in enumerate(plan.nodes):
            whole = node.staffed(plan.warm_up, plan.horizon)
            staffed: Any = whole
            if self.until_empty:
                staffed = np.array([node.staffed(plan.warm_up, end) for end in ends])
            busy = own[f"{node.name}.utilization"] * min(whole, 1e300) - down[i]
            area = own[f"{node.name}.queue"] * (plan.horizon - plan.warm_up) - queued[i]
            found[f"{node.name}.utilization"] = busy / (staffed - down[i])
            found[f"{node.name}.queue"] = area / (ends - plan.warm_up)
            if self.downtime:
                found[f"{node.name}.downtime"] = down[i] / staffed
        return found | {
            n: v for n, v in own.items() if n not in found and self._keeps(n)
        }

    def _keeps(self, output: str) -> bool:
        """Whether one of a plain network's other outputs holds for this one."""
        if self.downtime:
            return False  # they would count the breaks
        if output.endswith("sojourn") and not self.knows_the_rest:
            return False
        rates = "throughput", "occupancy", "blocked", "down"
        return not (self.until_empty and output.rpartition(".")[2] in rates)

    def _runs_of_data(self, output: str) -> float:
        runs = self.runs_of_data.get(output, self.runs_of_data.get("stay", math.inf))
        return (min(runs, self.jammed_runs) if self._beyond[1] else runs) / self._growth

    def __repr__(self) -> str:
        shown = {k: v for k, v in self.params.items() if k not in _OF_THE_CHECK}
        return call_text(type(self).__name__, shown)

    def _fitted_to(self) -> Any:
        return self.traced_visits, self.runs_of_data, repr(self.report.rows)

    @functools.cached_property
    def _growth(self) -> float:
        """How many times more visits it makes than were traced, where that is most."""
        then, now = self.traced_visits, expected_visits(self)
        ratios = [now[name] / then[name] for name in now if then.get(name)]
        if gone := sum(then[name] for name in then if name not in now):
            ratios.append(sum(now[name] for name in now if name not in then) / gone)
        return max([1.0, *filter(math.isfinite, ratios)])


def expected_visits(network: ExtractedNetwork) -> dict[str, float]:
    """Each station's visits in a run, by the traffic equations."""
    plan, flows = plan_and_flows(network)
    visits = flows.inflow.sum(axis=0) * network.horizon
    return {node.name: float(v) for node, v in zip(plan.nodes, visits, strict=True)}


def with_report(network: Any, report: Report) -> Any:
    """Give a new network its report, which is no parameter."""
    network.__dict__["_report"] = report
    return network
