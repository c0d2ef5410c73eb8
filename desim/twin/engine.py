"""One run of a twin on SimPy, from an empty system or from a state."""

from __future__ import annotations

import collections
import dataclasses
import math
from collections.abc import Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import simpy

from desim.core.streams import Streams
from desim.inputs.adapters import durations
from desim.twin.hours import arrival_rate
from desim.twin.open_cases import next_shares, remaining_time
from desim.twin.routes import Routes, Shares
from desim.twin.staffing import Staff, Team
from desim.twin.state import CasePosition, Snapshot, snapshot_of

if TYPE_CHECKING:
    from desim.twin.model import Twin

Process = Generator[simpy.Event, Any, None]
StandIns = Mapping[tuple[str, ...], Any]  # by the group of activities that each does
FORECAST_STEPS = 48


@dataclasses.dataclass(slots=True)
class Case:
    """A case's arrival, first start and last end, on the run's clock."""

    name: Any
    arrived: float
    followed: bool = True
    began: float = math.inf
    ended: float = -math.inf


def cases_followed(twin: Twin) -> float:
    """How many cases the outputs of one run rest on, on average."""
    rate = arrival_rate(twin.arrivals)
    if twin.state is None:
        return twin.cases if rate else len(twin.arrivals)
    initial = snapshot_of(twin.state)
    begin, end = initial.now, initial.now + twin.horizon
    if rate:
        coming = (rate.total(end) - rate.total(begin)) * twin.demand
    else:
        coming = sum(begin <= time <= end for time in twin.arrivals)
    return len(initial.cases) + float(coming)


