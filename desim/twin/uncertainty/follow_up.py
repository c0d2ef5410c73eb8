"""How long a log followed its cases, and how much of their time may lie beyond that.

A log identifies only the restricted mean: the time from a case's start to its last event
within the follow-up. Each event adds the time since the one before, over the number of
cases at risk at its age. This is the mean cumulative function of Lawless and Nadeau
(1995), and needs no verdict on which cases are finished.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from desim.core.types import Array
from desim.twin.log.timeline import Timeline

_AT_RISK = 0.1  # the share of the cases that reach the follow-up
_FEWEST = 10  # such cases
_EARLY = 1 / 3  # of the follow-up
_BEYOND = 2  # the most time beyond the follow-up, over that which comes late within it


class FollowUp(NamedTuple):
    """The fields of these names in a ``Misfit``."""

    follow_up: float | None = None
    restricted_mean: float = 0.0
    unseen: float = 0.0
    outlier: float = 0.0


def follow_up(line: Timeline) -> FollowUp:
    """Bound the time beyond a log's follow-up by the time that comes late within it."""
    began, count = line.start[line.is_first], len(line.cases)
    watched = np.sort(line.now - began)
    fewest = int(min(max(_AT_RISK * count, _FEWEST), count / 2 + 1))
    hours = float(watched[-fewest])
    age = pd.Series(np.minimum(line.end, line.now) - began[line.case]).clip(0)
    age = age.groupby(line.case).cummax().to_numpy()
    at_risk = np.maximum(count - np.searchsorted(watched, age - 1e-6), fewest)
    added = np.where(line.is_first, age, np.diff(age, prepend=0)) / at_risk
    whole = np.bincount(line.case, added).astype(float)
    late = np.bincount(line.case, added * (age > _EARLY * hours)).astype(float)
    others = np.arange(count) != late.argmax()
    most = _BEYOND * _late_share(late, whole)
    unseen = min(_BEYOND * _late_share(late[others], whole[others]), most)
    figures = hours, whole[others].sum(), unseen, most - unseen
    return FollowUp(*(float(f"{each:.3g}") for each in figures))


def _late_share(late: Array, whole: Array) -> float:
    """An upper 90% bound of a share of some cases' time, from their effective number."""
    if late.sum() >= whole.sum():
        return 1.0
    share, cases = late.sum() / whole.sum(), whole.sum() ** 2 / (whole @ whole)
    return float(stats.beta.ppf(0.9, share * cases + 1, (1 - share) * cases))


def hours_to_come(line: Timeline, follow_up: float) -> float:
    """What a mean cycle time lacks as "finished" cases go on, early in the follow-up."""
    (is_last, silence), total = line.silences(), 0.0
    is_finished = is_last & ~line.open_cases[line.case]
    for rows, survives in line.survival(is_last, silence):
        still = np.cumprod(survives)
        early = silence[rows] * (silence[rows] <= _EARLY * follow_up)
        later = np.cumsum((-np.diff(still, prepend=1) * early)[::-1])[::-1]
        total += (later[is_finished[rows]] / still[is_finished[rows]]).sum()
    return total / len(line.cases)
