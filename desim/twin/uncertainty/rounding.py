"""How far a log's lengths may be off on average, if they were all rounded one way."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from desim.twin.discovery.headcount import Headcount
from desim.twin.discovery.moves import VisitTimes
from desim.twin.discovery.pools import own_gaps
from desim.twin.log.timeline import Codes, groups

_FEWEST = 20  # lengths to show a step, or hand-overs to show its direction
_NEAR = 2.5  # steps between an end and a start that rounding may have parted
_EVEN = 0.1  # a mean gap, in steps, that rules out rounding one way


def rounding_errors(times: VisitTimes) -> Array:
    """For each event, the most that the mean length of its like may be off, in hours.

    That is half a step, unless the staff's hand-overs show otherwise.
    """
    line = times.line
    steps = np.empty(len(line.case))
    for _, rows in groups(line.activity):
        lengths = times.hours.work[rows[np.isfinite(line.end[rows])]]
        steps[rows] = max(_step(lengths), line.resolution)
    errors = steps / 2
    for code, rows in groups(times.team[: len(line.case)]):
        rows = rows[line.end[rows] > line.start[rows]]
        if code >= 0 and len(rows) >= _FEWEST:
            step = float(np.median(steps[rows]))
            errors[rows] = steps[rows] * _shown(times, rows, step)
    return errors


def _step(lengths: Array) -> float:
    """The greatest common divisor of lengths in whole seconds; 0 for a fixed length."""
    seconds = lengths * 3600
    whole = seconds.round().astype(np.int64)
    if (
        len(whole) < _FEWEST
        or not np.ptp(whole)
        or np.abs(seconds - whole).max() > 0.01
    ):
        return 0.0
    return float(np.gcd.reduce(whole) / 3600)


def _shown(times: VisitTimes, rows: Codes, step: float) -> float:
    """The error of a pool's lengths in steps, from the jobs that began as others ended.

    Lengths that were rounded down leave gaps before those, and up, overlaps.
    """
    line, ready = times.line, times.found.ready[rows]
    who, start, end = line.resource[rows], line.start[rows], line.end[rows]
    gaps, freed = own_gaps(who, start, end)
    if ((who < 0) | (gaps < -_NEAR * step)).mean() > 0.1:  # not one job at a time
        is_on_clock = step < 1.01 * line.resolution
        return (
            0.0 if is_on_clock and Headcount(ready, start, end, step).is_even() else 0.5
        )
    is_near = (who >= 0) & (np.abs(gaps) < _NEAR * step) & ~(ready > freed - step / 2)
    if is_near.sum() < _FEWEST:
        return 0.5
    gaps = gaps[is_near] / step
    # A job that may not have waited has a real gap, which could hide an overlap.
    sizes = np.where(np.isnan(ready[is_near]), np.abs(gaps), gaps)
    bound = abs(sizes.mean()) + 2 * sizes.std() / np.sqrt(len(sizes))
    return float(bound if bound < _EVEN else max(0.5, -gaps.mean()))
