"""Noticing that a server's jobs wait in a plain list, by watching the lists near it."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.processes import code_of, frames_of
from desim.tracing.recording.reachable import shared_lists

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.routes import RouteTracker

# Limits on the cost. A queue that matters shows within the first few releases.
MOST_RELEASES, MOST_LOOKS, SEARCHED_AT = 1000, 64, (1, 16)
MOST_PROCESSES, MOST_ITEMS = 6, 200


class JobLists:
    """Counts the requests that were made for a job that had waited in a list.

    When a server is freed, the lists that the model's loops can reach are noted. If the
    next request is for something that has since left one, that job had been waiting.

    Attributes:
        taken: Such requests.
        is_watching: Whether it still wants to hear of releases.
        noted: Each list that had items at the last release, with those items.
    """

    def __init__(self, routes: RouteTracker) -> None:
        self._routes = routes
        self.taken = self._releases = self._looks = 0
        self.is_watching = True
        self.noted: list[tuple[Any, list[Any]]] = []
        self._lists: dict[int, tuple[Any, int]] = {}  # each with its length when found
        self._planned: dict[int, Any] = {}  # their items then, which may be a timetable
        self._releaser: tuple[Process, float, dict[int, Any]] | None = None

    def released(self, process: Process, *, was_full: bool) -> None:
        """A process has freed a server for which no request waits."""
        routes, callers = self._routes, self._routes.callers(process)
        self._releases += 1
        if was_full or callers[-1] in routes.initial:
            self._looks += 1
            if self._looks in SEARCHED_AT:
                self._search(callers)
            self.noted = [
                (jobs, _ends(jobs)) for jobs, _ in self._lists.values() if jobs
            ]
            if self.noted:
                self._releaser = callers[-1], routes.now, _held_by(callers)
        self.is_watching = self._releases < MOST_RELEASES and self._looks < MOST_LOOKS

    def requested(self, process: Process) -> None:
        """A process is about to request a server, and some lists have been noted."""
        assert self._releaser is not None
        routes, callers = self._routes, self._routes.callers(process)
        (releaser, released_at, finished), noted = self._releaser, self.noted
        self.noted, comes_back = [], callers[-1] is releaser
        from_store = bool(routes.carrier(process).taken)  # its wait there was seen
        if from_store or (not comes_back and routes.place_of(process) is not None):
            return
        for jobs, before in noted:
            still = set(map(id, after := _ends(jobs)))
            waited = [j for j in before if id(j) not in self._planned]
            waited = [job for job in waited if id(job) not in finished]
            if comes_back and routes.now == released_at:
                # It may keep no variable for its job, or remove the job only when done.
                has_lost = len(after) < len(before) or not still >= set(map(id, before))
                found = has_lost and (waited or len(before) > self._lists[id(jobs)][1])
            else:
                gone = [job for job in waited if id(job) not in still]
                found = bool(gone) and _holds_any(callers, gone)
            if found:
                self.taken += 1
                return

    def _search(self, callers: list[Process]) -> None:
        loops = {code_of(p): p for p in self._routes.initial if p.is_alive}
        ordered = sorted(loops.values(), key=lambda p: p not in self._routes.spawners)
        for frame in frames_of([*callers, *ordered[:MOST_PROCESSES]]):
            for value in shared_lists(frame):
                if id(value) not in self._lists:
                    self._lists[id(value)] = value, len(value)
                    self._planned |= {id(item): item for item in value}


def _ends(items: Any) -> list[Any]:
    """A list's items; of a long one, only those that a queue might give next."""
    if len(items) <= 2 * MOST_ITEMS:
        return list(items)
    first, last = (
        itertools.islice(end, MOST_ITEMS) for end in (items, reversed(items))
    )
    return [*first, *last]


def _held_by(processes: list[Process]) -> dict[int, Any]:
    """The values of these processes' variables, by their ids."""
    return {id(v): v for frame in frames_of(processes) for v in frame.f_locals.values()}


def _holds_any(processes: list[Process], jobs: list[Any]) -> bool:
    """Whether these processes have one of the jobs in a variable, whole or unpacked."""
    fields = [field for job in jobs if type(job) in (tuple, list) for field in job]
    return not _held_by(processes).keys().isdisjoint(map(id, jobs + fields))
