"""Forecast earlier moments of a log, to see how far a twin's forecasts are off there.

A twin's cases are independent but for their queues, and its level is steady. Real cases
may finish in batches, or share a slow month, and then its runs vary too little.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from desim.core.estimation.intervals import normal_quantile, t_quantile
from desim.core.streams import Streams
from desim.core.types import Array
from desim.twin.forecasting.state import State, snapshot_of
from desim.twin.log.log import HOUR, Log, until_in_season
from desim.twin.simulation.outputs import counts_over
from desim.twin.simulation.running import TwinSimulation

if TYPE_CHECKING:
    from desim.twin.model import Twin

MOST_RUNS = 19  # from a moment; their range holds a further one nine times in ten
_SKIPPED = 0.2  # the share of the cases that come before the first moment
_MOMENTS = 20  # or up to twice as many
_FEWEST = 5  # moments, for a log to be tested at all
_EVENTS = 300_000  # over all the moments, which a large log has fewer of
_GOLDEN = (5**0.5 - 1) / 2
_SOON = 8  # arrivals
_WINDOWS = 4  # horizons that fit into the tested part of a log
_KEPT = 100  # earlier forecasts
_TINY = 1e-6  # a relative variance, so that runs which all agree can still be widened

# The open cases, and for each run the first starts and last ends of those and the new ones.
Runs = tuple[list[Any], list[Array]]


class ForecastErrors(NamedTuple):
    """How far forecasts of a log were off.

    Attributes:
        ratios: For each output, the mean squared error over the variance of the runs.
        biases: For each, the mean error beyond its noise, scaled.
        windows: As how many independent forecasts they count.
        case_error: The error that a case's remaining time has beyond the spread of its
            runs, over the mean of its own time and the typical one. It is 0 unless the
            runs missed too often, as where an unlogged priority sets the order.
    """

    ratios: Mapping[str, Array]
    biases: Mapping[str, Array]
    windows: float
    case_error: float

    def half_width(self, name: str, runs: Array, level: float) -> Array:
        """That of a prediction interval, by Student's t as the forecasts are few."""
        variance = runs.var(axis=0, ddof=1) + _TINY * _scale(name, runs.mean(axis=0))
        critical = t_quantile(self.windows + 1, level)
        return np.asarray(critical * np.sqrt(self.ratios[name] * variance))

    def bias(self, output: str, mean: float) -> float:
        """The lasting error of an output with this mean. Times err as cycle times do."""
        is_time = (
            output == "remaining"
            or output.startswith("cycle_time")
            or output.endswith(".wait")
        )
        if (name := "cycle_time" if is_time else output) not in self.biases:
            return 0.0
        return float(np.mean(self.biases[name] * np.sqrt(_scale(name, mean))))


