"""Processes that loop: a truck that returns, or a loop whose each turn is a new customer.

The two make the same requests, so they are told apart by their source. A turn is a new
entity if the loop gives it an identity: a new object, or the next number of a counter.
"""

from __future__ import annotations

import dataclasses
from types import CodeType
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.entities.loop_syntax import LoopSyntax, loops_in
from desim.tracing.recording.processes import code_of, position_of

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.stations.resources import TracedStation
    from desim.tracing.recording.tally import Entity


@dataclasses.dataclass(eq=False)
class Loop:
    """One process that may come back to where it began.

    Attributes:
        identity: The variable that has a new value in each turn, if there is one.
        start: Where in its code the present turn made its first request.
        entity, entities: The last entity that it began, and how many it has begun.
        first: That entity's first station.
        has_taken: Whether that entity has taken an item from a store.
        has_returned: Whether that entity has asked for one station twice.
        numbers: Those of all its entities, if the log is kept.
    """

    process: Process
    syntax: LoopSyntax
    identity: str | None
    value: Any = None
    start: Any = None
    entity: Entity | None = None
    entities: int = 0
    first: TracedStation | None = None
    stations: set[TracedStation] = dataclasses.field(default_factory=set)
    has_taken: bool = False
    has_returned: bool = False
    numbers: list[int] = dataclasses.field(default_factory=list)

    @property
    def takes_jobs(self) -> bool:
        """Whether it has taken from a store that is no pool, so that it is a worker."""
        first = self.first
        return self.has_taken or bool(
            first and first.kind == "store" and not first.is_lent
        )

    def begin(
        self, entity: Entity, station: TracedStation, chain: list[Process]
    ) -> None:
        """Note an entity's first request. The processes of ``chain`` wait for it."""
        self.entity, self.stations, self.start = entity, {station}, position_of(chain)
        self.entities, self.first = self.entities + 1, station
        self.value, self.has_taken = self._identity_now(), False

    def is_new_turn(
        self, station: TracedStation, chain: list[Process], *, has_taken: bool
    ) -> bool:
        """Whether a request is for a new entity. So it is after a turn that took a job."""
        self.has_returned |= station in self.stations
        self.stations.add(station)
        if self._identity_now() is not self.value:
            return True
        return (has_taken or self.has_taken) and position_of(chain) == self.start

    def is_between_turns(self) -> bool:
        """Whether a turn with an identity is over, though the next has made no request."""
        frame = getattr(self.process._generator, "gi_frame", None)
        if not (frame and self.identity):
            return False
        is_next = self._identity_now() is not self.value
        return is_next or frame.f_lineno not in self.syntax.visits

    def _identity_now(self) -> Any:
        frame = getattr(self.process._generator, "gi_frame", None)
        return frame.f_locals.get(self.identity) if frame and self.identity else None


class Loops:
    """The loops of one Environment. Without ``splits_turns``, no turn has an identity.

    Attributes:
        repeated: The functions that have had several processes.
        passing: Those of them that have no endless loop, and come after the start.
    """

    def __init__(self, *, splits_turns: bool) -> None:
        self._splits_turns = splits_turns
        self._loops: dict[Process, Loop] = {}
        self._syntax: dict[CodeType | None, list[LoopSyntax]] = {}
        self.repeated: set[CodeType | None] = set()
        self.passing: set[CodeType | None] = set()
        self._first_parents: dict[CodeType | None, Process | None] = {}

    def spawned(self, process: Process, parent: Process | None) -> None:
        """Note a new process. Those of ``repeated`` functions need not be told."""
        code = code_of(process)
        if code in self._first_parents:
            self.repeated.add(code)
        else:
            self._first_parents[code] = parent

    def has_loop(self, process: Process) -> bool:
        """Whether there is any in the source of a process's function."""
        if (code := code_of(process)) not in self._syntax:
            self._syntax[code] = loops_in(code)
        return bool(self._syntax[code])

    def loop_of(self, process: Process, *, is_initial: bool) -> Loop | None:
        """The loop of a process that begins an entity, unless it is a passing customer."""
        if process in self._loops:
            return self._loops[process]
        code, has_loop = code_of(process), self.has_loop(process)
        is_later = code in self.repeated and not is_initial
        if is_later and not any(syntax.is_endless for syntax in self._syntax[code]):
            self.passing.add(code)
        is_lone = is_initial and self._is_lone(code)
        frame = getattr(process._generator, "gi_frame", None)
        if frame is None or not (is_lone or has_loop):
            return None
        here = (each for each in self._syntax[code] if frame.f_lineno in each.lines)
        syntax = next(here, LoopSyntax(range(0), range(0)))
        if not (is_lone or syntax.is_endless):
            return None
        # Each of a fleet may count its trips, so only a lone loop counts customers.
        identity = syntax.made or (syntax.counter if is_lone else None)
        loop = Loop(process, syntax, identity if self._splits_turns else None)
        self._loops[process] = loop
        return loop

    def circulating(self, initial: set[Process]) -> list[Loop]:
        """The loops that stayed one entity, and so neither arrive nor leave."""
        loops = self._loops.values()
        passing = {  # their turns are entities, or they come later and leave again
            code_of(loop.process)
            for loop in loops
            if loop.entities > 1
            or (loop.process.triggered and loop.process not in initial)
        }
        return [
            loop
            for loop in loops
            if not (loop.identity or loop.takes_jobs)
            and (code := code_of(loop.process)) not in passing
            and (loop.syntax.is_endless or (loop.has_returned and self._is_lone(code)))
        ]

    def split(self) -> list[Loop]:
        """The loops that began several entities."""
        return [loop for loop in self._loops.values() if loop.entities > 1]

    def between_turns(self) -> list[Process]:
        """The processes whose last entity has left."""
        return [p for p, loop in self._loops.items() if loop.is_between_turns()]

    def _is_lone(self, code: CodeType | None) -> bool:
        """Whether a function has one process, which is not the first of a stream."""
        parent = self._first_parents.get(code)
        return code not in self.repeated and (parent is None or parent.triggered)
