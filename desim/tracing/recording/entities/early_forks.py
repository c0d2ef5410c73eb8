"""Noticing that a customer forks before its first visit, so that each branch seems new."""

from __future__ import annotations

import collections
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.entities.assembly import INTERCHANGEABLE
from desim.tracing.recording.processes import code_of, function_name

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.loops import Loops
    from desim.tracing.recording.stations.resources import TracedStation

MOST_CHILDREN = 500  # that are kept in mind, of all functions together


class EarlyForks:
    """The entities that began in or under each process that has no loop.

    A process that makes arrivals has a loop, or makes the next of its own kind.
    """

    def __init__(self, loops: Loops) -> None:
        self._loops = loops
        self._parents: dict[Process, Process] = {}
        self._begun = collections.defaultdict[Any, set[Any]](set)
        self._last_put: tuple[Any, ...] = (None, None, None, None)
        self._broadcasters: dict[str, None] = {}

    def spawned(self, child: Process, parent: Process) -> None:
        """A process that has visited no station has started another."""
        if len(self._parents) >= MOST_CHILDREN or self._loops.has_loop(parent):
            return
        if code_of(child) is not code_of(parent):
            self._parents[child] = parent

    def began(self, chain: list[Process], station: TracedStation) -> None:
        """An entity makes its first request. The processes of ``chain`` wait for that."""
        for process in (chain[-1], self._parents.get(chain[-1])):
            if process is not None and not self._loops.has_loop(process):
                self._begun[process].add((code_of(chain[0]), station))

    def put(
        self, item: Any, process: Process | None, store: TracedStation, now: float
    ) -> None:
        """A new item is put in a store. One object that goes to several at once forks."""
        last, putter, there, then = self._last_put
        self._last_put = item, process, store, now
        is_again = (
            last is item and (putter, then) == (process, now) and there is not store
        )
        if process and is_again and not isinstance(item, INTERCHANGEABLE):
            self._broadcasters[function_name(process)] = None

    def functions(self) -> list[str]:
        """Those of which several processes have each begun unlike entities, or broadcast."""
        forked = (process for process, kinds in self._begun.items() if len(kinds) > 1)
        counts = collections.Counter(map(function_name, forked))
        return [*self._broadcasters, *(name for name in counts if counts[name] > 1)]