class TwinRun:
    """Runs a twin until the cases that it follows are finished."""

    def __init__(
        self, twin: Twin, stand_ins: StandIns, env: simpy.Environment, streams: Streams
    ) -> None:
        self.twin, self.env, self.streams = twin, env, streams
        self.routes, self.rate = Routes.of(twin), arrival_rate(twin.arrivals)
        self.initial = snapshot_of(twin.state) if twin.state else Snapshot(twin.start)
        self.zero = self.initial.now
        rng = streams["staff"]
        self.staff = Staff(twin.pools, twin.activities, env, rng, self.zero)
        self.cases: list[Case] = []
        self.events: list[tuple[Any, str, str | None, float, float]] = []
        self.waits: dict[str, list[float]] = collections.defaultdict(list)
        self._draws: dict[tuple[str, str], Iterator[float]] = {}
        self._parts: dict[str, tuple[str, Any]] = {}
        for group, stand_in in stand_ins.items():
            part = " + ".join(group), stand_in.attach(env, streams)
            for step in [*twin.activities, *twin.parallel]:
                if self.routes.activities_of(step) <= set(group):
                    self._parts[step] = part
        self._unfinished, self._done = 1, env.event()  # 1 for the arrivals to come
        for name, age, place in self.initial.cases:
            self._admit(Case(name, -age, began=-age, ended=-place.since), place)
        env.process(self._arrive())
        env.run(until=self._done)

    def outputs(self) -> dict[str, Any]:
        """The run's figures."""
        twin, cases = self.twin, [c for c in self.cases if c.began <= c.ended]
        times = [self._cycle_time(c) for c in cases if c.followed] or [math.nan]
        outputs: dict[str, Any] = {
            "cycle_time": np.mean(times),
            "cycle_time_90": np.quantile(times, 0.9),
        }
        for name in twin.activities.keys() - self._parts.keys():
            if twin.activities[name].pools:
                outputs[f"{name}.wait"] = np.mean(self.waits[name] or [0.0])
        # All the work of the cases, over the time in which they arrive.
        until = self.env.now if twin.state or not self.rate else self.cases[-1].arrived
        for name, team in self.staff.teams.items():
            if team.pool.size:
                outputs[f"{name}.utilization"] = team.utilization(until)
        return dict(sorted(outputs.items())) | (
            self._forecast_outputs() if twin.state else {}
        )

    def _cycle_time(self, case: Case) -> float:
        return case.ended - min(case.began, case.arrived + self.twin.unlogged_wait)

    def _forecast_outputs(self) -> dict[str, Any]:
        """The outputs that only a run from a state has."""
        grid = np.linspace(0, self.twin.horizon, FORECAST_STEPS + 1)
        cases = [case for case in self.cases if case.followed and case.ended > 0]
        began = np.searchsorted(np.sort([c.began for c in cases]), grid, "right")
        ended = np.searchsorted(np.sort([c.ended for c in cases]), grid, "right")
        known = self.cases[: len(self.initial.cases)]
        return {
            "completed": ended[-1],
            "in_system": began - ended,
            "remaining": np.array([max(case.ended, 0.0) for case in known]),
        }

    def _arrive(self) -> Process:
        twin, env = self.twin, self.env
        following, last = True, math.inf if twin.state or not self.rate else twin.cases
        for number, time in enumerate(self._arrival_times(), 1):
            if following and twin.state and time > twin.horizon:
                # Later cases still compete for the staff. A bound on them ends the
                # run of an overloaded system.
                following, last = False, number + 3 * self._unfinished + 100
                yield env.timeout(twin.horizon - env.now)
                self._finish()
            yield env.timeout(max(time - env.now, 0))
            self._admit(Case(number, env.now, following), None)
            if number >= last:
                break
        if following:
            self._finish()

    def _arrival_times(self) -> Iterator[float]:
        twin, rng = self.twin, self.streams["arrivals"]
        if self.rate is None:
            times = sorted(time - self.zero for time in twin.arrivals)
            yield from (time for time in times if time >= 0)
            return
        # Gaps are laid on the clock that counts expected arrivals.
        scale = 1 / (twin.spacing.mean * twin.demand)
        gaps = durations(twin.spacing, rng, "spacing")
        count = self.rate.total(self.zero)
        if twin.state:
            passed = count - self.rate.total(self.zero - self.initial.quiet)
            count += remaining_time(twin.spacing, passed / scale, rng) * scale
        while True:
            counts = count + scale * np.append(0, np.fromiter(gaps, float, 64)).cumsum()
            yield from (self.rate.time_of_total(counts[:-1]) - self.zero).tolist()
            count = counts[-1]

    def _admit(self, case: Case, place: CasePosition | None) -> None:
        self.cases.append(case)
        self._unfinished += case.followed
        self.env.process(self._live(case, place))

    def _live(self, case: Case, place: CasePosition | None) -> Process:
        if place is None:
            yield from self._follow(case, self.twin.first, is_new=True)
        else:
            yield from self._resume(case, place, self.twin.first)
        if case.followed:
            self._finish()

    def _finish(self) -> None:
        self._unfinished -= 1
        if not self._unfinished:
            self._done.succeed()

    def _follow(
        self, case: Case, shares: Shares, since: float = 0.0, is_new: bool = False
    ) -> Process:
        """Take steps until the case leaves, or its branch ends.

        ``since`` is how long a case of the state has already waited for the first.
        """
        twin, within = self.twin, None
        if since:
            shares = next_shares(twin, shares, since, self.initial.cleared)
        while (step := self._choose(shares)) is not None:
            part = self._parts.get(step)
            if part is not None:
                if part is not within:  # the stand-in's visit covers its later steps
                    yield from self._visit(case, *part)
            elif step in twin.parallel:
                yield self.env.all_of(
                    self.env.process(self._follow(case, branch, since, is_new))
                    for branch in twin.parallel[step]
                )
            else:
                yield from self._do(case, step, since, is_new)
            shares, within, since, is_new = self.routes.after(step), part, 0.0, False

    def _resume(self, case: Case, place: CasePosition, entry: Shares) -> Process:
        """Go on from where a case, or a branch of it, stood."""
        step, since, env = place.step, place.since, self.env
        if step is None:
            yield from self._follow(case, entry, since)
            return
        if step in self._parts:
            after = next_shares(
                self.twin, self.routes.after(step), since, self.initial.cleared
            )
            ahead = self._parts.get(self._choose(after) or "")
            if place.running or ahead is self._parts[step]:
                yield from self._follow(case, {step: 1.0})
                return
        elif place.branches:
            branches = zip(place.branches, self.twin.parallel[step], strict=True)
            yield env.all_of(env.process(self._resume(case, *b)) for b in branches)
        elif place.running:
            activity, teams = self.twin.activities[step], self.staff.able[step]
            done = place.worked / (activity.factor or 1)
            left = remaining_time(activity.service, done, self.streams["state"])
            team = self.staff.teams.get(place.pool or "", teams[0] if teams else None)
            held = team.take() if team else None
            yield from self._serve(case, step, left * activity.factor, held)
        since = 0.0 if env.now else since
        yield from self._follow(case, self.routes.after(step), since)

    def _choose(self, shares: Shares) -> str | None:
        rest, step = self.streams["routing"].random() if shares else 0.0, None
        for step, share in shares.items():
            rest -= share
            if rest < 0:
                return step
        return step if sum(shares.values()) > 1 - 1e-6 else None

    def _do(self, case: Case, name: str, since: float, is_new: bool) -> Process:
        activity, env, held = self.twin.activities[name], self.env, None
        ready = env.now - since
        if activity.delay is not None and not is_new:
            if since:
                least = max(since - self.initial.cleared.get(name, since), 0)
                ready += least + remaining_time(
                    activity.delay, least, self.streams["state"]
                )
            else:
                ready += self._draw(name, "delay")
            if ready > env.now:
                yield env.timeout(ready - env.now)
        if activity.pools:
            held = self.staff.take(name) or (yield self.staff.queue(name, ready))
            if case.followed:  # of the others, only the short waits end in time
                self.waits[name].append(env.now - ready)
        work = self._draw(name, "service") * activity.factor
        yield from self._serve(case, name, work, held)

    def _serve(
        self, case: Case, name: str, work: float, held: tuple[Team, int] | None
    ) -> Process:
        start = self.env.now
        yield self.env.timeout(held[0].length(work) if held else work)
        server = f"{held[0].name} {held[1] + 1}" if held else None
        self._record(case, name, server, start)
        if held:
            held[0].release(held[1])

    def _visit(self, case: Case, name: str, visit: Any) -> Process:
        start = self.env.now
        yield from visit()
        self._record(case, name, None, start)

    def _record(self, case: Case, name: str, server: str | None, start: float) -> None:
        case.began, case.ended = min(case.began, start), self.env.now
        self.events.append((case.name, name, server, start, self.env.now))

    def _draw(self, name: str, what: str) -> float:
        if (name, what) not in self._draws:
            source = getattr(self.twin.activities[name], what)
            rng = self.streams[name, what]
            self._draws[name, what] = durations(source, rng, f"{name}: {what}")
        return next(self._draws[name, what])
