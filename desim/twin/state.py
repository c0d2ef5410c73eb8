"""The state of a process at a moment: who is where, and for how long."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from desim.core.errors import warn
from desim.core.sealed import Sealed, create
from desim.tables.archives import DataWarning
from desim.twin.discovery.delays import Idleness, pool_of_events, work_done
from desim.twin.discovery.routing import Blocks, blocks_of, walk
from desim.twin.log.log import Log, as_log
from desim.twin.log.timeline import Timeline, groups
from desim.twin.open_cases import CasePosition, chances, unusual_age
from desim.twin.routes import Shares
from desim.twin.validation import MismatchWarning

if TYPE_CHECKING:
    from desim.twin.model import Twin

_LEAST_CHANCE = 0.01
_COLUMNS = ["case", "activity", "status", "hours", "age", "open"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False, init=False)
class State(Sealed):
    """The cases that are under way at a moment.

    Attributes:
        time: The moment.
        cases: One row for each activity that a case is in or waits for: case,
            activity, status ("in service" or "waiting"), the hours in that status,
            the case's age, and the chance that it is still open. A log does not say
            what a case waits for, so that activity is the likeliest one.
    """

    time: pd.Timestamp
    cases: pd.DataFrame
    _cases: Sequence[tuple[Any, float, CasePosition]]  # the name, the age and the place
    _now: float  # on the twin's clock
    _quiet: float  # the hours since the last arrival
    _cleared: Mapping[str, float]  # the hours since each activity had no queue
    _warnings: Sequence[str] = ()

    _maker = "twin.state_at(log)"

    def emptied(self) -> State:
        """The same moment with no case under way."""
        return self._with(cases=self.cases.iloc[:0], _cases=(), _warnings=())

    def _value(self) -> Any:
        return self._cases, self._now, self._quiet, self._cleared

    def __repr__(self) -> str:
        title = f"{len(self._cases)} cases under way at {self.time:%Y-%m-%d %H:%M}"
        if self.cases.empty:
            return title
        sums = self.cases.groupby(["activity", "status"])["open"].sum().round(1)
        return f"{title}\n{sums.unstack(fill_value=0).to_string()}"


def state_at(twin: Twin, log: Log, at: Any) -> State:
    """See ``Twin.state_at``."""
    log = as_log(log)
    if at is not None:
        if log._moment(at) > log.ended + (log.ended - log.began) / 4:
            raise ValueError(f"{at} is long after the log's end, {log.ended}")
        log = log.until(at)
    if unknown := sorted(set(log._timeline.activities) - twin.activities.keys()):
        warn(f"the twin has no activities {unknown}; they are ignored", DataWarning)
        known = log.events[~log.events["activity"].isin(unknown)]
        log = log._part(known, "with the twin's activities", log.ended)
    line = log._timeline
    reader = _Reader(twin, line)
    quiet = line.now - float(line.arrivals[-1])
    state = create(
        State,
        time=log.ended,
        cases=None,
        _cases=(),
        _now=line.now,
        _quiet=quiet,
        _cleared=reader.cleared(),
    )
    probe = twin.replace(state=state)
    cases, rows = [], []
    for code, events in groups(line.case[candidates := reader.candidates(probe)]):
        own = candidates[events].tolist()
        place, age = reader.place(own, twin.first), line.now - line.start[own[0]]
        found = _whereabouts(probe, place, twin.first)
        chance = 1 - float(np.prod([1 - each[-1] for each in found]))
        if chance >= _LEAST_CHANCE:
            cases.append((line.cases[code], float(age), place))
            shown = [e for e in found if e[-1] >= min(chance, 1) / 2] or found[:1]
            rows += [(line.cases[code], *each[:3], age, chance) for each in shown]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    warnings = tuple(_overdue(twin, table, state._cleared))
    for warning in warnings:
        warn(warning, MismatchWarning)
    return state._with(cases=table, _cases=tuple(cases), _warnings=warnings)


def check_state(twin: Twin, state: Any) -> None:
    """Refuse a state that a twin could not go on from."""
    if not isinstance(state, State):
        raise TypeError(f"state is a {type(state).__name__}; pass twin.state_at(log)")
    places = [place for _, _, place in state._cases]
    for place in places:
        places += place.branches
        known = place.step is None or place.step in twin.activities
        if place.branches:
            known = len(twin.parallel.get(place.step or "", ())) == len(place.branches)
        if not known:
            raise ValueError(
                f"the state has a case at {place.step!r}, which this twin lacks; take "
                "the state with this twin's own state_at"
            )


def _overdue(
    twin: Twin, table: pd.DataFrame, cleared: Mapping[str, float]
) -> Iterator[str]:
    waiting = table[(table["status"] == "waiting") & (table["open"] > 0.5)]
    for name, hours in waiting.groupby("activity")["hours"]:
        if name in twin.activities and (delay := twin.activities[name].delay):
            late = int((hours - cleared[name] > unusual_age(delay)).sum())
            if late >= max(10, len(hours) / 4):
                yield (
                    f"{late} cases have waited far longer for {name!r} than the twin "
                    "expects, so its forecast will be too hopeful; discover it again "
                    "from the recent cases"
                )


class _Reader:
    """Finds the place of a case from its events."""

    def __init__(self, twin: Twin, line: Timeline) -> None:
        self.twin, self.line = twin, line
        self.blocks: Blocks = blocks_of(twin._routes)
        self.team = pool_of_events(twin, line)
        self.work = work_done(line, list(twin.pools.values()), self.team)
        self._levels: dict[int, dict[str, str]] = {}

    def cleared(self) -> dict[str, float]:
        """For each activity, how long ago a case that was ready would have begun."""
        line, twin = self.line, self.twin
        idleness = Idleness(line, twin.pools, self.team)
        ready, rows_of = walk(line, self.blocks).ready, dict(groups(line.activity))
        cleared = {}
        for name, activity in twin.activities.items():
            moment = idleness.latest(activity.pools, np.array([line.now]))[0]
            if activity.delay is None and name in line.activities:
                # First come, first served: those before the last ones have been seen.
                rows = rows_of[line.activities.index(name)]
                latest = ready[rows[np.argsort(line.start[rows])[-3:]]]
                moment = max(moment, np.nan_to_num(latest.min(), nan=-np.inf))
            cleared[name] = line.now - float(moment) + min(line.resolution, 24)
        return cleared

    def candidates(self, probe: Twin) -> Any:
        """The events of all cases but those that have plainly left."""
        line, routes = self.line, probe._routes
        last = np.flatnonzero(np.append(line.is_first[1:], True))
        in_block = frozenset().union(*routes.contents.values())
        goes_on = np.array(
            [bool(routes.after(a)) or a in in_block for a in line.activities]
        )
        keep = goes_on[line.activity[last]]
        keep[line.case[np.isinf(line.end)]] = True
        return np.flatnonzero(keep[line.case])

    def place(
        self, events: list[int], entry: Shares, ready: float | None = None
    ) -> CasePosition:
        """The place on the level that begins with ``entry``, given its events."""
        line = self.line
        if not events:
            return CasePosition(None, line.now - (line.now if ready is None else ready))
        step_of = self._steps(entry)
        names = [line.activities[line.activity[at]] for at in events]
        step, first = step_of.get(names[-1], names[-1]), len(events) - 1
        while step in self.blocks and first and step_of.get(names[first - 1]) == step:
            first -= 1
        end = float(line.end[events[first:]].max())
        since, running = max(line.now - end, 0.0), bool(np.isinf(end))
        if step not in self.blocks:
            team = self.team[events[-1]]
            pool = list(self.twin.pools)[team] if team >= 0 else None
            return CasePosition(
                step, since, running, float(self.work[events[-1]]), pool
            )
        if first:
            before = float(line.end[events[:first]].max())
            ready = min(before, line.start[events[first]])
        elif ready is None:
            ready = float(line.start[events[0]])
        mine = list(zip(events[first:], names[first:], strict=True))
        branches = [
            self.place([at for at, name in mine if name in members], shares, ready)
            for members, shares in zip(
                self.blocks[step], self.twin.parallel[step], strict=True
            )
        ]
        return CasePosition(step, since, running, branches=tuple(branches))

    def _steps(self, entry: Shares) -> dict[str, str]:
        if id(entry) not in self._levels:
            routes = self.twin._routes
            self._levels[id(entry)] = {
                name: step
                for step in routes.reach(entry)
                for name in routes.activities_of(step)
            }
        return self._levels[id(entry)]


def _whereabouts(
    twin: Twin, place: CasePosition, entry: Shares
) -> list[tuple[str, str, float, float]]:
    """Each (activity, status, hours, chance) that a place may stand for."""
    found = []
    if place.step is not None and place.branches:
        for pair in zip(place.branches, twin.parallel[place.step], strict=True):
            found += _whereabouts(twin, *pair)
    elif place.step is not None and place.running:
        return [(place.step, "in service", place.worked, 1.0)]
    if any(each[-1] > 0.999 for each in found):
        return found
    shares = entry if place.step is None else twin._routes.after(place.step)
    ahead = chances(twin, shares, place.since)
    if ahead:
        step = max(ahead, key=ahead.__getitem__)
        found.append((step, "waiting", place.since, sum(ahead.values())))
    return found
