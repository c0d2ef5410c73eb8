"""Waits, stays and queue lengths from a run's log, with the unfinished counted too."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from desim.core.types import Array
from desim.tracing.recording.tally import Visits

if TYPE_CHECKING:
    from desim.tracing.records.run import RunRecord
    from desim.tracing.records.station import StationRecord

PATH_LENGTH = 10_000


def queue_exits(
    visits: Visits, end: float, order: Sequence[tuple[int, float]] = ()
) -> Array:
    """When each request left the queue, by starting or by giving up.

    For those still waiting at ``end`` it is a projection: they leave in turn, at the
    rate at which the queue moved while anyone was in it. ``order`` has the entity and
    the time of each one's request, if the queue is not first come, first served.

    >>> nan = float("nan")
    >>> rows = [(0, 0, 0, 2), (1, 0, 2, 4), (2, 0, 4, nan), (3, 1, nan, nan)]
    >>> queue_exits(Visits(*np.array(rows).T), end=5).tolist()
    [0.0, 2.0, 4.0, 7.5]
    """
    left = np.where(np.isnan(visits.started), visits.ended, visits.started)
    waiting = np.isnan(left)
    if waiting.any():
        moved = int(np.count_nonzero(left > visits.requested))
        left[waiting] = end
        gap = _time_covered(visits.requested, left) / max(moved, 1)
        places = {request: place for place, request in enumerate(order)}
        requests = zip(visits.entity[waiting], visits.requested[waiting], strict=True)
        turns = np.argsort([places.get(each, 0) for each in requests], kind="stable")
        left[np.flatnonzero(waiting)[turns]] += gap * np.arange(1, len(turns) + 1)
    return left


def stays(record: RunRecord) -> tuple[Array, Array]:
    """The entities that came after the warm-up, and each one's time in the model.

    That runs from its first request to its last release. An unfinished one is taken to
    need as long, from the start of its last service, as the finished needed from there.
    There are none if no entity finished.
    """
    blocks = [
        _entity_rows(s, i, record) for i, s in enumerate(record.stations.values())
    ]
    rows = np.concatenate([np.empty((0, 5)), *blocks])
    rows = rows[~np.isin(rows[:, 0], list(record.not_customers))]
    entity, requested, started, ended, station = rows[np.lexsort(rows.T[1::-1])].T
    entities, first, owner = np.unique(entity, return_index=True, return_inverse=True)
    exits = np.maximum.reduceat(ended, first) if len(first) else np.empty(0)
    exits[np.isin(entities, list(record.inside))] = np.nan
    done, station = ~np.isnan(exits), station.astype(int)
    if not done.any():
        return np.empty(0), np.empty(0)
    size, known = len(record.stations), done[owner]
    totals = np.bincount(station[known], (exits[owner] - started)[known], size)
    rest = totals / np.maximum(np.bincount(station[known], minlength=size), 1)
    last = np.append(first[1:], len(entity)) - 1
    projected = np.maximum(started[last] + rest[station[last]], record.end)
    # One that a worker did not put on may have been dropped, or been part of a batch.
    tails = {tail for each in record.stations.values() for tail in each.inflow}
    holds = [
        s.kind == "store" and (s.tally.hold > 0 or name in tails)
        for name, s in record.stations.items()
    ]
    if (np.isin(entities, list(record.batched)) & np.array(holds)[station[last]]).any():
        exits[:] = projected[:] = np.nan
    counted = requested[first] >= record.cutoff
    return entities[counted], (np.where(done, exits, projected) - requested[first])[
        counted
    ]


def stream_rows(record: RunRecord) -> list[tuple[str, str, int, float, float]]:
    """Station, stream, requests, the wait of those who started, and the hold of the served."""
    rows, members = [], record.arrivals.members()
    for name, station in record.stations.items():
        visits = station.tally.visits()
        waits, holds = visits.started - visits.requested, visits.ended - visits.started
        for stream, entities in members.items():
            theirs = np.isin(visits.entity, entities) & (
                visits.requested >= record.cutoff
            )
            if theirs.any():
                wait = np.nan if station.hidden_queue else mean_of_known(waits[theirs])
                hold = (
                    np.nan
                    if station.kind == "events" or station.unknown_hold
                    else mean_of_known(holds[theirs])
                )
                rows.append((name, stream, int(theirs.sum()), wait, hold))
    return rows


def mean_of_known(values: Array) -> float:
    """The mean of the values that are not NaN; NaN if there are none."""
    known = values[~np.isnan(values)]
    return float(known.mean()) if len(known) else np.nan


def number_present(joined: Array, left: Array, times: Array) -> Array:
    """How many have joined and not left at each time. NaN in ``left`` means never."""
    came, went = (np.sort(t).searchsorted(times, "right") for t in (joined, left))
    return (came - went).astype(float)


def even_times(start: float, end: float, count: int) -> Array:
    """The middles of ``count`` equal parts of a span."""
    return start + (np.arange(count) + 0.5) * (end - start) / count


def thinned(path: Array) -> Array:
    """A path, or ``PATH_LENGTH`` of its values if it has more.

    One is taken at random from each of that many equal parts, since even steps could
    keep time with a cycle in the path.
    """
    if len(path) <= PATH_LENGTH:
        return path
    # The seed comes from the path, so that runs of one length choose differently.
    rng = np.random.default_rng(zlib.crc32(np.ascontiguousarray(path).data))
    places = np.arange(PATH_LENGTH) * len(path) + rng.integers(
        len(path), size=PATH_LENGTH
    )
    return path[places // PATH_LENGTH]


def _entity_rows(station: StationRecord, number: int, record: RunRecord) -> Array:
    """A station's visits: entity, requested, left the queue, ended, station's number."""
    visits = station.tally.visits()
    started, ended = queue_exits(visits, record.end, station.tally.order), visits.ended
    if station.terminal:  # to be put there is to leave
        started = ended = visits.requested
    elif station.kind == "container":  # the worker's time there is not the entity's
        ended = np.where(
            np.isin(visits.entity, list(record.drawn)), visits.started, ended
        )
    numbers = np.full(len(ended), number)
    return np.column_stack([visits.entity, visits.requested, started, ended, numbers])


def _time_covered(starts: Array, ends: Array) -> float:
    """The length of the union of intervals, which are in order of their starts."""
    reached = np.maximum.accumulate(ends)
    before = np.concatenate([starts[:1], reached[:-1]])
    return float(np.sum(reached - np.maximum(starts, before)))
