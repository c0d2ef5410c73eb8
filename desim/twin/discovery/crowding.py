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

_FEWEST = 1000  # waits to learn from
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
        crowd = np.arange(len(began)) - np.searchsorted(np.sort(ended), began - 1e-6)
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

    def suffice(self) -> bool:
        """Whether enough have ended, and enough of those in a crowd, to learn from."""
        gaps = self.departures()[1]
        return bool(
            np.isfinite(self.ended).sum() >= _FEWEST and (gaps > 0).sum() >= _WINDOW
        )

    def learned(self, name: str) -> Any:
        """A D-GGMM process that was trained on them."""
        from surrogate.standin.waits import LearnedWait  # it trains with torch

        began, ended = self.began[-_MOST:], self.ended[-_MOST:]
        return LearnedWait.fit(name, began, ended, self.now, 1 / Pace.of(self).gaps[-1])

    def departures(self) -> tuple[Codes, Array]:
        """After each departure that left others: the level of that crowd, and the gap."""
        ended = np.sort(self.ended[np.isfinite(self.ended)])
        crowd = np.searchsorted(self.began, ended, "right") - np.arange(len(ended)) - 1
        rows = np.flatnonzero(crowd[:-1] > 0)
        levels = np.round(4 * np.log(crowd[rows])).astype(np.intp)
        return levels, ended[rows + 1] - ended[rows]

    def noise(self) -> float:
        """The relative error of their mean: a longer queue takes longer to forget."""
        crowd = np.nansum(self.ended - self.began) / np.ptp(self.began)
        return float((1 + crowd * self.crowding()) / np.sqrt(len(self.began)))


class Pace(NamedTuple):
    """How fast a queue was served in a twin's own log.

    Attributes:
        gaps: The mean time between departures, at each level of the crowd. The last
            level is the busier half of the log.
        noise: The relative spread of that pace over 100 departures.
    """

    gaps: Array
    noise: float

    @classmethod
    def of(cls, delays: LoggedDelays) -> Self:
        """The pace of some delays."""
        levels, gaps = delays.departures()
        levels = levels.clip(max=int(np.quantile(levels, 0.5, method="lower")))
        seen = np.unique(levels)
        means = np.bincount(levels, gaps)[seen] / np.bincount(levels)[seen]
        usual = np.interp(np.arange(seen[-1] + 1), seen, means)
        took, expected = (
            np.convolve(x, np.ones(_WINDOW), "valid") for x in (gaps, usual[levels])
        )
        return cls(usual, max(float(np.std(took / expected)), 0.03))

    def recent_speed(self, delays: LoggedDelays) -> float:
        """The pace of the last departures over this one; 1 unless it clearly differs."""
        levels, gaps = delays.departures()
        usual = self.gaps[levels.clip(max=len(self.gaps) - 1)]
        evidence, speed = _EVIDENCE, 1.0
        for count in (n for n in _WINDOW * np.array([1, 2, 4]) if n <= len(gaps)):
            slowness = max(gaps[-count:].sum() / usual[-count:].sum(), 0.01)
            score = abs(np.log(slowness)) / self.noise * np.sqrt(count / _WINDOW)
            if score > evidence:
                evidence, speed = score, round(float(1 / slowness), 3)
        return speed


def crowded_delays(
    twin: Twin, times: VisitTimes, stage: Codes
) -> dict[str, LoggedDelays]:
    """The long delays that the crowd explains better than a case's ``stage`` does."""
    found, crowded = times.found, {}
    came_from = np.append(stage, -1)[found.origin[found.moves_into()]]
    totals = np.bincount(found.step, np.nan_to_num(times.delay))
    for code in np.flatnonzero(totals > _SHARE * times.total):
        name = found.names[code]
        visits = np.flatnonzero((found.step == code) & np.isfinite(times.delay))
        ranks = pd.Series(times.delay[visits]).rank()
        if twin.activities[name].delay is not None and ranks.std() > 0:
            by_past = ranks.groupby(came_from[visits]).transform("mean").std()
            delays = LoggedDelays.before(name, twin, times)
            if delays.crowding() > max(_CORRELATION, by_past / ranks.std()):
                crowded[name] = delays
    return crowded
