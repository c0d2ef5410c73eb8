"""Forecasts of a process from its present state, with prediction intervals."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from desim.core.errors import fraction, whole_number
from desim.core.estimation.estimate import Estimate
from desim.core.io.report import Report, Reported
from desim.core.samples import Samples
from desim.core.sealed import Sealed, create
from desim.core.types import Array
from desim.running.simulator import Simulator
from desim.twin.forecasting.state import State, snapshot_of
from desim.twin.log.log import HOUR, Log
from desim.twin.report import sentence
from desim.twin.simulation.arrivals import cases_followed
from desim.twin.simulation.outputs import FORECAST_STEPS
from desim.twin.uncertainty.misfit import own_error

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
    _warnings: tuple[str, ...]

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
        return Report(title, rows, [sentence(each) for each in self._warnings])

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
) -> Forecast:
    """See ``Twin.forecast``. ``warnings`` are those that ``discover`` gave."""
    tail, n = (1 - fraction("level", level)) / 2, whole_number("n", n, least=2)
    if not isinstance(state, State):
        state = twin.state_at(state)
    model, snapshot = twin.replace(state=state, horizon=horizon), snapshot_of(state)
    samples = (simulator or Simulator()).sample(model, n, seed=seed)
    # One further run errs by its own noise, by that of the log, and by the misfit.
    stretch = np.sqrt(1 + max(cases_followed(model), 1) / (twin.logged_cases or np.inf))
    cycle_time = float(pd.Series(samples["cycle_time"]).mean())
    z = -special.ndtri(tail)
    misfit = z * own_error(model, "cycle_time", 1.0, cycle_time)

    def spread(values: Array, *, of_cases: bool = False) -> dict[str, Array]:
        # These order statistics cover a further run at the stated rate.
        ends = np.quantile(values, [tail, 1 - tail], axis=0, method="weibull")
        mean = values.mean(axis=0)
        # What all runs agree on for a case, such as a night, is no part of the misfit.
        doubtful = np.minimum(mean, ends[1] - ends[0]) if of_cases else mean
        error = misfit * doubtful
        hours, usual = twin.misfit.remaining
        if of_cases and len(mean) and usual:
            error = np.hypot(error, z * hours * max(mean.mean() / usual, 1))
        below, above = np.hypot((1 if of_cases else stretch) * (ends - mean), error)
        low, high = np.maximum(mean - below, 0), mean + above
        return {"mean": mean, "low": low, "high": high}

    def estimate(name: str) -> Estimate:
        known = samples[name][~np.isnan(samples[name])]  # a run may have had no case
        mean, low, high = spread(known if len(known) else np.array([np.nan])).values()
        return Estimate(mean, low, high, len(known), level, n - len(known))

    hours = np.linspace(0, horizon, FORECAST_STEPS + 1)
    times = pd.DatetimeIndex([state.time + h * HOUR for h in hours], name="time")
    names = pd.Index([name for name, _, _ in snapshot.cases], name="case")
    remaining = samples["remaining"] if len(names) else np.empty((n, 0))
    return create(
        Forecast,
        state=state,
        in_system=pd.DataFrame(spread(samples["in_system"]), index=times),
        cases=pd.DataFrame(spread(remaining, of_cases=True), index=names),
        completed=estimate("completed"),
        cycle_time=estimate("cycle_time"),
        samples=samples,
        _warnings=(*warnings, *snapshot.warnings, *snapshot.recent.notes),
    )
