"""The prediction intervals of a forecast, from its runs and its twin's own error."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from desim.core.estimation.estimate import Estimate
from desim.core.estimation.intervals import normal_quantile, t_quantile
from desim.core.samples import Samples
from desim.core.types import Array
from desim.twin.forecasting.state import initial_snapshot
from desim.twin.routes import Routes
from desim.twin.simulation.arrivals import cases_followed
from desim.twin.uncertainty.intervals import log_noise
from desim.twin.uncertainty.misfit import (
    BOUND,
    outlasting_share,
    own_error,
    uncovered_hours,
    unseen_time,
)

if TYPE_CHECKING:
    from desim.twin.forecasting.backtest import ForecastErrors
    from desim.twin.model import Twin

_NOTABLE = 1.5  # errors over the runs' standard deviation


class PredictionIntervals:
    """Means, lows and highs that cover one further run of a twin with a state.

    That run errs by its own noise, by that of the log, and by the twin's misfit. Where
    forecasts of the log's own past had larger ``errors``, those set the width.

    Attributes:
        notes: Why they are wider than that, in words.
    """

    def __init__(
        self,
        twin: Twin,
        samples: Samples,
        level: float,
        replaced: Collection[str],
        errors: ForecastErrors | None,
    ) -> None:
        self._replaced, self._errors = replaced, errors
        self._twin, self._samples, self._level = twin, samples, level
        self._z, self._snapshot = normal_quantile(level), initial_snapshot(twin)
        cycle_time = float(pd.Series(samples["cycle_time"]).mean())
        # The relative error that all outputs share; ``_unseen`` has the rest.
        self._misfit = own_error(twin, "completed", 1.0, cycle_time)
        self._outlasting = outlasting_share(twin.misfit)
        self._uncovered = uncovered_hours(twin, self._snapshot.now)
        self._unknown = min((self._uncovered < twin.horizon).sum() / twin.horizon, 1)
        self.notes = [
            "the twin's log has no hours like some of these, in which work may stop"
        ] * bool(self._unknown)
        if self._outlasting > (1 - level) / 2:
            self.notes.append(
                f"up to {self._outlasting:.0%} of the cases may go on for longer than the "
                "log followed them, so remaining times have no upper bound"
            )
        if errors and (ratio := errors.ratios["completed"]) > _NOTABLE**2:
            self.notes.append(
                "the intervals are widened, as forecasts of the log's own past missed "
                f"its completions by {math.sqrt(ratio):.1f} times the spread of their runs"
            )

    def of_output(self, name: str) -> dict[str, Array]:
        """The mean, low and high of an output of the whole process."""
        runs, twin = self._samples[name], self._twin
        if runs.ndim == 1:  # a run may have had no case
            runs = runs[~np.isnan(runs)] if not np.isnan(runs).all() else runs[:1]
        mean, reach = self._mean_and_reach(runs)
        noise = math.sqrt(1 + log_noise(twin)) * reach
        halves = np.hypot(noise, self._z * self._misfit * mean)
        if self._errors and len(runs) > 1:
            halves = np.maximum(
                halves, self._errors.half_width(name, runs, self._level)
            )
        halves = np.hypot(halves, self._unseen(name, mean))
        below, above = self._unknown * mean + halves
        early = self._head_starts()
        if name == "cycle_time":
            below += early.sum() / max(cases_followed(twin), 1)
            above = math.inf if self._unknown else above
        elif name == "completed":
            above += np.count_nonzero(early)
        else:
            below += np.count_nonzero(early)
        low, high = np.maximum(mean - below, 0), mean + above
        if name != "cycle_time":  # a count stands for the values within a half of it
            low, high = np.minimum(low.round(), mean), np.maximum(high.round(), mean)
        return {"mean": mean, "low": low, "high": high}

    def estimate(self, name: str) -> Estimate:
        """The same for an output that is one number."""
        missing = int(np.isnan(runs := self._samples[name]).sum())
        mean, low, high = self.of_output(name).values()
        return Estimate(mean, low, high, len(runs) - missing, self._level, missing)

    def of_cases(self) -> dict[str, Array]:
        """The mean, low and high of the hours that remain for each case of the state."""
        if not self._snapshot.cases:
            return dict.fromkeys(["mean", "low", "high"], np.empty(0))
        mean, reach = self._mean_and_reach(self._samples["remaining"])
        # What all runs agree on for a case, such as a night, is no part of the misfit.
        error = self._misfit * np.minimum(mean, reach[1] - reach[0])
        if self._errors:
            error = np.maximum(
                error, self._errors.case_error * (mean + mean.mean()) / 2
            )
        below, above = np.hypot(reach, self._z * error)
        low, high = np.maximum(mean - below - self._head_starts(), 0), mean + above
        high[high > self._uncovered.min(initial=np.inf)] = np.inf
        if self._outlasting > (1 - self._level) / 2:
            high[:] = np.inf
        return {"mean": mean, "low": low, "high": high}

    def _unseen(self, name: str, mean: Array) -> Array:
        """How far below and above its mean the time after the follow-up may put an output."""
        none = np.zeros(np.shape(mean))
        if name == "completed":
            return np.array([self._outlasting * mean, none])
        more = self._z * BOUND * unseen_time(self._twin.misfit, name)
        return np.array([none, more * mean if more < math.inf else none + more])

    def _mean_and_reach(self, runs: Array) -> tuple[Array, Array]:
        """The mean, and from it the order statistics that cover a further run."""
        tail, mean = (1 - self._level) / 2, runs.mean(axis=0)
        reach = np.quantile(runs, [tail, 1 - tail], axis=0, method="weibull") - mean
        if 1 < (n := len(runs)) < 1 / tail - 1 - 1e-9:  # even their range is too narrow
            sd = runs.std(axis=0, ddof=1) * math.sqrt(1 + 1 / n)
            half = t_quantile(n, self._level) * sd
            reach = np.array([np.minimum(reach[0], -half), np.maximum(reach[1], half)])
        return mean, reach

    def _head_starts(self) -> Array:
        """The most hours that each case has spent in a stand-in, whose stay begins anew."""
        assert self._twin.state is not None
        table = self._twin.state.cases
        steps = [step for step in table["activity"].unique() if self._is_replaced(step)]
        inside = set(table["case"][table["activity"].isin(steps)])
        return np.array(
            [age * (name in inside) for name, age, _ in self._snapshot.cases]
        )

    def _is_replaced(self, step: str) -> bool:
        return not Routes.of(self._twin).activities_of(step).isdisjoint(self._replaced)
