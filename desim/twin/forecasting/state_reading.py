"""Read the state of a process from its event log."""

from __future__ import annotations

import bisect
import collections
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from desim.core.errors import warn
from desim.tables.warnings import DataWarning
from desim.twin.discovery.crowding import LoggedDelays
from desim.twin.discovery.delays import Idleness, pool_of_events, work_done
from desim.twin.discovery.features import CaseFeatures
from desim.twin.discovery.moves import VisitTimes
from desim.twin.discovery.routing import blocks_of
from desim.twin.discovery.walk import Walk, walk
from desim.twin.forecasting.backtest import Backtest
from desim.twin.forecasting.open_cases import Outlook, unusual_age
from desim.twin.forecasting.recent import recent_level
from desim.twin.forecasting.state import (
    CasePosition,
    RecentLevel,
    Snapshot,
    State,
    snapshot_of,
    state_of,
    with_backtest,
)
from desim.twin.log.log import Log, as_log, timeline_of, without_activities
from desim.twin.log.timeline import Codes, Timeline, groups
from desim.twin.routes import Routes
from desim.twin.simulation.chain import chain_of
from desim.twin.uncertainty.misfit import TOO_SHORT
from desim.twin.validation import MismatchWarning

if TYPE_CHECKING:
    from desim.twin.drift import Baseline
    from desim.twin.model import Twin

_LEAST_CHANCE = 0.01
_REMEMBERED = 50  # departures that a learned wait is shown before a run
_COLUMNS = ["case", "activity", "status", "hours", "age", "open"]


def state_at(
    twin: Twin, before: Baseline | None, log: Log, at: Any, made: dict[Any, Any]
) -> State:
    """See ``Twin.state_at``. ``made`` is as in a ``Backtest``."""
    if twin.misfit.unseen >= 1:
        raise ValueError(
            f"{TOO_SHORT}, and discover the twin from that; or, if you know that no case "
            "lasts longer than those in the log, replace {'misfit.unseen': 0}"
        )
    whole = as_log(log)
    log = whole if at is None else whole.until(at)
    if log.ended > whole.ended + (whole.ended - whole.began) / 4:
        raise ValueError(f"{at} is long after the log's end, {whole.ended}")
    exits = {a.unserved for a in twin.activities.values() if a.patience is not None}
    if new := sorted(set(timeline_of(log).activities) - twin.activities.keys() - exits):
        warn(f"the twin has no activities {new}; they are ignored", DataWarning)
    if at is None:
        _check_open_cases(timeline_of(log))
    state = _state_at_end(twin, before, log)
    for warning in snapshot_of(state).warnings:
        warn(warning, MismatchWarning)
    logged = before.twin if before else twin  # a what-if is not meant to match the log
    read = functools.partial(_state_at_end, logged, before)
    return with_backtest(state, Backtest(logged, log, read, made))


def _known_part(twin: Twin, log: Log) -> tuple[Log, set[str]]:
    """A log without the activities that a twin lacks, and the cases that ended in one."""
    if not (
        unknown := sorted(set(timeline_of(log).activities) - twin.activities.keys())
    ):
        return log, set()
    last = log.events.groupby("case")["activity"].last()
    gone = set(last.index[last.isin(unknown) & ~log.cases["open"][last.index]])
    return without_activities(log, unknown), gone


