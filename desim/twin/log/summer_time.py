"""Logs whose clock and whose working day disagree about summer time.

A log in UTC of an office in Paris shows the day starting an hour earlier in summer.
Working hours would be blurred, so earlier seasons are moved to the latest one's clock.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

_RULES = ("Europe/Paris", "America/New_York", "Australia/Sydney")
_MOST = 20_000


def seasonal_shift(
    start: NDArray[np.float64], origin: pd.Timestamp
) -> NDArray[np.float64]:
    """The hours to add to each start, which counts hours from ``origin``."""
    day = (start // 24).astype(int)
    best, none = 0.0, np.zeros(len(start))
    if not 14 <= day.max() <= 40_000:
        return none
    noons = pd.date_range(origin + pd.Timedelta(hours=12), periods=day.max() + 1)
    # One start for each quarter hour, so that a burst is not taken for evidence.
    sample = np.unique(np.floor(start[:: 1 + len(start) // _MOST] * 4)) / 4
    plain, shift = _sharpness(sample), np.zeros(len(noons))
    for rule in _RULES:
        local = noons.tz_localize("UTC").tz_convert(rule).tz_localize(None)
        offset = np.asarray((local - noons) / pd.Timedelta(hours=1))
        for moved in (offset - offset[-1], offset[-1] - offset):
            gain = _sharpness(sample + moved[(sample // 24).astype(int)]) - plain
            if gain > max(best, 15, 0.005 * len(sample)):
                best, shift = gain, moved
    return shift[day]


def _sharpness(times: NDArray[np.float64]) -> float:
    """The log-likelihood of the hours of the day, under their own histogram."""
    counts = np.bincount((times % 24).astype(int))
    return float(special.xlogy(counts, counts / len(times)).sum())
