"""Telling a worker's work from the timeouts in which it polls for a job.

The source of the loop says what each timeout is. That is then checked against what the
worker does: a poll is repeated while there is no job, and left once there is one. Where
the two disagree, the worker's busy time is unknown.
"""

from __future__ import annotations

import math
from types import FrameType
from typing import TYPE_CHECKING, Any

from desim.tracing.recording.processes import process_frames
from desim.tracing.recording.workers.pause_syntax import Pause, pause_at

if TYPE_CHECKING:
    from simpy import Process

    from desim.tracing.recording.entities.carrier import Carrier
    from desim.tracing.recording.entities.routes import RouteTracker
    from desim.tracing.recording.stations.resources import TracedStation

# A timeout acts as a poll if this many of its ends fit one, for each that does not.
FITS_FOR_A_MISFIT = 4
ENOUGH_MISFITS = 20  # to take it for work, and look no further
MAX_DEPTH = 5  # frames that tell one timeout from another


class _Site:
    """One place in a worker's code that waits for a timeout.

    Attributes:
        key: Its offset in the worker's own code, or else the offsets of several frames.
        kind: What the source says of it; None for work.
        held: The stores whose jobs the worker had while it waited here.
    """

    def __init__(self, key: Any, kind: Pause | None) -> None:
        self.key, self.kind, self.is_work = key, kind, False
        self.held: set[TracedStation] = set()
        self.is_repeated = self.has_left_jobs = self.is_used_with_jobs = False
        self.uses_before_any_job = 0
        self._fits = self._misfits = 0
        self._too_few, self._enough = 0.0, math.inf

    def end(self, jobs: float, *, is_repeated: bool) -> None:
        """It has ended with so many jobs in stock, and the worker has gone on."""
        if is_repeated:
            self.is_repeated, self._too_few = True, max(self._too_few, jobs)
            self._misfits += jobs >= self._enough
        elif jobs > self._too_few:
            self._fits, self._enough = self._fits + 1, min(self._enough, jobs)
        else:
            self._misfits += 1
        if self.kind is None and self._misfits >= ENOUGH_MISFITS:
            self.is_work = not self._fits_a_poll

    def is_in_doubt(self, *, waits_in_gets: bool) -> bool:
        """Whether the worker's behaviour belies the source."""
        if self.kind is not None:
            return not (self.kind.names_its_store or self._fits_a_poll)
        is_for_want = self._fits > 2 and not (self.has_left_jobs or self._misfits)
        if self.uses_before_any_job > 1 and self.is_used_with_jobs:
            return True
        return self._fits_a_poll and (
            self.is_repeated or (is_for_want and not waits_in_gets)
        )

    @property
    def _fits_a_poll(self) -> bool:
        return self._fits >= FITS_FOR_A_MISFIT * self._misfits


