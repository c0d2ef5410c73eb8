"""Arrival streams: which process's loop each entity came from."""

from __future__ import annotations

import collections
import dataclasses
from typing import TYPE_CHECKING

from desim.tracing.recording.processes import code_of, function_key, function_name

if TYPE_CHECKING:
    from simpy import Process

MAX_ALIKE = 20  # more generators than these, of one function, are one stream


@dataclasses.dataclass
class ArrivalRecord:
    """The streams of a run.

    Attributes:
        streams: Each entity's stream, by the entity's number.
        generators: The functions whose timeouts are the gaps between arrivals.
        delayed: Those of entities that all start at once, and wait to arrive.
    """

    streams: dict[int, str] = dataclasses.field(default_factory=dict)
    generators: set[tuple[str, str]] = dataclasses.field(default_factory=set)
    delayed: set[tuple[str, str]] = dataclasses.field(default_factory=set)

    def members(self) -> dict[str, list[int]]:
        """The numbers of each stream's entities."""
        members = collections.defaultdict(list)
        for entity, stream in self.streams.items():
            members[stream].append(entity)
        return dict(members)


class EntityOrigins:
    """Who started each process, and which process each entity began in."""

    def __init__(self, start: float) -> None:
        self._start = start
        self._parents: dict[Process, Process | None] = {}
        self._first_made: dict[Process | None, float] = {}
        self._repeating: set[Process | None] = set()  # made something at two times
        self._origins: dict[int, Process] = {}
        self._entities: set[Process] = set()  # processes that are entities themselves
        self._initial: set[Process] = set()
        self._late: set[Process] = set()  # there from the start, but arrived later

    def spawned(self, child: Process, parent: Process | None, now: float) -> None:
        """Note a new process."""
        self._parents[child] = parent
        self._made(parent, now)
        if now == self._start:
            self._initial.add(child)

    def mark_entity(self, process: Process) -> None:
        """A process is on a route, so what it starts does not come from it as a stream."""
        self._entities.add(process)

    def visited(self, entity: int, process: Process, now: float) -> None:
        """A process has become an entity, by going to its first station."""
        self._origins[entity] = process
        self._entities.add(process)
        if now > self._start and process in self._initial:
            self._late.add(process)

    def produced(self, entity: int, process: Process, now: float) -> None:
        """A process has put a new item in a store."""
        self._origins[entity] = process
        self._made(process, now)

    def origin(self, entity: int) -> Process | None:
        """The process that an entity began in, or that made it."""
        return self._origins.get(entity)

    def record(
        self, ignored: set[int], loops: set[Process], makers: dict[int, Process]
    ) -> ArrivalRecord:
        """The streams, without the ``ignored`` entities. No timeout of ``loops`` is a gap.

        ``makers`` has the origins of the jobs that were put in a store at the start.
        """
        known: dict[Process, Process | None] = {}
        origins = {
            e: p for e, p in (self._origins | makers).items() if e not in ignored
        }
        generators = {p: self._generator(p, known) for p in origins.values()}
        names = {g: function_name(g) for g in set(generators.values()) if g is not None}
        self._number(names)
        streams = {
            p: names[g] if g else function_name(p) for p, g in generators.items()
        }
        return ArrivalRecord(
            streams={entity: streams[origin] for entity, origin in origins.items()},
            generators={function_key(g) for g in names if g in self._repeating},
            delayed={
                function_key(p)
                for p, g in generators.items()
                if p in self._late and p.triggered and p not in loops
                if not (g and g in self._repeating)
            },
        )

    def _made(self, maker: Process | None, now: float) -> None:
        if self._first_made.setdefault(maker, now) != now:
            self._repeating.add(maker)

    def _generator(
        self, origin: Process, known: dict[Process, Process | None]
    ) -> Process | None:
        """The nearest ancestor that is no entity, and goes on making them."""
        process: Process | None = origin
        passed = []
        while process is not None and process not in known:
            keeps_making = process in self._repeating or process.is_alive
            if keeps_making and process not in self._entities:
                known[process] = process
            else:
                passed.append(process)
                process = self._parents.get(process)
        generator = None if process is None else known[process]
        known.update(dict.fromkeys(passed, generator))
        return generator

    def _number(self, names: dict[Process, str]) -> None:
        """Tell apart the generators that run one function, in the order they started."""
        codes, alike = set(map(code_of, names)), collections.defaultdict(list)
        for process in self._parents:
            if code_of(process) in codes:
                alike[code_of(process)].append(process)
        for processes in alike.values():
            if 1 < len(processes) <= MAX_ALIKE:
                for number, process in enumerate(processes, 1):
                    if process in names:
                        names[process] += f" #{number}"