def _state_at_end(twin: Twin, before: Baseline | None, log: Log) -> State:
    """The state at the end of a log, at the recent level if there is a baseline."""
    log, gone = _known_part(twin, log)
    line = timeline_of(log)
    found = walk(line, blocks_of(Routes.of(twin)))
    histories, recent = before.histories if before else twin.histories, RecentLevel()
    features, learned = (
        CaseFeatures(line, log.attributes, found),
        _learned_delays(twin, line, found),
    )
    if before and before.histories.activities.keys() >= set(line.activities):
        times = VisitTimes(before.histories.activities, before.twin.pools, line, found)
        recent = recent_level(before, times, features, learned)
    stage, names = found.step, found.names
    if histories := recent.histories or histories:
        stage, names = features.stages(histories)
    finder = _PositionFinder(twin, line, found, stage, names)
    outlook = Outlook(chain_of(twin, recent), finder.cleared())
    # A case that was left behind goes on only if the twin explains its silence.
    strict = Outlook(outlook.chain, outlook.cleared, overdue=0.0)
    cases, rows, behind = [], [], _left_behind(line)
    for name, age, place in finder.candidates(outlook):
        steps = _possible_steps(strict if name in behind else outlook, place, None)
        chance = 1 - float(np.prod([1 - each[-1] for each in steps]))
        if chance >= _LEAST_CHANCE and name not in gone:
            cases.append((name, age, place))
            shown = [e for e in steps if e[-1] >= min(chance, 1) / 2] or steps[:1]
            rows += [(name, *each[:3], age, chance) for each in shown]
    table = pd.DataFrame(rows, columns=_COLUMNS)
    warnings = () if recent.histories else tuple(_overdue(twin, table, outlook.cleared))
    quiet = line.now - float(line.arrivals[-1])
    ended = {name: delays.latest(_REMEMBERED) for name, delays in learned.items()}
    snapshot = Snapshot(
        line.now, tuple(cases), quiet, outlook.cleared, recent, ended, warnings
    )
    return state_of(log.ended, table, snapshot)


def _left_behind(line: Timeline) -> set[Any]:
    """The cases that the log calls finished, at a step from which later ones went on."""
    is_last, latest = line.silences()[0], np.full(len(line.activities), -np.inf)
    np.maximum.at(latest, line.activity[~is_last], line.end[~is_last])
    is_passed = (line.end < latest[line.activity])[is_last]
    return set(line.cases[is_passed & ~line.open_cases].tolist())


def _check_open_cases(line: Timeline) -> None:
    """Refuse the end of a log that has far fewer open cases than it ever has otherwise."""
    began, ended = np.sort(line.start[line.is_first]), np.sort(line.case_ends)
    finished = ended[np.isfinite(ended)]
    last = np.append(line.start, line.end[np.isfinite(line.end)]).max()
    if not len(finished) or line.now > last + 1e-6:  # its user chose where to cut it
        return
    moments = np.linspace(*np.quantile(finished, [0.1, 0.7]))
    crowds = np.searchsorted(began, moments) - np.searchsorted(ended, moments)
    if (count := line.open_cases.sum()) < np.quantile(crowds, 0.1) / 4 - 2:
        raise ValueError(
            f"the log ends with {count} open cases, and usually has "
            f"{np.median(crowds):.0f}; it seems to hold only finished ones, so a forecast "
            "would lack the rest. Export those too; or, if the process has emptied, "
            "pass at=log.ended to state_at"
        )


def _learned_delays(twin: Twin, line: Timeline, found: Walk) -> dict[str, LoggedDelays]:
    """A log's delays before each activity that has a learned wait."""
    if not twin.learned_waits:
        return {}
    times = VisitTimes(twin.activities, twin.pools, line, found)
    return {name: LoggedDelays.before(name, twin, times) for name in twin.learned_waits}


def _overdue(
    twin: Twin, table: pd.DataFrame, cleared: Mapping[str, float]
) -> Iterator[str]:
    waiting = table[(table["status"] == "waiting") & (table["open"] > 0.5)]
    waiting = waiting[~waiting["activity"].isin(twin.learned_waits)]
    for name, hours in waiting.groupby("activity")["hours"]:
        if name in twin.activities and (delay := twin.activities[name].delay):
            late = int((hours - cleared[name] > unusual_age(delay)).sum())
            if late >= max(10, len(hours) / 4):
                yield (
                    f"{late} cases have waited far longer for {name!r} than the twin "
                    "expects; correct its delay, or discover a twin from the log"
                )


