"""Forecasts of a process from its present state, with prediction intervals."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from desim.core.errors import fraction, whole_number
from desim.core.estimation.estimate import Estimate
from desim.core.io.report import Report, Reported
from desim.core.samples import Samples
from desim.core.sealed import Sealed, create
from desim.running.simulator import Simulator
from desim.twin.forecasting.backtest import MOST_RUNS
from desim.twin.forecasting.intervals import PredictionIntervals
from desim.twin.forecasting.state import State, backtest_of, snapshot_of
from desim.twin.log.log import HOUR, Log
from desim.twin.report import follow_up_notes, sentence
from desim.twin.simulation.outputs import FORECAST_STEPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from desim.twin.model import Twin


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Forecast(Reported, Sealed):
    """Means with prediction intervals: they cover what happens, not the mean.

    Attributes:
        state: Where it starts.
        in_system: The cases begun and not finished, by time: mean, low, high.
        cases: The hours that remain for each case of the state: mean, low, high.
        completed: The cases that finish within the horizon.
        cycle_time: The mean cycle time of the state's cases and of those that arrive
            within the horizon.
        samples: The runs. Two forecasts with one seed share random numbers.
    """

    state: State
    in_system: pd.DataFrame
    cases: pd.DataFrame
    completed: Estimate
    cycle_time: Estimate
    samples: Samples
    _notes: tuple[str, ...]

    _maker = "twin.forecast(state)"

    @property
    def report(self) -> Report:
        """The headline figures, and any reasons to distrust them."""
        last = self.in_system.iloc[-1]
        rows = [{"what": "cases under way at the end", **last.to_dict()}]
        for what, each in {
            "cases completed": self.completed,
            "mean cycle time, hours": self.cycle_time,
        }.items():
            rows.append(
                {"what": what, "mean": each.value, "low": each.low, "high": each.high}
            )
        title = (
            f"Forecast from {self.state.time:%Y-%m-%d %H:%M} to "
            f"{self.in_system.index[-1]:%Y-%m-%d %H:%M}, with "
            f"{self.completed.level:.0%} prediction intervals"
        )
        return Report(title, rows, list(self._notes))

    def plot(self, *, ax: Axes | None = None) -> Axes:
        """The cases under way over time, with the interval."""
        from desim.plots.twin import plot_forecast

        return plot_forecast(self, ax=ax)


def forecast(
    twin: Twin,
    state: State | Log,
    horizon: float,
    n: int,
    level: float,
    seed: int | None,
    simulator: Simulator | None,
    warnings: Sequence[str],
    replaced: Sequence[str],
) -> Forecast:
    """See ``Twin.forecast``. ``warnings`` are those that ``discover`` gave.

    Stand-ins do the activities ``replaced``.
    """
    level, n = fraction("level", level), whole_number("n", n, least=2)
    if not isinstance(state, State):
        state = twin.state_at(state)
    model, snapshot = twin.replace(state=state, horizon=horizon), snapshot_of(state)
    samples = (simulator or Simulator()).sample(model, n, seed=seed)
    backtest = backtest_of(state)
    errors = (
        backtest.errors(horizon, min(max(n // 4, 3), MOST_RUNS)) if backtest else None
    )
    intervals = PredictionIntervals(model, samples, level, replaced, errors)
    hours = np.linspace(0, horizon, FORECAST_STEPS + 1)
    times = pd.DatetimeIndex([state.time + h * HOUR for h in hours], name="time")
    names = pd.Index([name for name, _, _ in snapshot.cases], name="case")
    notes = *warnings, *snapshot.warnings, *intervals.notes, *snapshot.recent.notes
    return create(
        Forecast,
        state=state,
        in_system=pd.DataFrame(intervals.of_output("in_system"), index=times),
        cases=pd.DataFrame(intervals.of_cases(), index=names),
        completed=intervals.estimate("completed"),
        cycle_time=intervals.estimate("cycle_time"),
        samples=samples,
        _notes=(*map(sentence, notes), *follow_up_notes(twin)),
    )