class _Comparison(NamedTuple):
    """One earlier forecast, beside what happened.

    Attributes:
        outputs: For each, the error, its square and the runs' variance, all scaled.
        remaining: The open cases' true times, and then those of each run.
    """

    outputs: dict[str, Array]
    remaining: Array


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
    made: dict[Any, Runs]
    _errors: dict[Any, ForecastErrors | None] = dataclasses.field(default_factory=dict)

    def errors(self, horizon: float, n: int = MOST_RUNS) -> ForecastErrors | None:
        """The errors over a horizon, from ``n`` runs a moment; None in too short a log."""
        if (horizon, n) not in self._errors:
            self._errors[horizon, n] = self._measure(horizon, n)
        return self._errors[horizon, n]

    def _measure(self, horizon: float, n: int) -> ForecastErrors | None:
        cases, ended = self.log.cases, self.log.ended
        first = int(_SKIPPED * len(cases))
        longest = (ended - cases["start"].iloc[first]) / HOUR / _WINDOWS
        if not longest:
            return None
        tested = horizon if horizon <= longest else 2 ** math.floor(math.log2(longest))
        if len(moments := self._moments(first, tested)) < _FEWEST:
            return None
        found = [self._compared(moment, tested, n) for moment in moments]
        return _summary(found, _windows(moments, tested), horizon / tested)

    def _moments(self, first: int, horizon: float) -> pd.Series:
        """Moments soon after some cases, from the ``first`` to the last whole horizon.

        Steps of the golden ratio spread them evenly, and in step with no batch size. They
        are not the arrivals themselves, which would never fall in a lull.
        """
        starts = self.log.cases["start"]
        last = starts.searchsorted(self.log.ended - horizon * HOUR, "right") - _SOON
        wanted = np.clip(_EVENTS / len(self.log), _FEWEST, _MOMENTS)
        stride = 2 ** int(math.log2(max((last - first) / wanted, 1)))
        rows = np.arange(first, last)
        rows = rows[rows * _GOLDEN % 1 < 1 / stride]
        early, late = starts.array[rows], starts.array[rows + _SOON]
        moments = pd.Series(early + (late - early) * (rows * math.sqrt(2) % 1))
        return moments.drop_duplicates().sort_values()

    def _compared(self, moment: Any, horizon: float, n: int) -> _Comparison:
        cases, seen = self.log.cases, (self.log.ended - moment) / HOUR
        began, ended = ((cases[column] - moment) / HOUR for column in ("start", "end"))
        ended = ended.mask(cases["open"], np.inf)
        names, runs = self._runs(moment, horizon, n)
        figures = [_outputs(each, horizon, seen) for each in runs]
        outputs = {
            name: _scaled_error(name, value, np.array([each[name] for each in figures]))
            for name, value in _outputs(np.array([began, ended]), horizon, seen).items()
        }
        remaining = np.array([ended[names], *(each[1, : len(names)] for each in runs)])
        return _Comparison(outputs, remaining[:, remaining[0] > 0].clip(0, seen))

    def _runs(self, moment: Any, horizon: float, n: int) -> Runs:
        known = until_in_season(self.log, moment)
        events = hash(pd.util.hash_pandas_object(known.events).to_numpy().tobytes())
        if (runs := self.made.pop(key := (moment, events, horizon, n), None)) is None:
            state = self.read(known)
            simulation = TwinSimulation(
                self.twin.replace(state=state, horizon=horizon), {}
            )
            made = (simulation.run(Streams(len(known), each)) for each in range(n))
            runs = (
                [name for name, _, _ in snapshot_of(state).cases],
                [np.array([r.began, r.ended])[:, : r.followed] for r in made],
            )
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


def _scaled_error(name: str, value: Any, runs: Array) -> Array:
    """See ``_Comparison.outputs``. They are 0 if there was no case to judge by."""
    mean, variance = runs.mean(axis=0), runs.var(axis=0, ddof=1)
    error, variance = (
        (value - mean) / np.sqrt(_scale(name, mean)),
        variance / _scale(name, mean),
    )
    found = np.array([error, error**2 - variance / len(runs), variance])
    return np.where(np.isfinite(error), found, 0.0)


def _summary(
    found: Sequence[_Comparison], windows: float, longer: float
) -> ForecastErrors:
    """The errors of some forecasts, for a horizon that is so many times ``longer``."""
    weights = np.arange(1, len(found) + 1)  # the later count more
    ratios, biases = {}, {}
    windows = max(windows * weights.mean() ** 2 / np.mean(weights**2), 1)
    for name in found[0].outputs:
        rows = [each.outputs[name] for each in found]
        error, square, variance = np.average(rows, axis=0, weights=weights)
        ratio = square.clip(0) / (variance + _TINY)
        # A change of level grows with the horizon, and noise only with its root.
        ratios[name] = ratio + (ratio - 1).clip(0) * (longer - 1)
        noise = (square - error**2).clip(0) / windows
        biases[name] = np.sqrt((error**2 - noise).clip(0))
    case_error = _case_error(np.hstack([each.remaining for each in found]))
    return ForecastErrors(ratios, biases, windows, case_error)


def _case_error(remaining: Array) -> float:
    """See ``ForecastErrors.case_error``, and ``_Comparison`` for the times."""
    truth, runs = remaining[0], remaining[1:]
    if not len(truth):
        return 0.0
    mean, missed = runs.mean(axis=0), 2 / len(remaining)  # by the range of right runs
    reach = np.where(truth > mean, runs.max(axis=0), runs.min(axis=0)) - mean
    lacking = np.sqrt(((truth - mean) ** 2 - (np.abs(reach) + 1e-3) ** 2).clip(0))
    scale = np.maximum(mean + mean.mean(), _TINY) / 2
    return float(np.quantile(lacking / scale, 1 - missed) / normal_quantile(1 - missed))


def _scale(name: str, mean: Any) -> Any:
    """What an output's variance is about proportional to."""
    return mean**2 + _TINY if name == "cycle_time" else mean + 1


def _windows(moments: pd.Series, horizon: float) -> int:
    """How many of the horizons from some moments do not overlap."""
    count, free = 0, moments.iloc[0]
    for moment in moments:
        if moment >= free:
            count, free = count + 1, moment + horizon * HOUR
    return count