class _PositionFinder:
    """Finds the position of a case from its last moves."""

    def __init__(
        self,
        twin: Twin,
        line: Timeline,
        found: Walk,
        stage: Codes,
        names: Sequence[str],
    ) -> None:
        self.twin, self.line, self.found = twin, line, found
        self.stage, self.names, self.into = stage, names, found.moves_into()
        self.team = pool_of_events(twin.activities, twin.pools, line)
        self.work = work_done(
            line, list(twin.pools.values()), self.team[: len(line.case)]
        )
        lasts = np.flatnonzero(found.target < 0)
        self._lasts = lasts[np.lexsort((found.branch[lasts], found.parent[lasts]))]
        self._parents = found.parent[self._lasts]

    def cleared(self) -> dict[str, float]:
        """For each activity, how long ago a case that was ready would have begun."""
        line, twin = self.line, self.twin
        idleness = Idleness(line.staffed, twin.pools, self.team)
        rows_of, cleared = dict(groups(line.activity)), {}
        ranked = (
            {step for _, step in twin.histories.priorities} if twin.histories else ()
        )
        for name, activity in twin.activities.items():
            moment = idleness.latest_for(activity, np.array([line.now]))[0]
            in_turn = name not in ranked and all(
                twin.pools[pool].discipline == "fifo" for pool in activity.pools
            )
            if in_turn and activity.delay is None and name in line.activities:
                # First come, first served: those before the last ones have been seen.
                rows = rows_of[line.activities.index(name)]
                latest = self.found.ready[rows[np.argsort(line.start[rows])[-3:]]]
                moment = max(moment, np.nan_to_num(latest.min(), nan=-np.inf))
            cleared[name] = line.now - float(moment) + min(line.resolution, 24)
        return cleared

    def candidates(self, outlook: Outlook) -> Iterator[tuple[Any, float, CasePosition]]:
        """The name, age and position of all cases but those that have plainly left."""
        line, found = self.line, self.found
        moves = self._last_moves(-1)
        case = line.case[found.event[found.origin[moves]]]
        silence = line.now - found.since[moves]
        keep = line.open_cases[case] | (
            found.step[found.origin[moves]] >= len(line.activities)
        )
        for code, at in groups(self.stage[found.origin[moves]]):
            step = found.names[found.step[found.origin[moves[at[0]]]]]
            origin = outlook.stage_of(CasePosition(step, self.names[code]))
            keep[at] |= silence[at] <= _longest_silence(outlook, origin, silence[at])
        ages = line.now - line.start[line.is_first]
        for move, code in zip(moves[keep].tolist(), case[keep].tolist(), strict=True):
            yield line.cases[code], float(ages[code]), self._position(move)

    def _last_moves(self, parent: int) -> Codes:
        """The last move of each branch of a pass through a block, or of each case."""
        return self._lasts[slice(*np.searchsorted(self._parents, [parent, parent + 1]))]

    def _position(self, move: int) -> CasePosition:
        line, found = self.line, self.found
        visit, ended = int(found.origin[move]), float(found.since[move])
        if visit == found.parent[move]:  # a branch that has not begun
            ready = np.fmin(ended, line.start[found.event[visit]])
            return CasePosition(None, since=line.now - float(ready))
        came = self.into[visit]
        is_first = found.origin[came] == found.parent[came]
        team = self.team[found.event[visit]]
        return CasePosition(
            step=found.names[found.step[visit]],
            stage=self.names[self.stage[visit]],
            before=None if is_first else self.names[self.stage[found.origin[came]]],
            since=max(line.now - ended, 0.0),
            running=bool(np.isinf(ended)),
            worked=float(self.work[found.event[visit]]),
            pool=list(self.twin.pools)[team] if team >= 0 else None,
            branches=tuple(map(self._position, self._last_moves(visit).tolist())),
        )


def _longest_silence(outlook: Outlook, origin: str, silences: Any) -> float:
    """The longest of some silences after which a case may still go on; by bisection."""
    ordered = np.sort(silences).tolist()

    def has_left(since: float) -> bool:
        return sum(link.share for link in outlook.ahead(origin, since)) < _LEAST_CHANCE

    count = bisect.bisect_left(ordered, True, key=has_left)
    return ordered[count - 1] if count else -math.inf


def _possible_steps(
    outlook: Outlook, place: CasePosition, entry: Any
) -> list[tuple[str, str, float, float]]:
    """Each (activity, status, hours, chance) that a position may stand for."""
    found, origin = [], entry if place.step is None else outlook.stage_of(place)
    for number, branch in enumerate(place.branches):
        found += _possible_steps(outlook, branch, (origin, number))
    if place.step is not None and place.running and not place.branches:
        return [(place.step, "in service", place.worked, 1.0)]
    if any(each[-1] > 0.999 for each in found):
        return found
    chances: dict[str, float] = collections.defaultdict(float)
    for link in outlook.ahead(origin, place.since):
        chances[outlook.chain.steps[link.stage]] += link.share
    if chances:
        step = max(chances, key=chances.__getitem__)
        found.append((step, "waiting", place.since, sum(chances.values())))
    return found
