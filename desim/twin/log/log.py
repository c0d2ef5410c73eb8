"""An event log: who did what for which case, from when until when."""

from __future__ import annotations

import collections
import dataclasses
import functools
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from desim.core.errors import fraction
from desim.core.files import PathLike
from desim.core.report import Report, Reported
from desim.core.sealed import Sealed, create
from desim.tables.times import as_times
from desim.twin.log.cleaning import COLUMNS, cleaned
from desim.twin.log.timeline import Timeline

HOUR = pd.Timedelta(hours=1)

LEFT_OUT = ("duplicates", "end before start", "no case or activity", "no time")
_TREATMENT = {
    **dict.fromkeys(LEFT_OUT, "left out"),
    "other stages": "left out: neither a start nor a completion",
    "placeholder dates": "taken as missing",
    "no start": "kept, as taking no time",
    "no end": "kept, as still running",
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
            end. The end is NaT while the event is running.
        has_starts: False if the source had one time an event; start is then end.
    """

    events: pd.DataFrame
    has_starts: bool
    _counts: Mapping[str, int]
    _notes: Sequence[str]
    _roles: Mapping[str, str]
    _cut: pd.Timestamp | None = None  # when watching ended, if after the last event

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
        long after the same activity more often went on than not.
        """
        groups = self.events.groupby("case", sort=False)
        table = groups.agg(start=("start", "min"), end=("end", "max"))
        table["events"] = groups.size()
        line = self._timeline
        table["open"] = pd.Series(line.open_cases, index=line.cases)
        return table

    @property
    def cycle_times(self) -> pd.Series:
        """Hours from first start to last end, of the cases that are finished."""
        done = self.cases[~self.cases["open"]]
        return ((done["end"] - done["start"]) / HOUR).rename("cycle_time")

    @property
    def problems(self) -> dict[str, int]:
        """Counts of duplicates, ends before their starts, open cases and the like."""
        counts = {**dict.fromkeys(_TREATMENT, 0), **self._counts}
        counts["no end"] = int(self.events["end"].isna().sum())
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
        # Both parts were watched to the end, which tells finished cases from open.
        return (
            self._part(self.events[early], f"before {at}", self.ended),
            self._part(self.events[~early], f"from {at} on", self.ended),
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
        from desim.twin.log.read import read_log

        if isinstance(more, pd.DataFrame) and more.empty:
            return self
        more = more if isinstance(more, Log) else read_log(more, **options)
        old, new = self.events, more.events.copy()
        if (old["start"].dt.tz is None) != (new["start"].dt.tz is None):
            raise ValueError(
                "only one of the logs has a time zone; read the other with timezone="
            )
        for name in ("start", "end"):
            new[name] = new[name].astype(old[name].dtype)
        # A completion whose start row came earlier closes that start.
        running = old[old["end"].isna()].drop_duplicates(COLUMNS[:2])
        begun = new[COLUMNS[:2]].merge(running, how="left", on=COLUMNS[:2])["start"]
        lone = (new["start"] == new["end"]) & (begun <= new["end"])
        new["start"] = new["start"].mask(lone & ~new.duplicated(COLUMNS[:2]), begun)
        both = pd.concat([new, old], ignore_index=True).drop_duplicates()
        stale = both["end"].isna() & both.sort_values("end").duplicated(
            ["case", "activity", "start"]
        )
        counts = collections.Counter(self._counts) + collections.Counter(more._counts)
        return self._with(
            events=cleaned(both[~stale])[0],
            has_starts=self.has_starts or more.has_starts,
            _counts=dict(counts),
            _roles={**self._roles, **more._roles},
            _cut=self._moment(max(self.ended, more.ended)),
        )

    def __len__(self) -> int:
        return len(self.events)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return Timeline.of(self.events, self.ended)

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

    def _hours(self, moment: Any) -> float:
        """A time on the clock of the timeline."""
        return (self._moment(moment).tz_localize(None) - self._timeline.origin) / HOUR

    def _part(self, events: pd.DataFrame, when: str, cut: pd.Timestamp) -> Log:
        if events.empty:
            raise ValueError(
                f"no case began {when}; the log runs from {self.began} to {self.ended}"
            )
        events = events.reset_index(drop=True)
        return self._with(events=events, _counts={}, _cut=cut)


def as_log(log: Any) -> Log:
    """A log, read first if it is a path or a DataFrame."""
    from desim.twin.log.read import read_log

    return log if isinstance(log, Log) else read_log(log)


def log_of(rows: pd.DataFrame, counts: Mapping[str, int], notes: list[str]) -> Log:
    """Make a log of the rows that can be used, and count the others."""
    events, found, has_starts = cleaned(rows)
    found.update(counts)
    if events.empty:
        raise ValueError(f"no row can be used: {dict(+found)}. {notes[0]}")
    roles = {}
    if "role" in rows:
        pairs = rows.groupby(["resource", "role"], observed=True).size()
        roles = dict(pairs.sort_values().index)  # the commonest role of each is kept
    return create(
        Log,
        events=events,
        has_starts=has_starts,
        _counts=dict(found),
        _notes=notes,
        _roles=roles,
    )
