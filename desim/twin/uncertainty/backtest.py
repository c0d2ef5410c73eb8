"""Forecast a twin's own log, to see how far the remaining times of its cases are off.

A twin may have the right distribution of cycle times and yet give them to the wrong
cases, as when its staff take cases in turn and the real ones pick any.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from desim.core.streams import Streams
from desim.core.types import Array
from desim.twin.forecasting.state import snapshot_of
from desim.twin.forecasting.state_reading import state_at_end
from desim.twin.log.log import HOUR, Log
from desim.twin.model import Twin
from desim.twin.simulation.running import TwinSimulation

_MOMENTS = 30
_FEWEST, _ENOUGH = 20, 200  # remaining times
_MISSES = 0.15  # the share that 90% intervals may miss
_RUNS = 19  # their range holds a further one nine times in ten
_MOST_EVENTS = 30_000


def remaining_error(twin: Twin, log: Log) -> tuple[float, float]:
    """The hours of error that 90% intervals lack, and the mean remaining time then."""
    if len(log) > _MOST_EVENTS:
        log = log.split(_MOST_EVENTS / len(log))[0]
    # Steps of the golden ratio spread any number of moments over the log's middle.
    shares = 0.25 + 0.5 * (np.arange(1, _MOMENTS + 1) * 0.618 % 1)
    moments = log.cases["start"].quantile(shares, interpolation="lower")
    lacking, means = found = np.empty((2, 0))
    for count, moment in enumerate(moments, 1):
        lacking, means = found = np.hstack([found, _lacking(twin, log, moment)])
        holds = (lacking > 0).sum() <= _MISSES * len(lacking)
        is_enough = len(lacking) >= (_FEWEST if holds else _ENOUGH)
        if count >= 3 and (is_enough or (holds and count >= 8)):
            break
    if stats.binom.sf((lacking > 0).sum() - 1, len(lacking), _MISSES) > 0.1:
        return 0.0, 0.0
    error = np.quantile(lacking, 0.9) / stats.norm.ppf(0.95)
    return float(f"{error:.3g}"), float(f"{means.mean():.3g}")


def _lacking(twin: Twin, log: Log, moment: object) -> Array:
    """For each case, the error which, added in squares, takes its interval to the truth.

    A second row has its mean remaining time.
    """
    state = state_at_end(twin, None, log.until(moment))
    cases = log.cases.loc[[name for name, _, _ in snapshot_of(state).cases]]
    truth = ((cases["end"] - state.time) / HOUR).where(~cases["open"]).to_numpy()
    if not (truth > 0).any():
        return np.empty((2, 0))
    simulation = TwinSimulation(twin.replace(state=state, horizon=1e-3), {})
    runs = [
        simulation.run(Streams(0, each)).ended[: len(cases)] for each in range(_RUNS)
    ]
    remaining = np.clip(runs, 0, None)
    mean = remaining.mean(axis=0)
    reach = np.where(truth > mean, remaining.max(axis=0), remaining.min(axis=0)) - mean
    excess = np.sqrt(((truth - mean) ** 2 - (np.abs(reach) + 1e-3) ** 2).clip(0))
    return np.array([excess, mean])[:, truth > 0]
