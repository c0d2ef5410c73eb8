"""The twin: a model of a process that is kept in step with its event log."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import simpy

from desim.core.errors import whole_number
from desim.core.introspection.values import FrozenDict
from desim.core.model import Model
from desim.core.streams import Streams
from desim.inputs.adapters import as_distribution
from desim.inputs.distributions import Exponential, amount, amounts
from desim.twin import edits
from desim.twin.forecasting.state import State, check_state, with_backtest
from desim.twin.histories import Histories
from desim.twin.hours import arrival_rate
from desim.twin.parts import Activity, Pool, check_staff
from desim.twin.report import graph_of, report_of, sentence, source_of
from desim.twin.routes import Routes
from desim.twin.simulation.arrivals import batch_sizes, cases_followed
from desim.twin.simulation.network import StandIns
from desim.twin.simulation.outputs import outputs_of
from desim.twin.simulation.running import TwinSimulation
from desim.twin.uncertainty.intervals import Uncertainty
from desim.twin.uncertainty.misfit import (
    Misfit,
    check_sizes,
    is_unbounded,
)

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from desim.core.graph import Graph
    from desim.core.io.report import Report
    from desim.models.queueing.network import QueueingNetwork
    from desim.running.simulator import Simulator
    from desim.substitution.passages import Passages
    from desim.twin.drift import Baseline
    from desim.twin.forecasting.forecast import Forecast
    from desim.twin.log.log import Log


class Twin(Model):
    """A process of cases, activities and staff. Times are hours from Monday 00:00.

    ``discover`` makes one from a log; ``print`` it to read it, and ``replace`` any
    part for a what-if. Its outputs are ``"cycle_time"``, the mean over the cases of
    the hours from arrival to last end, ``"cycle_time_90"``, their 0.9 quantile,
    ``"<activity>.wait"`` for staff, ``"<pool>.utilization"``, and where cases give up,
    their share ``"<activity>.unserved"``. A run goes on until all its cases have
    finished, so the means leave none out.

    Attributes:
        arrivals: Cases an hour, as a number or a weekly Schedule; or their times.
        activities: Names mapped to ``Activity``.
        first: The shares of the steps that a case begins with.
        routing: For a step, the shares of the next ones. The rest leave.
        parallel: Steps whose branches run side by side, and end when all have.
            A branch is the shares of its first steps; the rest skip it.
        pools: Names mapped to ``Pool``.
        spacing: The gaps between arrivals, relative to their mean. Exponential
            gaps are a Poisson process; constant ones, appointments.
        batch: How many cases come together: a number, or an ``Empirical`` of numbers.
            The gaps are then those between batches.
        demand: Multiplies the arrival rate.
        cases: How many cases a run follows, from an empty system.
        start: The hour of the week at which a run starts.
        unlogged_wait: The hours of waiting for a case's first activity that its cycle
            time leaves out. A log sees a case only from its first start, so
            ``discover`` sets this to the longest such wait with the log's own staff.
            A longer queue, as with fewer staff, then still counts.
        logged_cases: How many cases the twin was built from; ``discover`` sets it. The
            intervals of estimates then include the noise of so much data. With None,
            the twin's numbers are taken as exact.
        histories: How a case's kind and past change its routes and times; ``discover``
            finds them. With None, all cases are alike.
        learned_waits: For an activity whose delay grows with the number waiting, the
            D-GGMM process that ``discover`` put in its place. Such a twin runs on SimPy.
            A change of the activity's ``delay`` drops the process.
        misfit: Its own error, which ``discover`` measures. Intervals include it.
        state: With a ``State``, a run starts from it, and follows its cases and
            those that arrive within ``horizon`` hours.

    >>> desk = Twin(
    ...     arrivals=2, first={"check": 1}, routing={"check": {"check": 0.1}},
    ...     activities={"check": Activity(service=0.25, pools="clerks")},
    ...     pools={"clerks": Pool(size=2, hours="Mon-Fri 8-18")},
    ... )
    >>> desk.replace({"pools.clerks.size": 3}).pools["clerks"].size
    3
    """

    arrivals: Any
    activities: Mapping[str, Activity]
    first: Mapping[str, float]
    routing: Mapping[str, Mapping[str, float]] = {}
    parallel: Mapping[str, Sequence[Mapping[str, float]]] = {}
    pools: Mapping[str, Pool] = {}
    spacing: Any = Exponential(mean=1)
    batch: Any = 1
    demand: float = 1.0
    cases: int = 1000
    start: float = 0.0
    unlogged_wait: float = 0.0
    logged_cases: int | None = None
    histories: Histories | None = None
    learned_waits: Mapping[str, Any] = {}
    misfit: Misfit = Misfit()
    state: State | None = None
    horizon: float = 24.0

    # No user writes these, so they are not parameters; ``replace`` hands them on.
    _stand_ins: ClassVar[StandIns] = {}
    _baseline: ClassVar[Baseline | None] = None  # what the log showed

    def __post_init__(self) -> None:
        for kind, parts in ((Activity, self.activities), (Pool, self.pools)):
            for name, part in parts.items():
                if not isinstance(part, kind):
                    raise TypeError(f"{name!r} must be a desim.twin.{kind.__name__}")
        check_staff(self.activities, self.pools)
        if not isinstance(self.histories, Histories | None):
            raise TypeError("histories must be those that discover found, or None")
        if not isinstance(self.misfit, Misfit):
            raise TypeError("misfit must be a desim.twin.Misfit; Misfit() is none")
        check_sizes(self)
        if not all(hasattr(wait, "to_text") for wait in self.learned_waits.values()):
            raise TypeError("learned_waits must be those that discover found, or {}")
        Routes.of(self).check(self.activities)
        self.__dict__.update(
            cases=whole_number("cases", self.cases, least=1),
            spacing=as_distribution(self.spacing, "spacing"),
        )
        batch_sizes(self.batch)
        amount("the mean of spacing", self.spacing.mean, positive=True)
        amount("demand", self.demand, positive=True)
        amount("horizon", self.horizon, positive=True)
        amount("start", self.start)
        amount("unlogged_wait", self.unlogged_wait)
        if self.logged_cases is not None:
            whole_number("logged_cases", self.logged_cases, least=1)
        if arrival_rate(self.arrivals) is None and (
            not len(amounts("arrivals", self.arrivals)) or self.demand != 1
        ):
            raise ValueError("arrivals given as times need at least one, and demand=1")
        if self.state is not None:
            check_state(self, self.state)

    def replace(self, changes: Mapping[str, Any] | None = None, /, **more: Any) -> Self:
        """A copy with some parameters changed, as in ``{"pools.clerks.size": 3}``."""
        other = super().replace(changes, **more)
        other.__dict__["learned_waits"] = FrozenDict(
            (name, wait)
            for name, wait in other.learned_waits.items()
            if name in other.activities
            and self.activities.get(name, other.activities[name]).delay
            == other.activities[name].delay
        )
        other.__dict__.update(_stand_ins=self._stand_ins, _baseline=self._baseline)
        return other

    def insert(
        self,
        name: str,
        activity: Activity,
        *,
        after: str | None = None,
        before: str | None = None,
        share: float = 1.0,
    ) -> Self:
        """A copy with a new activity, right ``after`` or ``before`` each visit to a step.

        The ``share`` of cases that do it then go on as they would have.
        """
        return self.replace(edits.inserted(self, name, activity, after, before, share))

    def remove(self, activity: str) -> Self:
        """A copy without an activity: cases go on at once to what came after it."""
        return self.replace(edits.removed(self, activity))

    def reroute(self, step: str, shares: Mapping[str | None, float]) -> Self:
        """A copy that sends these ``shares`` of the cases after a step to other steps.

        None is the way out. The others go where they did, in the same proportions.
        """
        return self.replace(edits.rerouted(self, step, shares))

    def pool(self, names: Sequence[str], *, name: str) -> Self:
        """A copy in which some pools are one, whose staff do all their activities."""
        return self.replace(edits.pooled(self, names, name))

    def run(self, env: simpy.Environment, streams: Streams) -> Mapping[str, Any]:
        return outputs_of(self._simulation.run_on_simpy(env, streams))

    def as_network(self) -> QueueingNetwork:
        """The network that this twin runs on, for as long as its cases take to arrive.

        Its stations are the pools, and its routes the activities. It starts empty, and
        takes its numbers as exact.
        """
        return TwinSimulation(self.replace(state=None), self._stand_ins).as_network()

    def as_graph(self) -> Graph:
        """The steps, with their service times and staff, and the routing shares."""
        return graph_of(self)

    @property
    def report(self) -> Report:
        """The activities as a table, with the staff, arrivals and warnings below."""
        notes = [f"A stand-in does {', '.join(group)}." for group in self._stand_ins]
        if self._baseline:
            notes += [*self._baseline.notes, *map(sentence, self._baseline.warnings)]
        return report_of(self, notes)

    def to_python(self) -> str:
        """The source of a file that defines this twin as ``model``, to keep or edit."""
        if self.state or self._stand_ins:
            raise ValueError("a state or a stand-in cannot be written as source")
        return source_of(self)

    def event_log(self, *, seed: int | None = None, replication: int = 0) -> Log:
        """The event log of one simulated run."""
        from desim.twin.simulation.event_log import simulated_log

        run = self._simulation.run(Streams(seed, replication))
        return simulated_log(run, self._baseline.origin if self._baseline else None)

    def state_at(self, log: Log, at: Any = None) -> State:
        """Who is where, and for how long, at a moment; by default the log's last."""
        from desim.twin.forecasting.state_reading import state_at

        logged = self._baseline.twin if self._baseline else self
        return state_at(self, self._baseline, log, at, logged._past_forecasts)

    def forecast(
        self,
        state: State | Log,
        *,
        horizon: float = 24.0,
        n: int = 200,
        level: float = 0.9,
        seed: int | None = None,
        simulator: Simulator | None = None,
    ) -> Forecast:
        """Predict the next ``horizon`` hours from a state, or from the end of a log."""
        from desim.twin.forecasting.forecast import forecast

        warnings = self._baseline.warnings if self._baseline else ()
        return forecast(
            self, state, horizon, n, level, seed, simulator, warnings, self._replaced
        )

    def drift(self, log: Log, *, since: Any = None, level: float = 0.95) -> Report:
        """Test each station of a newer log, from ``since`` on, for a change.

        The chance of any false alarm in the report is at most ``1 - level``.
        """
        from desim.twin.drift import drift

        return drift(self, self._baseline, log, since, level)

    def validate(
        self,
        log: Log,
        *,
        n: int = 20,
        level: float = 0.95,
        replay: bool = False,
        seed: int | None = None,
    ) -> Report:
        """Set a log's figures beside those of ``n`` simulated logs of its size.

        With ``replay=True`` the runs take the log's own arrival times, which tells
        a change in demand from a fault in the model.
        """
        from desim.twin.validation import validate

        return validate(self, log, self._replaced, n, level, replay, seed)

    def features(
        self, log: Log, *, length: int = 1, seed: int | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Real and simulated cases as arrays, for a two-sample test.

        A row is ``length`` successive cases, each with its cycle time, its hours of
        service and its number of events: shape (rows, 3 * length).
        """
        from desim.twin.validation import features

        return features(self, log, length, seed)

    def passages(self, log: Log, activities: Sequence[str]) -> Passages:
        """When cases entered and left a group of activities, to train a stand-in."""
        from desim.twin.substitution import passages

        return passages(self, log, activities)

    def substitute(
        self, activities: Sequence[str], stand_in: Any, *, allow_shared: bool = False
    ) -> Twin:
        """A twin in which a stand-in does a group of activities, waits included."""
        from desim.twin.substitution import checked_group

        group = checked_group(self, activities, stand_in, self._replaced, allow_shared)
        other = self.replace()
        other.__dict__["_stand_ins"] = {**self._stand_ins, group: stand_in}
        return other

    @property
    def _replaced(self) -> list[str]:
        """The activities that stand-ins do."""
        return [name for group in self._stand_ins for name in group]

    @functools.cached_property
    def _simulation(self) -> TwinSimulation:
        return TwinSimulation(self, self._stand_ins)

    @functools.cached_property
    def _past_forecasts(self) -> dict[Any, Any]:
        return {}

    def _why_not_compiled(self) -> str | None:
        return self._simulation.why_not_compiled

    @classmethod
    def _run_compiled(
        cls, models: Sequence[Self], keys: Sequence[NDArray[np.uint64]]
    ) -> list[Mapping[str, Any]]:
        found: list[Mapping[str, Any]] = []
        for model, own in zip(models, keys, strict=True):
            runs = [outputs_of(model._simulation.run_compiled(key)) for key in own]
            columns = {name: [run[name] for run in runs] for name in runs[0]}
            found.append(
                {
                    n: c if np.ndim(c[0]) else np.array(c, float)
                    for n, c in columns.items()
                }
            )
        return found

    def _events_per_run(self) -> float:
        return cases_followed(self) * sum(Routes.of(self).visits().values())

    def _runs_of_data(self, output: str) -> float:
        return self._uncertainty.runs_of_data(output)

    def _fitted_to(self) -> Any:
        log = self._baseline
        arrivals = log and (log.twin.arrivals, log.twin.spacing, log.twin.batch)
        return self.logged_cases, log and (str(log.origin), arrivals)

    def _least_value(self, output: str) -> float:
        return 0.0

    def _is_unbounded(self, output: str) -> bool:
        return is_unbounded(self, output)

    def _mean_interval(
        self, output: str, bounds: tuple[float, float, float], n: int, level: float
    ) -> tuple[float, float]:
        return self._uncertainty.mean_interval(output, bounds, n, level)

    @functools.cached_property
    def _uncertainty(self) -> Uncertainty:
        return Uncertainty(self, self._stand_ins)

    def _value(self) -> Any:
        return [*super()._value(), self._stand_ins]

    def __getstate__(self) -> dict[str, Any]:
        cached = "_simulation", "_uncertainty", "_past_forecasts"
        kept = {n: v for n, v in super().__getstate__().items() if n not in cached}
        # A worker has no use for the log that a state was read from.
        return kept | {"state": self.state and with_backtest(self.state, None)}

    def __repr__(self) -> str:
        return f"<Twin: {len(self.activities)} activities, {len(self.pools)} pools>"

    def __str__(self) -> str:
        return repr(self.report)

    def _repr_html_(self) -> str:
        return self.report._repr_html_()


def with_baseline(twin: Twin, baseline: Baseline) -> Twin:
    """A copy of a twin that remembers what its log showed, to test for drift."""
    other = twin.replace()
    other.__dict__["_baseline"] = baseline
    return other
