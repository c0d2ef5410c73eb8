"""Visits to a station, and the running sums that its statistics come from."""

from __future__ import annotations

import copy
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.types import Array

if TYPE_CHECKING:
    from desim.tracing.recording.resources import TracedStation

OUTCOMES = ("served", "in_service", "waiting", "reneged", "preempted")
SERVED, IN_SERVICE, WAITING, RENEGED, PREEMPTED = range(len(OUTCOMES))


class Entity:
    """A customer, job or item. ``waited`` is all its time in queues or blocked."""

    __slots__ = ("number", "waited", "waited_until")

    number: int
    waited: float
    waited_until: float

    def note_wait(self, since: float, now: float) -> None:
        """Add a wait. Time in two queues at once counts once."""
        if now > since:
            self.waited += now - (
                since if since > self.waited_until else self.waited_until
            )
            self.waited_until = now


class Visit:
    """One entity's stay at one station, which is also its place on its route.

    Attributes:
        started: None while it waits.
        waited_before: The entity's ``waited`` when its service started.
        holders: How many processes and stores could still move it on from here.
        followed: Whether any of them has.
        fresh: Whether this is the entity's first visit.
        item: What was put, in a visit to a store.
    """

    __slots__ = (
        "entity",
        "followed",
        "fresh",
        "holders",
        "item",
        "requested",
        "started",
        "station",
        "waited_before",
    )

    station: TracedStation
    entity: Entity
    requested: float
    started: float | None
    waited_before: float
    holders: int
    followed: bool
    fresh: bool
    item: Any

    @classmethod
    def at(cls, station: TracedStation, entity: Entity, now: float) -> Visit:
        """A visit that begins now. The commonest paths inline this, to save a call."""
        visit = cls()
        visit.station, visit.entity, visit.requested = station, entity, now
        visit.started, visit.holders = None, 1
        visit.followed = visit.fresh = False
        return visit

    def start(self, now: float) -> None:
        """End the wait."""
        self.started = now
        entity = self.entity
        if now > self.requested:
            entity.note_wait(self.requested, now)
        self.waited_before = entity.waited


class Visits(NamedTuple):
    """A station's log as columns, in order of request. What never happened is NaN."""

    entity: Array
    requested: Array
    started: Array
    ended: Array


class Tally:
    """Sums over visits, in constant memory unless the log is kept.

    Counts and means are of the visits requested from ``cutoff`` on. The areas under
    the queue and the busy servers take every visit's part after ``cutoff``.
    """

    def __init__(self, cutoff: float, keep_log: bool) -> None:
        self.cutoff = cutoff
        self.open: dict[Any, Visit] = {}
        self.counts = [0] * len(OUTCOMES)
        self.wait = self.hold = self.service = self.service_squares = 0.0
        self.other_queue = self.other_busy = 0.0  # areas that wait and hold leave out
        # Flat, four numbers a visit: the collector has no objects to walk.
        self.log: list[float] | None = [] if keep_log else None

    def close(self, visit: Visit, now: float, outcome: int = SERVED) -> None:
        """Add a visit that has ended, or that the end of the run cuts short."""
        requested, started, entity = visit.requested, visit.started, visit.entity
        if outcome or started is None or requested < self.cutoff:
            self._close_unusual(visit, now, outcome)
            return
        self.counts[SERVED] += 1
        self.wait += started - requested
        self.hold += (hold := now - started)
        service = hold - (entity.waited - visit.waited_before)
        if service > 0.0:
            self.service += service
            self.service_squares += service * service
        if self.log is not None:
            self.log += (entity.number, requested, started, now)

    def _close_unusual(self, visit: Visit, now: float, outcome: int) -> None:
        requested, started = visit.requested, visit.started
        left_queue = now if started is None else started
        queued = max(0.0, left_queue - max(requested, self.cutoff))
        counted = requested >= self.cutoff
        self.counts[outcome] += counted
        if counted and started is not None:
            self.wait += queued
        else:
            self.other_queue += queued
        self.other_busy += max(0.0, now - max(left_queue, self.cutoff))
        if self.log is not None:
            ended = math.nan if outcome in (IN_SERVICE, WAITING) else now
            began = math.nan if started is None else started
            self.log += (visit.entity.number, requested, began, ended)

    def abandon(self, key: Any, now: float) -> None:
        """Close a visit that gave up waiting, or was put out of service."""
        visit = self.open.pop(key)
        if visit.started is None:
            visit.entity.note_wait(visit.requested, now)
        self.close(visit, now, RENEGED if visit.started is None else PREEMPTED)

    def until(self, now: float) -> Tally:
        """A copy in which the open visits are counted up to ``now``."""
        other = copy.copy(self)
        other.open, other.counts = {}, list(self.counts)
        other.log = None if self.log is None else list(self.log)
        for visit in self.open.values():
            other.close(visit, now, WAITING if visit.started is None else IN_SERVICE)
        return other

    def visits(self) -> Visits:
        """The closed visits, if the log is kept."""
        rows = np.array(self.log or [], dtype=float).reshape(-1, 4)
        return Visits(*rows[np.argsort(rows[:, 1], kind="stable")].T)

    def add(self, other: Tally) -> None:
        """Take in the sums of another closed tally."""
        self.counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        for name in _SUMS:
            setattr(self, name, getattr(self, name) + getattr(other, name))
        if self.log is not None and other.log is not None:
            self.log += other.log


_SUMS = ("wait", "hold", "service", "service_squares", "other_queue", "other_busy")


class Level:
    """The area under a step function of time, from ``cutoff`` on."""

    def __init__(self, value: float, cutoff: float) -> None:
        self.value, self.since, self.area = value, cutoff, 0.0

    def set(self, value: float, now: float) -> None:
        """Step to a new value."""
        if now > self.since:
            self.area += self.value * (now - self.since)
            self.since = now
        self.value = value

    def until(self, now: float) -> float:
        """The area up to ``now``."""
        return self.area + (self.value * (now - self.since) if now > self.since else 0)
