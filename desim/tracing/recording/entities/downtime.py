"""Telling a process that holds a server to close it from the work at that station.

A break, a night or a failure is written as a request like any other, so it shows only
in the pattern of a whole run. The requests of each function that might be such a process
are summed apart, and taken out of the statistics at the end if it is one. Only a name
settles that. A pattern alone leaves it open, until the user says.
"""

from __future__ import annotations

import collections
import enum
import itertools
import math
import numbers
import re
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, Any

from simpy.resources.base import BaseResource

from desim.tracing.recording.processes import arguments_of, function_name
from desim.tracing.recording.tally import SERVED, Tally, as_number

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation

MAX_PROCESSES = 64  # enough of one function to tell customers by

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


class Role(enum.Enum):
    """What a function's requests are."""

    WORK = "work"
    DOWNTIME = "a break or a failure"
    BREAK_OR_VEHICLE = "a loop that returns; no customer in either case"
    BREAK_OR_CUSTOMER = "processes that each come once"


class Closer:
    """The processes of one function, which may turn out to close their stations.

    Attributes:
        initial: Those that were there from the start.
        arguments: Those of the first few processes.
        first_requests: How many of those began at each time.
        entities: How many entities they have begun.
        inflow: Its moves, by the station that they went to and the one they came from.
        possible: False once it is known to be a kind of customer.
        is_endless: Whether it asks in a loop that only the end of the run stops.
    """

    def __init__(self, name: str) -> None:
        self.name, self.possible, self.is_endless = name, True, False
        self.words = {word.lower() for word in re.findall("[A-Z]?[a-z]+", name)}
        self.initial: set[Process] = set()
        self.arguments: dict[Process, list[Any]] = {}
        self.first_requests: collections.Counter[float] = collections.Counter()
        self.entities = 0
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
    def never_moves(self) -> bool:
        """Whether each of its processes keeps to one station."""
        return all(tail in (None, station) for station, tail in self.inflow)

    @property
    def has_identities(self) -> bool:
        """Whether each process is given its own name, object or serial number."""
        return have_identities(list(self.arguments.values()))

    def note_entity(self, process: Process, is_initial: bool, share: float) -> None:
        """One of its processes begins an entity. It has begun a ``share`` of them all."""
        self.entities += 1
        if is_initial:
            self.initial.add(process)
            self.possible = len(self.initial) <= MAX_PROCESSES
        if len(self.arguments) < MAX_PROCESSES and process not in self.arguments:
            self.arguments[process] = arguments_of(process)
            self.first_requests[as_number(process.env.now)] += 1
        is_due = self.entities % MAX_PROCESSES == 0 and not is_initial
        if is_due and self.words.isdisjoint(_CLOSING_WORDS):
            self.possible = share < 0.5 and self.never_moves and not self.has_identities


class Downtime:
    """The possible closers of one Environment. ``named`` overrides the inference."""

    def __init__(self, named: Collection[str] | None) -> None:
        self.named = named
        self._closers: dict[Any, Closer] = {}
        self._entities = 0

    def closer_of(self, code: Any, process: Process, is_initial: bool) -> Closer | None:
        """The possible closer that a new entity of this process belongs to."""
        if code not in self._closers:
            self._closers[code] = Closer(function_name(process))
        closer = self._closers[code]
        if self.named is not None:
            return closer if self._is_named(closer) else None
        self._entities += 1
        if closer.possible:
            closer.note_entity(process, is_initial, closer.entities / self._entities)
        return closer if closer.possible else None

    def roles(self, tallies: dict[TracedStation, Tally]) -> dict[Closer, Role]:
        """The role of each that has made a request, given the stations' final tallies."""
        used = [closer for closer in self._closers.values() if closer.inflow]
        if self.named is not None:
            return dict.fromkeys(filter(self._is_named, used), Role.DOWNTIME)
        return {closer: _role(closer, tallies) for closer in used if closer.possible}

    def _is_named(self, closer: Closer) -> bool:
        return any(f".{closer.name}".endswith(f".{name}") for name in self.named or ())


def _role(closer: Closer, tallies: dict[TracedStation, Tally]) -> Role:
    stations = closer.stations
    if not all(s.has_servers and closer in tallies[s].parts for s in stations):
        return Role.WORK
    shared = [s for s in stations if tallies[s].total > tallies[s].parts[closer].total]
    servers = sum(station.most_servers for station in stations)
    if not shared:
        return Role.WORK
    is_named = bool(closer.words & _CLOSING_WORDS)
    if closer.loops and len(closer.initial) > servers:
        return Role.BREAK_OR_VEHICLE if is_named else Role.WORK
    goes_first = all(_goes_first(closer, station) for station in shared)
    stays = closer.never_moves
    if (is_named and goes_first) or (closer.words & _BREAK_WORDS and stays):
        return Role.DOWNTIME
    customers = [_customers(closer, tallies[station]) for station in shared]
    if closer.loops:
        if all(customers) and is_named and stays:
            return Role.DOWNTIME
        may_close = is_named or (all(customers) and (goes_first or stays))
        return Role.BREAK_OR_VEHICLE if may_close else Role.WORK
    parts = [tallies[station].parts[closer] for station in shared]
    is_rare = 2 * sum(part.total for part in parts) <= sum(customers)
    is_odd = stays and (goes_first or all(map(_holds_alike, parts)))
    is_crowd = max(closer.first_requests.values()) > servers
    is_unnamed_break = is_rare and is_odd and not closer.has_identities
    if not is_crowd and (is_named or is_unnamed_break):
        return Role.BREAK_OR_CUSTOMER
    return Role.WORK


def _goes_first(closer: Closer, station: TracedStation) -> bool:
    rivals = [p for other, p in station.priorities.items() if other is not closer]
    best = min(rivals, default=0 if closer not in station.priorities else math.inf)
    return station.priorities.get(closer, 0) < best


def _customers(closer: Closer, tally: Tally) -> int:
    """The requests of the other functions, without those that loop."""
    return tally.total - sum(
        part.total
        for other, part in tally.parts.items()
        if other is closer or (other.possible and other.loops)
    )


def _holds_alike(part: Tally) -> bool:
    """Whether several visits have ended, and all took the same time."""
    served = part.counts[SERVED]
    return served > 1 and math.isclose(part.service_squares * served, part.service**2)


def have_identities(arguments: Sequence[Sequence[Any]]) -> bool:
    """Whether each of several processes has its own name, object or serial number."""
    return len(arguments) > 1 and any(map(_identifies, zip(*arguments, strict=False)))


def _identifies(values: Sequence[Any]) -> bool:
    """Whether one argument of several processes tells them apart, as no time does."""
    if all(isinstance(value, numbers.Integral) for value in values):
        steps = [b - a for a, b in itertools.pairwise(sorted(values))]
        return min(steps) == 1 or (min(steps) > 1 and len(set(steps)) > 2)
    if any(isinstance(value, numbers.Number | BaseResource) for value in values):
        return False
    return len({v if isinstance(v, str) else id(v) for v in values}) == len(values)
