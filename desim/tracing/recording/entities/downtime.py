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
    """

    def __init__(self, name: str) -> None:
        self.name, self.possible, self.is_guess = name, True, False
        self.words = {word.lower() for word in re.findall("[A-Z]?[a-z]+", name)}
        self.initial: set[Process] = set()
        self.inflow: collections.Counter[tuple[Any, Any]] = collections.Counter()

    @property
    def stations(self) -> set[TracedStation]:
        """Those that it has asked for."""
        return {station for station, _ in self.inflow}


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
                closes = closer.possible and all(
                    _closes(closer, station, tallies[station])
                    for station in closer.stations
                )
            if closes and closer.inflow:
                yield closer

    def _is_named(self, closer: Closer) -> bool:
        return any(f".{closer.name}".endswith(f".{name}") for name in self.named or ())


def _closes(closer: Closer, station: TracedStation, tally: Tally) -> bool:
    if not station.has_servers or closer not in tally.parts:
        return False
    others = tally.total - tally.parts[closer].total
    looping = sum(
        part.total
        for other, part in tally.parts.items()
        if other is not closer and other.possible and _loops(other, part)
    )
    priority = station.priorities.get(closer, 0)
    rivals = [p for other, p in station.priorities.items() if other is not closer]
    best = min(rivals, default=0 if closer not in station.priorities else math.inf)
    if not others or len(closer.initial) > station.most_servers:
        return False
    goes_first, stays_here = priority < best, len(closer.stations) == 1
    if closer.words & _CLOSING_WORDS and goes_first:
        return True
    if closer.words & _BREAK_WORDS and stays_here:
        return True
    has_customers = others > looping
    loops = _loops(closer, tally.parts[closer])
    closer.is_guess = not (goes_first or closer.words & _CLOSING_WORDS)
    return loops and has_customers and (goes_first or (stays_here and priority == best))


def _loops(closer: Closer, part: Tally) -> bool:
    return 0 < len(closer.initial) < part.total
