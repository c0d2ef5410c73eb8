"""Telling an entity that starts itself again, as for rework, from one that starts the next."""

from __future__ import annotations

import collections
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.processes import arguments_of, code_of

if TYPE_CHECKING:
    from simpy import Process

SAMPLES = 8  # arrivals of each function whose arguments are kept


class Rework:
    """Knows an entity by the first argument in which all arrivals differ, such as a name.

    Attributes:
        restarts: The processes that an entity started with its own such argument.
        sampled: The functions of which enough arrivals have been seen.
    """

    def __init__(self) -> None:
        self.restarts: set[Process] = set()
        self.sampled: set[Any] = set()
        self._last_times: dict[Any, float] = {}
        self._samples: dict[Any, list[list[Any]]] = collections.defaultdict(list)

    def arrived(self, process: Process, now: float) -> None:
        """A process has been started by one that is no entity.

        Of a batch only one counts: pallets that circulate are no stream of arrivals.
        """
        samples = self._samples[code := code_of(process)]
        if self._last_times.get(code) != now:
            self._last_times[code] = now
            samples.append(arguments_of(process))
        if len(samples) == SAMPLES:
            self.sampled.add(code)

    def started(self, child: Process, parent: Process) -> None:
        """An entity's process has started another of the same function."""
        samples = self._samples[code_of(child)]
        columns = zip(arguments_of(child), arguments_of(parent), *samples, strict=False)
        for new, old, *seen in columns:
            if len(set(map(id, seen))) == len(seen) > 1:
                if new is old:
                    self.restarts.add(child)
                return
