"""Noticing that what was taken for one entity may be a loop of customers.

A job of several steps and a day's customers both come back to the line of their first
request. The first entities of each function are watched for that.
"""

from __future__ import annotations

import collections
import dataclasses
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.entities.downtime import have_identities
from desim.tracing.recording.entities.loop_syntax import LoopSyntax, loops_in
from desim.tracing.recording.processes import (
    arguments_of,
    code_of,
    function_name,
    position_of,
)

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Entity

MOST_REQUESTS = 300  # that are watched of one entity


@dataclasses.dataclass(eq=False)
class Turns:
    """The returns of one entity to the line of its first request.

    Attributes:
        loops: Those around that line, but for one whose turns are entities already.
        stations: Those that it has asked for in that line.
        branches: When each process that it started and left alone made its first request.
    """

    entity: Entity
    process: Process
    start: Any
    loops: list[LoopSyntax]
    stations: set[TracedStation]
    is_initial: bool
    arguments: list[Any]
    count: int = 1
    requests: int = 1
    branches: dict[Process, float] = dataclasses.field(default_factory=dict)

    def note(self, station: TracedStation, chain: list[Process]) -> None:
        """It makes another request. The processes of ``chain`` wait for that."""
        self.requests += 1
        if self.requests > MOST_REQUESTS:
            self.entity.turns = None
        elif chain[-1] is not self.process:
            self.branches.setdefault(chain[-1], station.routes.now)
        elif self.loops and position_of(chain) == self.start:
            self.count += 1
            self.stations.add(station)

    def may_start_customers(self, entities: int) -> bool:
        """Whether it starts more like processes, one after another, than it has peers."""
        starts = {(code_of(process), time) for process, time in self.branches.items()}
        counts = collections.Counter(code for code, _ in starts)
        return max(counts.values(), default=0) > max(entities, 2)

    @property
    def may_be_a_party(self) -> bool:
        """Whether all that it does is a set number of turns at one station."""
        is_set = any(
            each.is_all and (each.counter or each.is_for) for each in self.loops
        )
        return is_set and len(self.stations) == 1

    def may_be_customers(self, entities: int, *, overlaps: bool) -> bool:
        """Whether each turn may be one, given how many entities its function has.

        Jobs are many, have few steps, and are often in the model together. Loops that
        make customers are few and long, or follow one another as days do.
        """
        if any(loop.made for loop in self.loops):
            return True
        if len(self.stations) > 1 and not any(loop.counter for loop in self.loops):
            return False  # the steps of a route
        is_long = self.count > entities
        if any(loop.counter or loop.is_for for loop in self.loops):
            is_long |= self.is_initial
        elif not any(loop.has_gap for loop in self.loops):
            return False  # it goes on until its work is done
        return is_long or (not overlaps and any(loop.has_gap for loop in self.loops))


class TurnWatch:
    """The turns of the first entities of each function."""

    def __init__(self) -> None:
        self._turns: dict[Any, list[Turns]] = collections.defaultdict(list)
        self._overlapping: set[Any] = set()

    def began(
        self,
        entity: Entity,
        station: TracedStation,
        chain: list[Process],
        *,
        is_initial: bool,
    ) -> None:
        """An entity makes its first request. The processes of ``chain`` wait for that."""
        code = code_of(root := chain[-1])
        if entity.loop and entity.loop.syntax.is_endless and not entity.loop.identity:
            return  # it is a vehicle, or a worker
        start, watched = position_of(chain), self._turns[code]
        own = entity.loop.syntax if entity.loop and entity.loop.identity else None
        loops = [
            loop
            for function, line in start
            for loop in loops_in(function)
            if line in loop.lines and loop is not own
        ]
        if any(t.process.is_alive and t.process is not root for t in watched):
            self._overlapping.add(code)
        entity.turns = Turns(
            entity, root, start, loops, {station}, is_initial, arguments_of(root)
        )
        watched.append(entity.turns)

    def unclear(self, begun: dict[Any, int], known: set[Process]) -> list[str]:
        """The functions whose turns may be customers, but for the ``known`` processes.

        ``begun`` has the number of each function's entities.
        """
        found = []
        for code, watched in self._turns.items():
            watched = [t for t in watched if t.process not in known]
            entities, overlaps = begun[code], code in self._overlapping
            is_named = have_identities([t.arguments for t in watched])
            verdicts = [
                (t.count > 1 and t.may_be_customers(entities, overlaps=overlaps))
                or (t.count > 1 and t.may_be_a_party and not is_named)
                or (not overlaps and t.may_start_customers(entities))
                for t in watched
                if t.count > 1 or t.branches or t.process.triggered
            ]
            if any(verdicts) and 2 * sum(verdicts) >= len(verdicts):
                found.append(function_name(watched[0].process))
        return found

    def repeating(self, known: set[Process]) -> list[str]:
        """The functions whose entities come back to the line of their first request."""
        watched = (turns for each in self._turns.values() for turns in each)
        found = (t.process for t in watched if t.count > 1 and t.process not in known)
        return list(dict.fromkeys(map(function_name, found)))
