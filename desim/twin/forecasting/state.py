"""The state of a process at a moment: who is where, and for how long."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from desim.core.sealed import Sealed, create
from desim.twin.histories import Histories

if TYPE_CHECKING:
    import pandas as pd

    from desim.twin.forecasting.backtest import Backtest
    from desim.twin.model import Twin


@dataclasses.dataclass(frozen=True)
class CasePosition:
    """The last step that a case, or a branch of it, began.

    Attributes:
        step: None for a branch that has not begun.
        stage: The step's stage in the twin's histories, and ``before`` the last one's.
        since: The hours since the step ended, or since the branch could begin.
        running: Whether it, or a step within it, is in service.
        worked: For an activity in service, its hours of work so far.
        pool: The pool that serves it.
        branches: For a parallel block, the position in each branch.
    """

    step: str | None
    stage: str | None = None
    before: str | None = None
    since: float = 0.0
    running: bool = False
    worked: float = 0.0
    pool: str | None = None
    branches: tuple[CasePosition, ...] = ()


@dataclasses.dataclass(frozen=True)
class RecentLevel:
    """How the process has run of late, where that is not as the twin's log showed.

    Attributes:
        histories: The twin's, with recent routes and delays in place of older ones.
        factors: For an activity, its recent service times over the older ones.
        demand: The same for the arrival rate.
        speeds: The same for the rate of departures from a learned wait.
        notes: What has changed, in words.
    """

    histories: Histories | None = None
    factors: Mapping[str, float] = dataclasses.field(default_factory=dict)
    demand: float = 1.0
    speeds: Mapping[str, float] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Snapshot:
    """What a run needs in order to go on from a ``State``.

    Attributes:
        now: The moment, on the twin's clock.
        cases: Each open case's name, age and position.
        quiet: The hours since the last arrival.
        cleared: For each activity, the hours since it last had no queue.
        recent: The level that a run from here follows.
        ended: For a learned wait, when its latest cases began and ended it, from now.
        warnings: Those that ``state_at`` gave, which a forecast repeats.
    """

    now: float
    cases: tuple[tuple[Any, float, CasePosition], ...] = ()
    quiet: float = 0.0
    cleared: Mapping[str, float] = dataclasses.field(default_factory=dict)
    recent: RecentLevel = RecentLevel()
    ended: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class State(Sealed):
    """The cases that are under way at a moment.

    Attributes:
        time: The moment.
        cases: One row for each activity that a case is in or waits for: case,
            activity, status ("in service" or "waiting"), the hours in that status,
            the case's age, and the chance that it is still open. A log does not say
            what a case waits for, so that activity is the likeliest one.
    """

    time: pd.Timestamp
    cases: pd.DataFrame
    _snapshot: Snapshot
    _backtest: Backtest | None = None

    _maker = "twin.state_at(log)"

    def emptied(self) -> State:
        """The same moment with no case under way."""
        empty = dataclasses.replace(self._snapshot, cases=(), ended={}, warnings=())
        return self._with(cases=self.cases.iloc[:0], _snapshot=empty)

    def _value(self) -> Any:
        return dataclasses.replace(self._snapshot, warnings=())

    def __repr__(self) -> str:
        count = len(self._snapshot.cases)
        title = f"{count} cases under way at {self.time:%Y-%m-%d %H:%M}"
        if self.cases.empty:
            return title
        sums = self.cases.groupby(["activity", "status"])["open"].sum().round(1)
        return f"{title}\n{sums.unstack(fill_value=0).to_string()}"


def state_of(time: pd.Timestamp, cases: pd.DataFrame, snapshot: Snapshot) -> State:
    """Make a state from what users see of it and what runs need of it."""
    return create(State, time=time, cases=cases, _snapshot=snapshot)


def snapshot_of(state: State) -> Snapshot:
    """What a run needs in order to go on from a state."""
    return state._snapshot


def backtest_of(state: State) -> Backtest | None:
    """The test of forecasts on the log that a state was read from."""
    return state._backtest


def with_backtest(state: State, backtest: Backtest | None) -> State:
    """A copy of a state with another such test."""
    return create(State, **vars(state) | {"_backtest": backtest})


def initial_snapshot(twin: Twin) -> Snapshot:
    """Where a twin's runs begin: at its state, or empty at its start."""
    return snapshot_of(twin.state) if twin.state else Snapshot(twin.start)


def check_state(twin: Twin, state: Any) -> None:
    """Refuse a state that a twin could not go on from."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}; pass twin.state_at(log)")
    places = [place for _, _, place in snapshot_of(state).cases]
    for place in places:
        places += place.branches
        known = place.step is None or place.step in twin.activities
        if place.branches:
            known = len(twin.parallel.get(place.step or "", ())) == len(place.branches)
        if not known:
            raise ValueError(
                f"the state has a case at {place.step!r}, which this twin lacks; take "
                "the state with this twin's own state_at"
            )
