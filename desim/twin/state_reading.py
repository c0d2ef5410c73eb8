"""Read the state of a process from its event log."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from desim.core.errors import warn
from desim.tables.archives import DataWarning
from desim.twin.discovery.delays import Idleness, pool_of_events, work_done
from desim.twin.discovery.routing import Blocks, blocks_of, walk
from desim.twin.log.log import Log, as_log, timeline_of, without_activities
from desim.twin.log.timeline import Timeline, groups
from desim.twin.open_cases import next_shares, unusual_age
from desim.twin.routes import Routes, Shares
from desim.twin.state import CasePosition, Snapshot, State, state_of
from desim.twin.validation import MismatchWarning

if TYPE_CHECKING:
    from desim.twin.model import Twin

_LEAST_CHANCE = 0.01
_COLUMNS = ["case", "activity", "status", "hours", "age", "open"]


def state_at(twin: Twin, log: Log, at: Any) -> State:
    """See ``Twin.state_at``."""
    whole = as_log(log)
    log = whole if at is None else whole.until(at)
    if log.ended > whole.ended + (whole.ended - whole.began) / 4:
        raise ValueError(f"{at} is long after the log's end, {whole.ended}")
    if unknown := sorted(set(timeline_of(log).activities) - twin.activities.keys()):
        warn(f"the twin has no activities {unknown}; they are ignored", DataWarning)
        log = without_activities(log, unknown)
    line = timeline_of(log)
    reader = _PositionFinder(twin, line)
    cleared = reader.cleared()
    cases, rows = [], []
    for code, events in groups(line.case[candidates := reader.candidates()]):
        own = candidates[events].tolist()
        place, age = reader.place(own, twin.first), line.now - line.start[own[0]]
        found = _possible_steps(twin, place, twin.first, cleared)
        chance = 1 - float(np.prod([1 - each[-1] for each in found]))
        if chance >= _LEAST_CHANCE:
            cases.append((line.cases[code], float(age), place))
            shown = [e for e in found if e[-1] >= min(chance, 1) / 2] or found[:1]
            rows += [(line.cases[code], *each[:3], age, chance) for each in shown]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    warnings = tuple(_overdue(twin, table, cleared))
    for warning in warnings:
        warn(warning, MismatchWarning)
    quiet = line.now - float(line.arrivals[-1])
    snapshot = Snapshot(line.now, tuple(cases), quiet, cleared, warnings)
    return state_of(log.ended, table, snapshot)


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
                    "expects, so its forecast will be too optimistic; discover it again "
                    "from the recent cases"
                )


class _PositionFinder:
    """Finds the place of a case from its events."""

    def __init__(self, twin: Twin, line: Timeline) -> None:
        self.twin, self.line, self.routes = twin, line, Routes.of(twin)
        self.blocks: Blocks = blocks_of(self.routes)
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

    def candidates(self) -> Any:
        """The events of all cases but those that have plainly left."""
        line, routes = self.line, self.routes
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
            routes = self.routes
            self._levels[id(entry)] = {
                name: step
                for step in routes.reach(entry)
                for name in routes.activities_of(step)
            }
        return self._levels[id(entry)]


def _possible_steps(
    twin: Twin, place: CasePosition, entry: Shares, cleared: Mapping[str, float]
) -> list[tuple[str, str, float, float]]:
    """Each (activity, status, hours, chance) that a place may stand for."""
    found = []
    if place.step is not None and place.branches:
        for pair in zip(place.branches, twin.parallel[place.step], strict=True):
            found += _possible_steps(twin, *pair, cleared)
    elif place.step is not None and place.running:
        return [(place.step, "in service", place.worked, 1.0)]
    if any(each[-1] > 0.999 for each in found):
        return found
    shares = entry if place.step is None else twin.routing.get(place.step, {})
    ahead = next_shares(twin, shares, place.since, cleared)
    if ahead:
        step = max(ahead, key=ahead.__getitem__)
        found.append((step, "waiting", place.since, sum(ahead.values())))
    return found
