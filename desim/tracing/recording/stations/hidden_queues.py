"""Noticing that entities wait for a Resource somewhere else, such as in a plain list."""

from __future__ import annotations

import weakref
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.stations.job_lists import JobLists

if TYPE_CHECKING:
    from desim.tracing.recording.entities.routes import RouteTracker

FEWEST_HANDOVERS = 5  # to go by, when the model is never seen to test for a free server


class HiddenQueue:
    """The signs that a station's requests are held back until a server is free.

    Attributes:
        delayed: Requests that waited in SimPy's own queue.
        handovers: Requests that a leaving entity started, for the server that it freed.
        has_newcomers: Whether any other entity has come since the start.
        is_tested: Whether a process has read ``count`` while all servers were busy.
        job_lists: The lists in which its jobs may wait.
    """

    def __init__(self, routes: RouteTracker) -> None:
        self._routes, self.job_lists = routes, JobLists(routes)
        self.delayed = self.handovers = self._retries = 0
        self.has_newcomers = self.is_tested = self._turns_away = False
        self._found_full: weakref.WeakKeyDictionary[Any, tuple[float, Any]]
        self._found_full = weakref.WeakKeyDictionary()

    def found_full(self, process: Any) -> None:
        """A process has seen that no server is free."""
        routes, place = self._routes, self._routes.place_of(process)
        is_monitor = process in routes.initial and process not in routes.spawners
        self.is_tested = True
        self._turns_away |= place is None and not is_monitor
        if self._found_full.get(process, (0, self))[1] is not place:
            self._found_full[process] = routes.now, place

    def requested(self, process: Any, *, is_free: bool) -> None:
        """A process is about to make a request."""
        since, place = self._found_full.pop(process, (None, None))
        if is_free and since is not None and since < self._routes.now:
            self._retries += place is self._routes.place_of(process)

    @property
    def exists(self) -> bool:
        """Whether the signs add up to a queue that SimPy does not see."""
        if max(self._retries, self.job_lists.taken) > self.delayed:
            return True
        if self._turns_away:
            return self.handovers > self.delayed
        return (
            self.has_newcomers
            and not self.delayed
            and self.handovers >= FEWEST_HANDOVERS
        )