class Pauses:
    """The timeouts of one worker.

    Attributes:
        is_listening: Whether to call ``resumed`` when the present wait ends.
        has_other_polls: Whether it has polled for something other than a job.
        waits_in_gets: Whether it has waited for a job in a get, so need not poll.
        work: The offsets in its own code of the timeouts that need no looking at.
    """

    def __init__(self, routes: RouteTracker) -> None:
        self._routes = routes
        self._sources: set[TracedStation] = set()  # those that it gets from
        self.work: set[int] = set()
        self._sites: dict[Any, _Site] = {}
        self._last: _Site | None = None
        self._jobs_then: float | None = None  # when that one ended
        self._collecting: list[Carrier] = []
        self._has_paused = self._has_left_jobs = self.is_listening = False
        self.has_other_polls = self.waits_in_gets = False

    @property
    def are_unclear(self) -> bool:
        """Whether any of them may be either work or a wait."""
        if not self._sources:
            return self._has_paused
        return self._has_left_jobs or any(map(self._is_in_doubt, self._sites.values()))

    def visit(self, source: TracedStation | None) -> None:
        """The worker waits for a request or a put, or for a get from a ``source``."""
        if self._last is not None:
            self._go_on(None)
        if source is not None and source not in self._sources:
            self._sources.add(source)
            self.work.clear()

    def begin(self, chain: list[Process]) -> bool:
        """The first of these processes waits for a timeout. Whether it is starved."""
        site = self._site(chain)
        if self._last is not None:
            self._go_on(site)
        if site.kind is Pause.OTHER:
            self.has_other_polls = True
            return False
        site.uses_before_any_job += not (site.kind or self._sources)
        site.is_used_with_jobs |= bool(self._sources)
        if site.is_work or not (site.kind or self._sources):
            if type(site.key) is int and (site.is_work or site.uses_before_any_job > 1):
                self.work.add(site.key)
            return False
        routes, stocks = self._routes, list(map(_stock, self._sources))
        has_jobs = bool(stocks) and all(stocks)
        self._last, self.is_listening = site, True
        carriers = [routes.carriers[p] for p in chain if p in routes.carriers]
        carriers = [carrier for carrier in carriers if carrier.taken]
        kind = site.kind
        if kind is Pause.WORK_OR_IF_EMPTY and self._have_just_taken(carriers):
            return False
        if kind is None or (has_jobs and not kind.names_its_store):
            site.has_left_jobs |= any(stocks)
            site.held.update(s for c in carriers for s in c.open_jobs())
            self._has_left_jobs |= kind is not None
            return False
        self._has_paused |= not kind.names_its_store
        self._put_down(chain, carriers, ends_round=not kind.keeps_job)
        return True

    def resumed(self) -> None:
        """The timeout has ended, and the worker is about to go on."""
        self.is_listening = False
        self._jobs_then = sum(map(_stock, self._sources)) if self._sources else None
        for carrier in self._collecting:  # the time that passed was no work on a batch
            carrier.took_at = self._routes.now

    def settle(self) -> None:
        """Mark the stores whose jobs were held during a timeout that is in doubt."""
        for site in self._sites.values():
            if site.held and (site.kind is not None or self._is_in_doubt(site)):
                for station in site.held:
                    station.unknown_hold = True

    def _is_in_doubt(self, site: _Site) -> bool:
        return site.is_in_doubt(waits_in_gets=self.waits_in_gets)

    def _site(self, chain: list[Process]) -> _Site:
        generator: Any = chain[0]._generator
        if len(chain) == 1 and getattr(generator, "gi_yieldfrom", self) is None:
            key: Any = generator.gi_frame.f_lasti
        else:
            key = tuple((f.f_code, f.f_lasti) for f in _frames(chain))
        site = self._sites.get(key)
        if site is None:
            kind = pause_at(tuple((f.f_code, f.f_lineno) for f in _frames(chain)))
            site = self._sites[key] = _Site(key, kind)
        return site

    def _go_on(self, site: _Site | None) -> None:
        last, jobs = self._last, self._jobs_then
        if last is not None and jobs is not None:
            last.end(jobs, is_repeated=site is last)
        self._last, self._jobs_then, self._collecting = None, None, []

    def _have_just_taken(self, carriers: list[Carrier]) -> bool:
        return any(carrier.took_at == self._routes.now for carrier in carriers)

    def _put_down(
        self, chain: list[Process], carriers: list[Carrier], *, ends_round: bool
    ) -> None:
        """The worker has finished with the jobs that it took."""
        routes, now = self._routes, self._routes.now
        for carrier in carriers:
            for station, visit in (carrier.taken or {}).items():
                station.finish(visit, now)
        if ends_round and any(carrier.server for carrier in carriers):
            routes.let_go(chain)
        else:
            self._collecting = [c for c in carriers if c.took_at == now]


def _frames(chain: list[Process]) -> list[FrameType]:
    """The innermost frames, ending with the one that waits."""
    return list(process_frames(chain[::-1]))[-MAX_DEPTH:]


def _stock(source: TracedStation) -> float:
    resource = source.resource
    items = getattr(resource, "items", None)
    return getattr(resource, "level", 0) if items is None else len(items)
