"""Each request's wait at a station, with those who are still waiting counted too."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.tracing.recording.tally import Visits


def queue_exits(visits: Visits, end: float) -> Array:
    """When each request left the queue, by starting or by giving up.

    For those still waiting at ``end`` it is a projection: they leave in order, at the
    rate at which the queue moved while anyone was in it.

    >>> nan = float("nan")
    >>> rows = [(0, 0, 0, 2), (1, 0, 2, 4), (2, 0, 4, nan), (3, 1, nan, nan)]
    >>> queue_exits(Visits(*np.array(rows).T), end=5).tolist()
    [0.0, 2.0, 4.0, 7.5]
    """
    left = np.where(np.isnan(visits.started), visits.ended, visits.started)
    waiting = np.isnan(left)
    if waiting.any():
        moved = np.count_nonzero(left > visits.requested)
        left[waiting] = end
        gap = _time_covered(visits.requested, left) / max(moved, 1)
        left[waiting] += gap * np.arange(1, waiting.sum() + 1)
    return left


def _time_covered(starts: Array, ends: Array) -> float:
    """The length of the union of intervals, which are in order of their starts."""
    reached = np.maximum.accumulate(ends)
    before = np.concatenate([starts[:1], reached[:-1]])
    return float(np.sum(reached - np.maximum(starts, before)))
