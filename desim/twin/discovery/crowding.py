"""Find the waits that neither staff nor a case's own past explain, and learn them.

Such a wait is longer for a case that finds others waiting. Behind it is a queue that
the log does not show, so a D-GGMM process generates its departures.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from desim.core.types import Array
from desim.twin.discovery.moves import VisitTimes
from desim.twin.discovery.walk import PENDING
from desim.twin.hours import WEEK
from desim.twin.log.timeline import Codes

if TYPE_CHECKING:
    from desim.twin.model import Twin

FEWEST = 1000  # waits to learn from
_MOST = 10_000
_SHARE = 0.1  # of the cases' time, from which a wait matters
_CORRELATION = 0.3
_WINDOW = 100  # departures over which a pace is measured
_EVIDENCE = 3.5  # the z-score of a change of pace


class LoggedDelays(NamedTuple):
    """When each delay before an activity began, in order, and ended; NaN if it has not."""

    began: Array
    ended: Array
    now: float

    @classmethod
    def before(cls, name: str, twin: Twin, times: VisitTimes) -> Self:
        """A log does not say what an open case waits for, so that is the usual step."""
        found = times.found
        usual = [twin.routing.get(step, {}).get(name, 0) > 0.5 for step in found.names]
        is_to = np.array([step == name for step in found.names])
        made = (found.target >= 0) & is_to[found.step[found.target.clip(0)]]
        waits = (found.target == PENDING) & (found.parent < 0)
        waits &= np.array(usual)[found.step[found.origin]]
        hours = np.where(made, times.delay[found.target.clip(0)], np.nan)
        moves = np.flatnonzero((np.isfinite(hours) | waits) & np.isfinite(found.since))
        moves = moves[np.argsort(found.since[moves], kind="stable")]
        began, ended = found.since[moves], found.since[moves] + hours[moves]
        return cls(began, ended, float(np.fmax.reduce(ended, initial=times.line.now)))

    def crowding(self) -> float:
        """Their rank correlation with the number found waiting, at like hours."""
        began, ended, done = self.began, self.ended, np.isfinite(self.ended)
        if done.sum() < _WINDOW:
            return 0.0
        crowd = np.arange(len(began)) - np.searchsorted(np.sort(ended), began, "right")
        pairs = [crowd[done], (ended - began)[done].round(6)]
        ranks = pd.DataFrame(stats.rankdata(pairs, axis=1).T)
        ranks -= ranks.groupby(began[done] % WEEK // 4).transform("mean")
        covariance = ranks.cov().to_numpy()
        return float(covariance[0, 1] / (np.sqrt(covariance.diagonal().prod()) or 1))

    def latest(self, count: int) -> tuple[tuple[float, float], ...]:
        """When the last that are over began and ended, in hours from now."""
        rows = np.argsort(self.ended)[: np.isfinite(self.ended).sum()][-count:]
        began, ended = self.began[rows] - self.now, self.ended[rows] - self.now
        return tuple(zip(began.tolist(), ended.tolist(), strict=True))

    def learned(self, name: str) -> Any:
        """A D-GGMM process that was trained on them."""
        from surrogate.standin.waits import LearnedWait  # it trains with torch

        began, ended = self.began[-_MOST:], self.ended[-_MOST:]
        return LearnedWait.fit(name, began, ended, self.now, Pace.of(self).rates[-1])

    def spells(self) -> tuple[Codes, Array, Any]:
        """Between events: the level of the crowd, the hours, and whether one then left."""
        times = np.append(self.began, self.ended[np.isfinite(self.ended)])
        order = np.argsort(times, kind="stable")
        leaves = order >= len(self.began)
        levels = np.ceil(3 * np.log1p((1 - 2 * leaves).cumsum())).astype(np.intp)
        gaps = np.diff(times[order], append=self.now)
        return levels, gaps, np.append(leaves[1:], False)


class Pace(NamedTuple):
    """How fast a queue was served in a twin's own log.

    Attributes:
        rates: The departures an hour, at each level of the crowd. The last level is
            the busier half of the log.
        noise: The relative spread of that pace over 100 departures.
    """

    rates: Array
    noise: float = 0.0

    @classmethod
    def of(cls, delays: LoggedDelays) -> Self:
        """The pace of some delays."""
        levels, gaps, leaves = delays.spells()
        levels = levels.clip(max=int(np.median(levels[leaves])))
        left, hours = np.bincount(levels, leaves), np.bincount(levels, gaps)
        rates = left / np.where(hours > 0, hours, np.inf)
        expected = cls(rates)._expected(delays)
        windows = (expected[_WINDOW:] - expected[:-_WINDOW]) / _WINDOW
        return cls(rates, max(float(windows.std()), 0.03))

    def recent_speed(self, delays: LoggedDelays) -> float:
        """The pace of the last departures over this one; 1 unless it clearly differs."""
        expected, evidence, speed = self._expected(delays), _EVIDENCE, 1.0
        for count in (n for n in _WINDOW * np.array([1, 2, 4]) if n < len(expected)):
            slowness = max((expected[-1] - expected[-1 - count]) / count, 0.01)
            score = abs(np.log(slowness)) / self.noise * np.sqrt(count / _WINDOW)
            if score > evidence:
                evidence, speed = score, round(float(1 / slowness), 3)
        return speed

    def _expected(self, delays: LoggedDelays) -> Array:
        """The departures that were to be expected by the time of each."""
        levels, gaps, leaves = delays.spells()
        rates = self.rates[levels.clip(max=len(self.rates) - 1)]
        return np.asarray((rates * gaps).cumsum()[leaves])


def crowded_delays(
    twin: Twin, times: VisitTimes, stage: Codes
) -> dict[str, LoggedDelays]:
    """The long delays that the crowd explains better than a case's ``stage`` does."""
    found, crowded = times.found, {}
    whole = np.nansum(times.hours.most) + np.nansum(times.work)
    came_from = np.append(stage, -1)[found.origin[found.moves_into()]]
    totals = np.bincount(found.step, np.nan_to_num(times.delay))
    for code in np.flatnonzero(totals > _SHARE * whole):
        name = found.names[code]
        visits = np.flatnonzero((found.step == code) & np.isfinite(times.delay))
        ranks = pd.Series(times.delay[visits]).rank()
        if twin.activities[name].delay is not None and ranks.std() > 0:
            by_past = ranks.groupby(came_from[visits]).transform("mean").std()
            delays = LoggedDelays.before(name, twin, times)
            if delays.crowding() > max(_CORRELATION, by_past / ranks.std()):
                crowded[name] = delays
    return crowded
