"""Visits to a station, and the running sums that its statistics come from."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Container
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.core.types import Array

if TYPE_CHECKING:
    from desim.tracing.recording.entities.downtime import Closer
    from desim.tracing.recording.entities.loops import Loop
    from desim.tracing.recording.entities.turns import Turns
    from desim.tracing.recording.stations.resources import TracedStation

OUTCOMES = ("served", "in_service", "waiting", "reneged", "preempted")
SERVED, IN_SERVICE, WAITING, RENEGED, PREEMPTED = range(len(OUTCOMES))
SERIALS = itertools.count()  # they order requests and releases within an instant


def as_number(value: Any) -> Any:
    """A time or an amount, which a model may have drawn as an array of one value."""
    return value.item() if type(value) is np.ndarray else value


class Entity:
    """A customer, job or item.

    Attributes:
        waited: All its time in queues or blocked.
        function: The code of the process that made its first request; or the Container
            from which a worker drew it.
        closer: Its group, if it may be a break or a failure.
        loop: The loop that it is, or is a turn of.
        turns: Its returns to its first request, while they are watched.
        ends: The list of its group's times of leaving, if those are kept.
    """

    __slots__ = (
        *("closer", "ends", "function", "loop", "number", "turns"),
        *("waited", "waited_until"),
    )

    number: int
    function: Any
    closer: Closer | None
    loop: Loop | None
    turns: Turns | None
    ends: list[float] | None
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
        tail: The station that it came from, if any.
        item: What was put in a store, or the amount asked of a container.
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
        "tail",
        "waited_before",
    )

    station: TracedStation
    tail: TracedStation | None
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
        visit.started, visit.tail, visit.holders = None, None, 1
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

    Attributes:
        total: All closed visits, those of the warm-up too.
        parts: The same sums for the visits of each possible closer.
        order: The entity and time of each request that waits at the end, in the order
            of their turns. If it is empty, the first to come is served first.
        closed: Each visit with its end, outcome and serial, if details are kept.
    """

    def __init__(self, cutoff: float, keep_log: bool, *, is_part: bool = False) -> None:
        self.cutoff, self._is_part = cutoff, is_part
        self.open: dict[Any, Visit] = {}
        self.counts, self.total = [0] * len(OUTCOMES), 0
        self.parts: dict[Closer, Tally] = {}
        self.order: list[tuple[int, float]] = []
        self.wait = self.hold = self.service = self.service_squares = 0.0
        self.other_queue = self.other_busy = 0.0  # areas that wait and hold leave out
        # Flat, four numbers a visit: the collector has no objects to walk.
        self.log: list[float] | None = [] if keep_log else None
        self.closed: list[tuple[Visit, float, int, int]] | None = None

    def close(self, visit: Visit, now: float, outcome: int = SERVED) -> None:
        """Add a visit that has ended, or that the end of the run cuts short."""
        requested, started, entity = visit.requested, visit.started, visit.entity
        self.total += 1
        if self.closed is not None:
            self.closed.append((visit, now, outcome, next(SERIALS)))
        if entity.closer is not None and not self._is_part:
            self._part(entity.closer).close(visit, now, outcome)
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

    def _part(self, closer: Closer) -> Tally:
        if closer not in self.parts:
            self.parts[closer] = Tally(self.cutoff, self.log is not None, is_part=True)
        return self.parts[closer]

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

    def until(self, now: float, ignored: Container[Any] = ()) -> Tally:
        """A copy in which the open visits, but the ``ignored``, count up to ``now``."""
        other = copy.copy(self)
        other.open, other.counts = {}, list(self.counts)
        other.log = None if self.log is None else list(self.log)
        other.closed = None if self.closed is None else list(self.closed)
        other.parts = {closer: part.until(now) for closer, part in self.parts.items()}
        for key, visit in self.open.items():
            if key not in ignored:
                other.close(
                    visit, now, WAITING if visit.started is None else IN_SERVICE
                )
        return other

    @property
    def busy(self) -> float:
        """The area under the number of servers in use."""
        return self.hold + self.other_busy

    def subtract(self, part: Tally) -> None:
        """Take some of the visits out of a closed tally."""
        self.counts = [a - b for a, b in zip(self.counts, part.counts, strict=True)]
        self.total -= part.total
        for name in _SUMS:
            setattr(self, name, max(0.0, getattr(self, name) - getattr(part, name)))
        if self.log and part.log:
            rows = np.reshape(self.log, (-1, 4))
            self.log = rows[~np.isin(rows[:, 0], part.log[::4])].ravel().tolist()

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
        self.order = self.order + other.order


_SUMS = ("wait", "hold", "service", "service_squares", "other_queue", "other_busy")


class Level:
    """The area under a step function of time, from ``cutoff`` on."""

    def __init__(self, value: float, cutoff: float) -> None:
        self.value = self.highest = value
        self.since, self.area = cutoff, 0.0

    def set(self, value: float, now: float) -> None:
        """Step to a new value."""
        if value == self.value:
            return
        if now > self.since:
            self.area += self.value * (now - self.since)
            self.since = now
        self.value, self.highest = value, max(value, self.highest)

    def until(self, now: float) -> float:
        """The area up to ``now``."""
        return self.area + (self.value * (now - self.since) if now > self.since else 0)
