"""Writing states as a network's stations, routing and routes, as plainly as they allow."""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Collection, Mapping
from typing import Any

from desim.extraction.errors import ExtractionError
from desim.extraction.estimation.states import EXIT, RouteState
from desim.extraction.estimation.steps import DELAY, ENTRY, VISIT
from desim.models.queueing.editing.draft import names_in
from desim.models.queueing.steps import (
    Delay,
    Group,
    Parallel,
    Release,
    RouteStep,
    Seize,
    Step,
)

Servers = collections.Counter[Any]  # by station


class RouteWriter:
    """Gives each state a place: its station if it is the only one there, or a route.

    Attributes:
        options: For each station, what all its states share.
    """

    def __init__(
        self, states: Mapping[int, RouteState], stations: Collection[str]
    ) -> None:
        self.states = states
        self.options: dict[str, dict[str, Any]] = {name: {} for name in stations}
        self.routing: dict[str, Any] = {}
        self.routes: dict[str, list[RouteStep]] = {}
        self._places: dict[int, str] = {}
        self._unwritten: list[int] = []
        self._ways_in = collections.Counter(
            k for s in states.values() for k in (*s.shares, *s.otherwise)
        )
        self._at: dict[Any, list[RouteState]] = collections.defaultdict(list)
        held = {place for state in states.values() for place in state.activity.held}
        for state in states.values():
            for place in state.activity.asked:
                self._at[place].append(state)
            if len(state.activity.asked) > 1:
                held.update(state.activity.asked)
        for place, own in self._at.items():
            if place not in held and all(state.time is own[0].time for state in own):
                for at, name in enumerate(stations):
                    if name in names_in(place):
                        time = own[0].time_at.get(at, own[0].time)
                        self.options[name]["service"] = time

    def entrance(self, entry: int) -> str:
        """The place at which a stream's entities begin. All after it is written."""
        first, *others = self.states[entry].shares
        place = self._place(entry if others or first == EXIT else first)
        while self._unwritten:
            self._write(self._unwritten.pop(0))
        return place

    def _place(self, number: int) -> str:
        if number not in self._places:
            state = self.states[number]
            kind, place = state.activity.kind, state.activity.label
            if not self._is_plain(state):
                names = {
                    VISIT: f"to {place}",
                    DELAY: f"after {place}",
                    ENTRY: "entrance",
                }
                place = self._new_route(names[kind] if place else "first delay")
            self._places[number] = place
            self._unwritten.append(number)
        return self._places[number]

    def _new_route(self, wanted: str) -> str:
        names = (f"{wanted} {k}" if k > 1 else wanted for k in itertools.count(1))
        name = next(n for n in names if n not in self.routes and n not in self.options)
        self.routes[name] = []
        return name

    def _is_plain(self, state: RouteState) -> bool:
        return (
            state.activity.kind == VISIT
            and state.activity.place in self.options
            and len(self._at[state.activity.place]) == 1
            and not state.activity.held
            and not state.activity.fork
            and state.otherwise.keys() <= {EXIT}
            and not any(self.states[k].activity.held for k in state.shares if k != EXIT)
        )

    def _write(self, number: int) -> None:
        state, name = self.states[number], self._places[number]
        if self._is_plain(state):
            rule = "waiting_room" if isinstance(state.balking, int) else "balking"
            self.options[name] |= {"patience": state.patience, rule: state.balking}
            if onward := self._onward(state.shares, {}):
                self.routing[name] = onward
            return
        steps = self.routes[name]
        while True:
            if state.activity.fork:
                parallel, state = self._fork(state)
                steps.append(parallel)
            own, releases = self._steps(state)
            steps += own
            ahead = [k for k in state.shares if k != EXIT]
            if len(ahead) != 1 or not self._continues(ahead[0]):
                break
            if leaving := state.shares.get(EXIT):
                steps[-1] = dataclasses.replace(steps[-1], then={None: leaving})
            state = self.states[ahead[0]]
        onward = self._onward(state.shares, releases)
        steps[-1] = dataclasses.replace(steps[-1], then=onward)

    def _fork(self, state: RouteState) -> tuple[Parallel, RouteState]:
        """The branches that begin with a state, and the state that joins them."""
        branches = []
        while state.activity.kind == VISIT:
            _, place, _, priority, *_ = state.activity
            if len(state.shares) > 1 or EXIT in state.shares:
                raise ExtractionError(
                    f"the time of the branch at {state.activity.label!r} goes with that "
                    "of another"
                )
            branches.append(Step(place, self._own_time(state), priority=priority))
            state = self.states[next(iter(state.shares))]
        return Parallel(*branches), state

    def _own_time(self, state: RouteState) -> Any:
        """A visit's time, or None if its station has it."""
        is_set = "service" in self.options[names_in(state.activity.place)[0]]
        return None if is_set else state.time

    def _continues(self, number: int) -> bool:
        """Whether a state can follow in the same list, since nothing else leads to it."""
        return self._ways_in[number] == 1 and not self._is_plain(self.states[number])

    def _steps(self, state: RouteState) -> tuple[list[RouteStep], dict[int, list[Any]]]:
        """A state's steps, and what is released on only some of the ways on."""
        kind, place, held, priority, _, fork = state.activity
        asked = state.activity.asked
        have = collections.Counter([*held, *asked])
        freed = self._freed(have, state.shares)
        always = have.copy() if freed else have - collections.Counter(held)
        for each in freed.values():
            always &= each
        releases = {k: list((each - always).elements()) for k, each in freed.items()}
        first: RouteStep = Delay(state.time) if kind == DELAY else Group()
        if len(asked) > 1:
            seized = Parallel(*(Seize(each, priority=priority) for each in asked))
            delays = [Delay(state.time)] * (state.time != 0)
            return [seized, *delays, *map(Release, always.elements())], releases
        if kind == VISIT:
            rules = {"patience": state.patience, "balking": state.balking}
            given_back = self._freed(collections.Counter(held), state.otherwise)
            rules["otherwise"] = self._onward(
                state.otherwise, {k: [*v.elements()] for k, v in given_back.items()}
            )
            if always[place]:
                first = Step(place, self._own_time(state), priority=priority, **rules)
            else:
                time = None if state.time == 0 else state.time
                first = Seize(place, time, priority=priority, **rules)
            always[place] -= 1
        own = [] if fork else [first]  # a join takes no time
        return [*own, *map(Release, always.elements())], releases

    def _freed(self, have: Servers, ways: Collection[int]) -> dict[int, Servers]:
        """For each way on, those of some servers that are no longer held there."""
        return {
            k: have - collections.Counter(self.states[k].activity.held)
            for k in ways
            if k != EXIT
        }

    def _onward(
        self, ways: Mapping[int, float], releases: Mapping[int, list[Any]]
    ) -> Any:
        """Where entities go next: a place, places with their shares, or None."""
        shares = {}
        for number, share in ways.items():
            if number == EXIT:
                continue
            place = self._place(number)
            if names := releases.get(number):
                *steps, last = map(Release, names)
                steps.append(dataclasses.replace(last, then=place))
                place = self._new_route(f"release {' or '.join(names_in(names[0]))}")
                self.routes[place] += steps
            shares[place] = share
        return next(iter(shares)) if [*shares.values()] == [1] else shares or None
