"""An event log: who did what for which case, from when until when."""

from __future__ import annotations

import collections
import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from desim.core.errors import fraction
from desim.core.io.files import PathLike
from desim.core.io.report import Report, Reported
from desim.core.sealed import Sealed, create
from desim.tables.archives import MAX_BYTES
from desim.tables.times import as_times
from desim.twin.log.cleaning import COLUMNS, LEFT_OUT, CleanEvents, merged
from desim.twin.log.lost_rows import LostRows
from desim.twin.log.read import read_events
from desim.twin.log.timeline import Timeline

HOUR = pd.Timedelta(hours=1)

_TREATMENT = {
    **dict.fromkeys(LEFT_OUT, "left out"),
    "other stages": "left out: neither a start nor a completion",
    "placeholder dates": "taken as missing",
    "times out of order": "taken as missing",
    "no start": "kept; a twin gives it the length of a like event, if any has one",
    "no end": "kept, as still running",
    "missing end": "kept, as over; a twin estimates its length",
    "open cases": "kept, but have no cycle time",
}
_NO_STARTS = (
    "The log has one time for each event, taken as its completion. Service cannot be "
    "told from waiting, so staff numbers, utilisation and queues cannot be known, and "
    "a cycle time runs from a case's first completion."
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class Log(Reported, Sealed):
    """An event log, as ``read_log`` makes it.

    Attributes:
        events: One row an event, in order of start: case, activity, resource, start,
            end. The end is NaT while the event is running, or if it is missing.
        has_starts: False if the source had one time an event; start is then end.
        attributes: What else the first row of each case says, indexed by case.
    """

    events: pd.DataFrame
    has_starts: bool
    attributes: pd.DataFrame
    _counts: Mapping[str, int]
    _notes: Sequence[str]
    _roles: Mapping[str, str]
    _lost: LostRows
    _cut: pd.Timestamp | None = None  # when watching ended, if after the last event
    _open: pd.Series | None = None  # for a part, which cases are open in the whole

    _maker = "desim.twin.read_log, which takes a DataFrame too"

    @property
    def began(self) -> pd.Timestamp:
        """The first moment that the log covers."""
        return self.events["start"].min()

    @property
    def ended(self) -> pd.Timestamp:
        """The last moment that the log covers."""
        return self._cut or pd.Series([self.events[c].max() for c in COLUMNS[3:]]).max()

    @functools.cached_property
    def cases(self) -> pd.DataFrame:
        """One row a case, in order of arrival: start, end, events, and open.

        A case is open if an event of it is running, or if cases that were silent so
        long after the same activity more often went on than not. The end is NaT
        if that of the case's last event is missing.
        """
        groups = self.events.groupby("case", sort=False)
        table = groups.agg(start=("start", "min"), end=("end", "max"))
        table["events"] = groups.size()
        line = self._timeline
        table["open"] = pd.Series(line.open_cases, index=line.cases)
        unknown = line.is_estimated & np.append(line.is_first[1:], True)
        table["end"] = table["end"].mask(
            table.index.isin(line.cases[line.case[unknown]])
        )
        return table

    @property
    def cycle_times(self) -> pd.Series:
        """Hours from first start to last end, of finished cases whose end is known."""
        done = self.cases[~self.cases["open"]].dropna(subset="end")
        return ((done["end"] - done["start"]) / HOUR).rename("cycle_time")

    @property
    def problems(self) -> dict[str, int]:
        """Counts of duplicates, ends before their starts, open cases and the like."""
        counts = {**dict.fromkeys(_TREATMENT, 0), **self._counts}
        line = self._timeline.staffed
        counts["missing end"] = int(line.is_estimated.sum())
        counts["no end"] = int(self.events["end"].isna().sum()) - counts["missing end"]
        counts["open cases"] = int(self._timeline.open_cases.sum())
        return counts

    @property
    def report(self) -> Report:
        """What was read, what was wrong with it, and what was done about that."""
        sizes = {"events": len(self.events), "cases": len(self._timeline.cases)}
        sizes["activities"] = self.events["activity"].nunique()
        sizes["resources"] = self.events["resource"].nunique()
        rows = [
            {"what": what, "count": count, "treatment": _TREATMENT.get(what, "")}
            for what, count in {**sizes, **self.problems}.items()
            if count or what in sizes
        ]
        title = f"Event log, {self.began:%Y-%m-%d %H:%M} to {self.ended:%Y-%m-%d %H:%M}"
        notes = list(self._notes) if self.has_starts else [*self._notes, _NO_STARTS]
        return Report(title, rows, notes)

    def split(self, at: Any = 0.7) -> tuple[Log, Log]:
        """The whole cases that began before a moment, and the others.

        ``at`` is a time, or the share of the cases that the earlier part gets.
        """
        arrived = self.events.groupby("case", sort=False)["start"].transform("min")
        if isinstance(at, numbers.Real):
            starts = self.cases["start"]
            at = starts.iloc[int(fraction("at", float(at)) * len(starts))]
        early = arrived < self._moment(at)
        return (
            self._part(self.events[early], f"before {at}"),
            self._part(self.events[~early], f"from {at} on"),
        )

    def until(self, moment: Any) -> Log:
        """The log as it stood at a moment: later ends and events are unknown."""
        moment = self._moment(moment)
        known = self.events[self.events["start"] <= moment]
        known = known.assign(end=known["end"].where(known["end"] <= moment))
        return self._part(known, f"by {moment}", moment)

    def extend(self, more: Log | PathLike | pd.DataFrame, **options: Any) -> Log:
        """This log with new events. Exports may overlap; an end closes its event.

        ``options`` are those of ``read_log``.
        """
        if isinstance(more, pd.DataFrame) and more.empty:
            return self
        more = as_log(more, **options)
        counts = collections.Counter(self._counts) + collections.Counter(more._counts)
        attributes = pd.concat([self.attributes, more.attributes])
        return self._with(
            events=merged(self.events, more.events),
            has_starts=self.has_starts or more.has_starts,
            attributes=attributes[~attributes.index.duplicated()],
            _open=None,
            _counts=dict(counts),
            _roles={**self._roles, **more._roles},
            _lost=self._lost.joined(more._lost, len(more) / (len(self) + len(more))),
            _cut=self._moment(max(self.ended, more.ended)),
        )

    def __len__(self) -> int:
        return len(self.events)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(
            self.events, self.ended, self._roles, self._open, self._lost.starts
        )

    def _moment(self, moment: Any) -> pd.Timestamp:
        """A time in the log's own zone."""
        zone = self.events["start"].dt.tz
        if isinstance(moment, numbers.Real):
            raise TypeError(f"{moment} is no time; pass one like '2024-01-31 08:00'")
        if isinstance(moment, str):
            moment = as_times([pd.Series([moment], name="moment")])[0][0]
        time = pd.Timestamp(moment)
        if time.tz is None:
            return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
        if zone is None:
            raise ValueError(f"{moment} has a time zone, and the log has none")
        return time.tz_convert(zone)

    def _shifted(self, shift: pd.Timedelta) -> Log:
        """This log with every time later by the same amount."""
        times = {name: self.events[name] + shift for name in ("start", "end")}
        return self._with(events=self.events.assign(**times), _cut=self.ended + shift)

    def _part(
        self, events: pd.DataFrame, when: str, cut: pd.Timestamp | None = None
    ) -> Log:
        """Some events. Unless they are ``cut`` off, their cases stay open or finished."""
        if events.empty:
            raise ValueError(
                f"no case began {when}; the log runs from {self.began} to {self.ended}"
            )
        events = events.reset_index(drop=True)
        verdicts = None if cut else self.cases["open"]
        return self._with(
            events=events, _counts={}, _cut=cut or self.ended, _open=verdicts
        )


def read_log(
    path: PathLike | pd.DataFrame,
    *,
    case: str | None = None,
    activity: str | None = None,
    resource: str | None = None,
    start: str | None = None,
    end: str | None = None,
    lifecycle: str | None = None,
    dayfirst: bool | None = None,
    timezone: str | None = None,
    unit: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    max_bytes: int = MAX_BYTES,
) -> Log:
    """Read an event log: CSV, Parquet, Excel or XES, packed or not, or a DataFrame.

    An event is a row with a start and an end, a pair of lifecycle rows, or a row
    with one time. A row with three times or more, such as arrived, seen and left,
    is a whole visit. The columns are found by their names and content; name one only
    if ``log.report`` shows a wrong choice. Rows that cannot be used are left out,
    counted in ``log.problems``, and warned of.

    Args:
        end: The column of end times, or of the one time that each row has.
        dayfirst: Whether 01/02/2024 is in February, if the dates do not show it.
        timezone: Where times without an offset were taken, like "Europe/Paris".
        unit: What times or durations count if they are plain numbers: "minutes".
        sheet, encoding, separator, decimal: As for ``desim.inputs.read_table``.
        max_bytes: The most that the file may unpack to; 1 GiB.

    >>> read_log(pd.DataFrame({
    ...     "Patient": ["NA", "NA"], "Step": ["triage", "x-ray"],
    ...     "Begin": ["31.1.2024 8:00", "31.1.2024 9:00"],
    ...     "End": ["31.1.2024 8:10", "31.1.2024 9:30"],
    ... })).cycle_times.to_dict()
    {'NA': 1.5}
    """
    given = {"case": case, "activity": activity, "resource": resource}
    given |= {"start": start, "end": end, "lifecycle": lifecycle}
    file_options = {
        "sheet": sheet,
        "encoding": encoding,
        "separator": separator,
        "decimal": decimal,
        "max_bytes": max_bytes,
    }
    time_options = {"dayfirst": dayfirst, "timezone": timezone, "unit": unit}
    return log_of(read_events(path, given, file_options, time_options))


def as_log(log: Any, **options: Any) -> Log:
    """A log, read first if it is a path or a DataFrame."""
    return log if isinstance(log, Log) else read_log(log, **options)


def log_of(found: CleanEvents) -> Log:
    """Make a log of events that have been cleaned."""
    return create(
        Log,
        events=found.events,
        has_starts=found.has_starts,
        attributes=found.attributes,
        _counts=found.counts,
        _notes=found.notes,
        _roles=found.roles,
        _lost=found.lost,
    )


def timeline_of(log: Log) -> Timeline:
    """A log as arrays, which are computed once."""
    return log._timeline


def lost_rows(log: Log) -> LostRows:
    """What a log lacks, as its rows were faulty."""
    return log._lost


def hours_at(log: Log, moment: Any) -> float:
    """A moment on the clock of a log's timeline."""
    return (log._moment(moment).tz_localize(None) - log._timeline.origin) / HOUR


def until_in_season(log: Log, moment: Any) -> Log:
    """The log as it stood at a moment, on the clock of the whole log's latest season."""
    known, line = log.until(moment), log._timeline
    if not line.is_shifted:
        return known
    last = len(known.cases) - 1
    began = hours_at(log, known.cases["start"].iloc[last])
    shift = round(line.start[line.is_first][last] - began) * HOUR
    return known._shifted(shift)


def without_activities(log: Log, activities: Sequence[str]) -> Log:
    """A log without the events of some activities."""
    kept = log.events[~log.events["activity"].isin(activities)]
    return log._part(kept, f"outside {list(activities)}")
