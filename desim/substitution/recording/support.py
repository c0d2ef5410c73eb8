"""Finding the processes that serve only a part, such as its failures or a controller."""

from __future__ import annotations

import collections
from collections.abc import Collection
from typing import Any

from simpy.events import Process


class SupportProcesses:
    """What the processes outside a part touch, and which of them serve it alone.

    A *lasting* process is one that exists from the start of a run. Each later process
    counts as the lasting one that it descends from.
    """

    def __init__(self) -> None:
        self.lasting: list[Process] = []
        self.origin: dict[Any, Process] = {}
        self._hosts: set[Any] = set()
        self._touched: dict[Any, set[Any]] = collections.defaultdict(set)

    def started(self, process: Process, at_start: bool) -> None:
        """Note a new process."""
        if at_start:
            self.origin[process] = process
            self.lasting.append(process)
        elif parent := self.origin.get(process.env.active_process):
            self.origin[process] = parent

    def brings_entities(self, process: Any) -> None:
        """Note a process that sends an entity into the part."""
        self._hosts.add(self.origin.get(process))

    def touches(self, process: Any, thing: Any) -> None:
        """Note that a process uses a station, or signals to a process or to the part."""
        self._touched[self.origin.get(process)].add(self.origin.get(thing, thing))

    def find(self, part: Collection[Any]) -> set[Process]:
        """The lasting processes that are tied to some of ``part``, and to nothing else.

        Two processes are tied if one touches the other, or both use one station.
        """
        ties: dict[Any, set[Any]] = collections.defaultdict(set)
        for process, things in self._touched.items():
            for thing in things:
                ties[process].add(thing)
                ties[thing].add(process)
        found, seen = set[Any](), set(part)
        for first in [process for thing in part for process in ties[thing]]:
            group = [] if first in seen else [first]
            seen.add(first)
            for member in group:
                group += ties[member] - seen
                seen |= ties[member]
            processes = [m for m in group if m is None or isinstance(m, Process)]
            if all(p and p.is_alive and p not in self._hosts for p in processes):
                found.update(processes)
        return found

    def users_of(self, station: Any) -> set[Any]:
        """The lasting processes that used a station from outside the part."""
        return {p for p, things in self._touched.items() if station in things}
