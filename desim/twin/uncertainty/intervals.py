"""The part of an estimate's interval that more runs of a twin do not shrink."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from desim.core.estimation.intervals import normal_quantile
from desim.core.streams import Streams
from desim.twin.forecasting.state import backtest_of
from desim.twin.simulation.arrivals import cases_followed
from desim.twin.simulation.network import StandIns
from desim.twin.simulation.outputs import outputs_of
from desim.twin.simulation.running import TwinSimulation
from desim.twin.uncertainty.misfit import BOUND, Misfit, own_error

if TYPE_CHECKING:
    from desim.twin.model import Twin

Moments = dict[str, tuple[float, float]]  # each output's mean and sd

_PILOT_RUNS = 30


def log_noise(twin: Twin) -> float:
    """The variance that the size of a twin's log leaves, over that of one run."""
    return max(cases_followed(twin), 1) / (twin.logged_cases or math.inf)


class Uncertainty:
    """The noise of a twin's log and its misfit, sized by a few runs of its own."""

    def __init__(self, twin: Twin, stand_ins: StandIns) -> None:
        self._twin, self._stand_ins = twin, stand_ins
        self._noise = log_noise(twin) if twin.logged_cases else 0.0

    def runs_of_data(self, output: str) -> float:
        """How many runs have a mean that is as uncertain as the twin's."""
        variance = self._noise
        if (error := self._error(output)) and (sd := self._pilot[output][1]):
            variance += (error / sd) ** 2
        return 1 / variance if variance else math.inf

    def mean_interval(
        self, output: str, bounds: tuple[float, float, float], n: int, level: float
    ) -> tuple[float, float]:
        """See ``Model._mean_interval``.

        The misfit is added as it is, and not as a multiple of the spread of ``n`` runs,
        which chance may have made small.
        """
        value, low, high = bounds
        if not (above := self._error(output)):
            return low, high
        below, z = self._error(output, downwards=True), normal_quantile(level)
        kept = math.sqrt((1 + n * self._noise) / (1 + n / self.runs_of_data(output)))
        return (
            value - math.hypot(kept * (value - low), z * below),
            value + math.hypot(kept * (high - value), z * above),
        )

    def _error(self, output: str, *, downwards: bool = False) -> float:
        """The misfit of an output, in its units."""
        twin, misfit = self._twin, self._twin.misfit
        if misfit == Misfit() or output not in self._pilot:
            return 0.0
        (mean, sd), cycle_time = self._pilot[output], self._pilot["cycle_time"][0]
        error = own_error(twin, output, mean, cycle_time, downwards=downwards)
        backtest = backtest_of(twin.state) if twin.state else None
        if backtest and (errors := backtest.errors(twin.horizon)):
            error = math.hypot(error, errors.bias(output, mean))
        if (misfit.seasons or misfit.spacing) and not (twin.state or downwards):
            level, noise = self._uneven[output]
            chance = (sd**2 + noise**2) / _PILOT_RUNS
            shift = math.sqrt(max((level - mean) ** 2 - chance, 0))
            # A season near the capacity also magnifies the noise of the log.
            error = math.hypot(error, BOUND * shift + np.clip(noise - sd, 0, shift))
        if misfit.rounding:
            shift = max(
                (mean - each[output][0]) * (1 if downwards else -1)
                for each in self._unrounded
            )
            error = math.hypot(error, BOUND * max(shift, 0))
        return error

    @functools.cached_property
    def _simulation(self) -> TwinSimulation:
        return TwinSimulation(self._twin, self._stand_ins)

    @functools.cached_property
    def _pilot(self) -> Moments:
        return _moments(self._simulation)

    @functools.cached_property
    def _uneven(self) -> Moments:
        return _moments(self._simulation.with_uneven_arrivals())

    @functools.cached_property
    def _unrounded(self) -> list[Moments]:
        twins = (_unrounded(self._twin, sign) for sign in (-1, 1))
        return [_moments(TwinSimulation(each, self._stand_ins)) for each in twins]


def _unrounded(twin: Twin, sign: int) -> Twin:
    """The twin with service times as short, or as long, as their rounding allows.

    Staff who were counted from those times were miscounted by as much.
    """
    activities, pools = dict(twin.activities), dict(twin.pools)
    for name, hours in twin.misfit.rounding.items():
        if (each := activities.get(name)) and each.service.mean:
            ratio = max(1 + sign * hours / each.service.mean, 0.1)
            activities[name] = dataclasses.replace(each, factor=each.factor * ratio)
            for pool in each.pools:
                if size := twin.misfit.uncounted.get(pool):
                    size = max(round(size * ratio), 1)
                    pools[pool] = dataclasses.replace(pools[pool], size=size)
    return twin.replace(activities=activities, pools=pools, misfit=Misfit())


def _moments(simulation: TwinSimulation) -> Moments:
    """The mean and the sd of each output over a few runs; of a path, its mean's."""
    count = _PILOT_RUNS // (2 if simulation.twin.learned_waits else 1)
    runs = [outputs_of(simulation.run(Streams(0, each))) for each in range(count)]
    moments = {}
    for name in runs[0]:
        values = np.array([np.mean(run[name]) for run in runs if np.size(run[name])])
        values = values[np.isfinite(values)]
        known = len(values) > 1
        moments[name] = (values.mean(), values.std(ddof=1)) if known else (0, 0)
    return moments
