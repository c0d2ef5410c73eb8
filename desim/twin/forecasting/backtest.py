"""Forecast earlier moments of a log, to see how far a twin's forecasts are off there.

A twin's cases are independent but for their queues, and its level is steady. Real cases
may finish in batches, or share a slow month, and then its runs vary too little.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from desim.core.estimation.intervals import t_quantile
from desim.core.streams import Streams
from desim.core.types import Array
from desim.twin.log.log import HOUR, Log
from desim.twin.simulation.outputs import counts_over
from desim.twin.simulation.running import TwinSimulation

if TYPE_CHECKING:
    from desim.twin.forecasting.state import State
    from desim.twin.model import Twin

_SKIPPED = 0.2  # the share of the cases that come before the first moment
_MOMENTS = 14  # or up to twice as many
_FEWEST = 5  # moments, for a log to be tested at all
_EVENTS = 1_000_000  # over all the moments, which a large log has fewer of
_WINDOWS = 4  # horizons that fit into the tested part of a log
_KEPT = 100  # earlier forecasts
_TINY = 1e-6  # a relative variance, so that runs which all agree can still be widened


class ForecastErrors(NamedTuple):
    """How far forecasts of a log were off.

    Attributes:
        ratios: For each output, the mean squared error over the variance of the runs.
        windows: As how many independent forecasts they count.
    """

    ratios: Mapping[str, Array]
    windows: float

    def half_width(self, name: str, runs: Array, level: float) -> Array:
        """That of a prediction interval, by Student's t as the forecasts are few."""
        variance = runs.var(axis=0, ddof=1) + _TINY * _scale(name, runs.mean(axis=0))
        critical = t_quantile(self.windows + 1, level)
        return np.asarray(critical * np.sqrt(self.ratios[name] * variance))


@dataclasses.dataclass(frozen=True, eq=False)
class Backtest:
    """A rolling-origin test of a twin on a log.

    Attributes:
        read: Gives the twin's state at the end of a part of the log.
        made: The twin's earlier forecasts. A longer log has most moments in common.
    """

    twin: Twin
    log: Log
    read: Callable[[Log], State]
    made: dict[Any, list[Array]]

    def errors(self, horizon: float, n: int) -> ForecastErrors | None:
        """The errors over a horizon, from ``n`` runs a moment; None in too short a log."""
        cases, ended = self.log.cases, self.log.ended
        first = int(_SKIPPED * len(cases))
        longest = (ended - cases["start"].iloc[first]) / HOUR / _WINDOWS
        if not longest:
            return None
        tested = horizon if horizon <= longest else 2 ** math.floor(math.log2(longest))
        if len(moments := self._moments(first, tested)) < _FEWEST:
            return None
        found = [self._compared(moment, tested, n) for moment in moments]
        weights, ratios = np.arange(1, len(found) + 1), {}  # the later count more
        for name in found[0]:
            squares, variance = np.average([f[name] for f in found], 0, weights)
            ratio = squares.clip(0) / (variance + _TINY)
            # A change of level grows with the horizon, and noise only with its root.
            ratios[name] = ratio + (ratio - 1).clip(0) * (horizon / tested - 1)
        share = weights.mean() ** 2 / np.mean(weights**2)
        return ForecastErrors(ratios, max(share * _windows(moments, tested), 1))

    def _moments(self, first: int, horizon: float) -> pd.Series:
        """The arrivals of every so many cases, from the ``first`` to the last window."""
        starts = self.log.cases["start"]
        last = starts.searchsorted(self.log.ended - horizon * HOUR, "right")
        wanted = np.clip(_EVENTS / len(self.log), _FEWEST, _MOMENTS)
        step = 2 ** int(math.log2(max((last - first) / wanted, 1)))
        return starts.iloc[
            math.ceil(first / step) * step : last : step
        ].drop_duplicates()

    def _compared(self, moment: Any, horizon: float, n: int) -> dict[str, Array]:
        """For each output, the squared error and the runs' variance, both scaled."""
        cases, seen = self.log.cases, (self.log.ended - moment) / HOUR
        began, ended = ((cases[column] - moment) / HOUR for column in ("start", "end"))
        truth = _outputs(
            np.array([began, ended.mask(cases["open"], np.inf)]), horizon, seen
        )
        runs = [
            _outputs(each, horizon, seen) for each in self._runs(moment, horizon, n)
        ]
        compared = {}
        for name, value in truth.items():
            values = np.array([run[name] for run in runs], float)
            mean, variance = values.mean(axis=0), values.var(axis=0, ddof=1)
            both = np.array([(value - mean) ** 2 - variance / n, variance])
            compared[name] = np.nan_to_num(both / _scale(name, mean)) * np.isfinite(
                value
            )
        return compared

    def _runs(self, moment: Any, horizon: float, n: int) -> list[Array]:
        """The first start and last end of the cases in runs from a moment, (2, cases)."""
        known = self.log.until(moment)
        events = hash(pd.util.hash_pandas_object(known.events).to_numpy().tobytes())
        if (runs := self.made.pop(key := (moment, events, horizon, n), None)) is None:
            model = self.twin.replace(state=self.read(known), horizon=horizon)
            simulation = TwinSimulation(model, {})
            made = (simulation.run(Streams(len(known), each)) for each in range(n))
            runs = [np.array([r.began, r.ended])[:, : r.followed] for r in made]
        self.made[key] = runs
        for old in list(self.made)[:-_KEPT]:
            del self.made[old]
        return runs


def _outputs(times: Array, horizon: float, seen: float) -> dict[str, Any]:
    """A forecast's outputs, with cycle times only as far as the log has ``seen`` them."""
    began, ended = times[:, (times[0] <= horizon) & (times[1] > 0)]
    cycles = np.minimum(ended, seen) - began
    cycle_time = cycles.mean() if len(cycles) else math.nan
    return counts_over(began, ended, horizon) | {"cycle_time": cycle_time}


def _scale(name: str, mean: Array) -> Array:
    """What an output's variance is about proportional to."""
    return mean**2 + _TINY if name == "cycle_time" else mean + 1


def _windows(moments: pd.Series, horizon: float) -> int:
    """How many of the horizons from some moments do not overlap."""
    count, free = 0, moments.iloc[0]
    for moment in moments:
        if moment >= free:
            count, free = count + 1, moment + horizon * HOUR
    return count
