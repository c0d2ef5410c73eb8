"""Whether dividing the timeouts of a model's generators multiplies its arrival rate."""

from __future__ import annotations

import collections
import functools

import numpy as np

from desim.core.model import Model
from desim.tracing.parameters.adjustments import ARRIVAL_FACTOR, Adjuster, Gap, Roles
from desim.tracing.pilot import pilot_records
from desim.tracing.recording.recorder import RecordingOptions

# With this factor, timeouts that keep to a timetable grow by about as much.
TRIAL_FACTOR, MOST_GROWTH = 8, 2.5


@functools.lru_cache(maxsize=64)
def why_not_scalable(model: Model, roles: Roles) -> str | None:
    """The reason that ``arrival_factor`` would not do what it says, if there is one."""
    if not (roles.generators or roles.delayed):
        return "it has no effect where no process only waits and makes arrivals"
    usual = _gaps(model, roles, 1)
    try:
        faster = _gaps(model, roles, TRIAL_FACTOR)
    except Exception as error:
        return f"with {TRIAL_FACTOR} times the arrivals, a trial fails with {error!r}"
    for function, gaps in usual.items():
        if line := _line_of_a_pause(gaps):
            return f"the timeout in line {line} of {function} may be a pause, not a gap"
        before, after = (
            np.mean([gap.length for gap in each])
            for each in (gaps, faster.get(function, gaps))
        )
        if after > MOST_GROWTH * before:
            return f"{function} keeps its arrivals to a timetable"
    return None


def _gaps(model: Model, roles: Roles, factor: float) -> dict[str, list[Gap]]:
    """The timeouts that the factor divides in pilot runs, by their function."""
    gaps: list[Gap] = []

    def options() -> RecordingOptions:
        adjuster = Adjuster({ARRIVAL_FACTOR: factor}, roles, gaps)
        return RecordingOptions(log=False, adjuster=adjuster)

    pilot_records(model, options)
    found = collections.defaultdict(list)
    for gap in gaps:
        if gap.length > 0:
            found[gap.function].append(gap)
    return found


def _line_of_a_pause(gaps: list[Gap]) -> int | None:
    """One of several lines whose timeouts have one length, or end at round times."""
    lines = collections.defaultdict(list)
    for gap in gaps:
        lines[gap.line].append((gap.length, gap.start + gap.length))
    for line in sorted(lines, key=lambda line: len(lines[line]))[:-1]:
        lengths, ends = np.transpose(lines[line])
        if np.ptp(lengths) == 0 or np.allclose(ends, ends.round(2), rtol=0, atol=1e-8):
            return line
    return None
