"""A log as arrays of codes and hours, case by case, for the code that learns from it."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from desim.core.types import Array
from desim.twin.log.missing_ends import estimated_ends, estimated_starts
from desim.twin.log.summer_time import seasonal_shift

Codes = NDArray[np.intp]
Mask = NDArray[np.bool_]

_SILENT = 0.05


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """Events sorted by case and start. Times are hours from a Monday midnight.

    A start is read off the local clock, as working hours are. An end is its start
    plus the true duration, and is infinite while the event runs. A start or an end
    that is missing is estimated.
    """

    case: Codes
    activity: Codes
    resource: Codes  # -1 where none is named
    start: Array
    end: Array
    is_estimated: Mask  # which ends are missing
    cases: pd.Index
    activities: list[str]
    resources: list[str]
    roles: Mapping[str, str]  # of the resources that have one
    origin: pd.Timestamp
    now: float
    is_shifted: bool  # see summer_time.py
    helped: Codes  # an event that a further resource also worked on, for each such
    helper: Codes  # that resource
    verdicts: Mask | None  # which cases are open, if a larger log has shown it

    @classmethod
    def of(
        cls,
        events: pd.DataFrame,
        now: pd.Timestamp,
        roles: Mapping[str, str],
        is_open: pd.Series | None,
        unstarted: Collection[str],
    ) -> Timeline:
        """Convert a log's events, which are in order of start.

        An event of the ``unstarted`` activities that takes no time lacks its start.
        """
        hour = pd.Timedelta(hours=1)
        wall = events["start"].dt.tz_localize(None)
        origin = wall.min().normalize() - pd.Timedelta(days=wall.min().weekday())
        case, cases = pd.factorize(events["case"])
        activity, activities = pd.factorize(events["activity"])
        resource, resources = pd.factorize(events["resource"], sort=True)
        start = ((wall - origin) / hour).to_numpy()
        shift = seasonal_shift(start, origin)
        length = ((events["end"] - events["start"]) / hour).fillna(np.inf).to_numpy()
        # Rounding keeps an end equal to the start that follows it at once.
        start, end = np.round(start + shift, 8), np.round(start + shift + length, 8)
        order = np.argsort(case, kind="stable")
        # Work that two do together often has a row for each, and is one event.
        new = [changes(each[order]) for each in (case, activity, start, end)]
        is_event = np.any(new, axis=0) | (length[order] == 0)
        is_help = ~is_event & (resource[order] >= 0)
        helper, order = resource[order[is_help]], order[is_event]
        codes = case[order], activity[order], resource[order]
        hours = round((now.tz_localize(None) - origin) / hour, 8)
        verdicts = None if is_open is None else is_open[cases].to_numpy()
        over = np.zeros(len(order), bool) if verdicts is None else ~verdicts[codes[0]]
        ends = estimated_ends(codes, start[order], end[order], hours, over)
        lacking = (length[order] == 0) & activities.isin(unstarted)[codes[1]]
        return cls(
            *codes,
            estimated_starts(codes, start[order], np.minimum(ends, hours), lacking),
            ends,
            ends != end[order],
            cases,
            list(activities),
            list(resources),
            roles,
            origin,
            hours,
            bool(shift.any()),
            is_event.cumsum()[is_help] - 1,
            helper,
            verdicts,
        )

    @functools.cached_property
    def is_first(self) -> Mask:
        """Which events are the first of their case."""
        return changes(self.case)

    @functools.cached_property
    def staffed(self) -> Timeline:
        """The events, and after them each helper's part as an event of its own."""
        if not len(self.helped):
            return self
        rows = np.append(np.arange(len(self.case)), self.helped)
        helping = self.activity[self.helped] + len(self.activities)
        return dataclasses.replace(
            self,
            case=self.case[rows],
            activity=np.append(self.activity, helping),
            resource=np.append(self.resource, self.helper),
            start=self.start[rows],
            end=self.end[rows],
            is_estimated=self.is_estimated[rows],
            activities=[*self.activities, *(f"{a} helper" for a in self.activities)],
        )

    @property
    def arrivals(self) -> Array:
        """The first start of each case, in order."""
        return np.sort(self.start[self.is_first])

    @functools.cached_property
    def case_ends(self) -> Array:
        """The last end of each case; infinite for an open one."""
        ends = np.maximum.reduceat(self.end, np.flatnonzero(self.is_first))
        return np.where(self.open_cases, np.inf, ends)

    @functools.cached_property
    def resolution(self) -> float:
        """The step, in hours, to which the times were rounded."""
        times = np.concatenate([self.start[:2000], self.end[:2000]])
        times = times[np.isfinite(times)]
        for step in (24, 1, 1 / 4, 1 / 12, 1 / 60, 1 / 3600):
            if np.allclose(times, np.round(times / step) * step, rtol=0, atol=1e-7):
                return step
        return 1e-6

    @functools.cached_property
    def open_cases(self) -> Mask:
        """Which cases are running, or are likelier to go on than to be finished."""
        if self.verdicts is not None:
            return self.verdicts
        is_last, silence = self.silences()
        result = np.zeros(len(self.cases), bool)
        result[self.case[np.isinf(self.end)]] = True
        for rows, survives in self.survival(is_last, silence):
            # The chance that no event follows, given the silence so far.
            finished = np.cumprod(survives[::-1])[::-1]
            # The estimate rests on few cases at the longest silences, so it is held
            # to what is known: hardly any case ends here, and this one is recent.
            went_on = np.append(-1, silence[rows][~is_last[rows]])
            recent = silence[rows] <= 2 * np.quantile(went_on, 0.99, method="higher")
            rare = is_last[rows][~recent].sum() == 0 and is_last[rows].mean() < 0.1
            result[self.case[rows[is_last[rows] & ((finished < 0.5) | rare)]]] = True
        return result

    def survival(self, is_last: Mask, silence: Array) -> Iterator[tuple[Codes, Array]]:
        """Each activity's events in the order of their silences, with Kaplan-Meier factors.

        Where most cases end, a few more are taken to stay silent for ever, so that one
        return after years does not speak for all.
        """
        for _, rows in groups(self.activity):
            rows = rows[np.lexsort((is_last[rows], silence[rows]))]
            silent = _SILENT * is_last[rows].sum() * is_last[rows].mean() ** 2
            yield rows, 1 - ~is_last[rows] / (np.arange(len(rows), 0, -1) + silent)

    def silences(self) -> tuple[Mask, Array]:
        """Which events are their case's last, and the hours from each to the next or now."""
        is_last = np.append(self.is_first[1:], True)
        following = np.where(is_last, self.now, np.roll(self.start, -1))
        return is_last, np.maximum(following - self.end, 0)


def changes(values: NDArray[Any]) -> Mask:
    """Which values differ from the one before. The first does."""
    return np.concatenate([[True], values[1:] != values[:-1]])[: len(values)]


def groups(codes: Codes) -> Iterator[tuple[int, Codes]]:
    """Yield each code with its positions, in order."""
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(changes(codes[order]))[1:]):
        if len(rows):
            yield int(codes[rows[0]]), rows


def thinned(values: NDArray[Any], most: int) -> NDArray[Any]:
    """At most ``most`` of the values, evenly spaced."""
    if len(values) <= most:
        return values
    return values[np.linspace(0, len(values) - 1, most).astype(int)]
