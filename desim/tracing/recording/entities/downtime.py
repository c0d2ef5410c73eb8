"""Telling a process that holds a server to close it from the work at that station.

A break, a night or a failure is written as a request like any other, so it shows only
in the pattern of a whole run. The requests of each function that might be such a process
are summed apart, and taken out of the statistics at the end if it is one.
"""

from __future__ import annotations

import collections
import math
import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.processes import code_of, function_name

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Tally

MAX_PROCESSES = 64  # more than these, of one function, are customers

_BREAK_WORDS = {"break", "breaks", "obstruct", "unavailable", "unavailability"}
_CLOSING_WORDS = _BREAK_WORDS | {
    "lunch",
    "close",
    "closing",
    "closure",
    "night",
    "shift",
    "tea",
    "rest",
}
_CLOSING_WORDS |= {"fail", "failure", "failures", "breakdown", "breakdowns", "outage"}
_CLOSING_WORDS |= {"maintenance", "down", "downtime", "pause"}


class Closer:
    """The processes of one function, which may turn out to close their stations.

    Attributes:
        initial: Those that were there from the start.
        inflow: Its moves, by the station that they went to and the one they came from.
        possible: False once it is known to be a kind of customer.
        is_guess: Whether it counts as one only because it keeps coming back.
        is_endless: Whether it asks in a loop that only the end of the run stops.
    """

    def __init__(self, name: str) -> None:
        self.name, self.possible, self.is_guess = name, True, False
        self.is_endless = False
        self.words = {word.lower() for word in re.findall("[A-Z]?[a-z]+", name)}
        self.initial: set[Process] = set()
        self.inflow: collections.Counter[tuple[Any, Any]] = collections.Counter()

    @property
    def stations(self) -> set[TracedStation]:
        """Those that it has asked for."""
        return {station for station, _ in self.inflow}

    @property
    def loops(self) -> bool:
        """Whether its processes are there from the start, and come back."""
        return bool(self.initial) and (
            self.is_endless or len(self.initial) < self.inflow.total()
        )

    @property
    def keeps_to_one_station(self) -> bool:
        """Whether each of its processes does, as when each machine has its own failures."""
        never_moves = all(tail in (None, station) for station, tail in self.inflow)
        return never_moves and len(self.stations) <= max(len(self.initial), 1)


class Downtime:
    """The possible closers of one Environment. ``named`` overrides the inference."""

    def __init__(self, named: Collection[str] | None) -> None:
        self.named = named
        self._closers: dict[Any, Closer] = {}

    def closer_of(self, process: Process, is_initial: bool) -> Closer | None:
        """The possible closer that a new entity of this process belongs to."""
        code = code_of(process)
        if code not in self._closers:
            self._closers[code] = Closer(function_name(process))
        closer = self._closers[code]
        if self.named is not None:
            return closer if self._is_named(closer) else None
        if is_initial and closer.possible:
            closer.initial.add(process)
            closer.possible = len(closer.initial) <= MAX_PROCESSES
        elif closer.possible and closer.words.isdisjoint(_CLOSING_WORDS):
            closer.possible = False
        return closer if closer.possible else None

    def closers(self, tallies: dict[TracedStation, Tally]) -> Iterator[Closer]:
        """Those that close their stations, given each station's final tally."""
        for closer in self._closers.values():
            if self.named is not None:
                closes = self._is_named(closer)
            else:
                closes = closer.possible and _closes(closer, tallies)
            if closes and closer.inflow:
                yield closer

    def _is_named(self, closer: Closer) -> bool:
        return any(f".{closer.name}".endswith(f".{name}") for name in self.named or ())


def _closes(closer: Closer, tallies: dict[TracedStation, Tally]) -> bool:
    stations = closer.stations
    if not all(s.has_servers and closer in tallies[s].parts for s in stations):
        return False
    shared = [s for s in stations if tallies[s].total > tallies[s].parts[closer].total]
    if not shared or len(closer.initial) > sum(s.most_servers for s in stations):
        return False
    return all(_closes_one(closer, station, tallies[station]) for station in shared)


def _closes_one(closer: Closer, station: TracedStation, tally: Tally) -> bool:
    others = tally.total - tally.parts[closer].total
    looping = sum(
        part.total
        for other, part in tally.parts.items()
        if other is not closer and other.possible and other.loops
    )
    priority = station.priorities.get(closer, 0)
    rivals = [p for other, p in station.priorities.items() if other is not closer]
    best = min(rivals, default=0 if closer not in station.priorities else math.inf)
    goes_first, stays_here = priority < best, closer.keeps_to_one_station
    if closer.words & _CLOSING_WORDS and goes_first:
        return True
    if closer.words & _BREAK_WORDS and stays_here:
        return True
    closer.is_guess = not (goes_first or closer.words & _CLOSING_WORDS)
    has_customers = others > looping
    return (
        closer.loops
        and has_customers
        and (goes_first or (stays_here and priority == best))
    )
