"""Finding the values that a part reads off its own queues, such as ``len(desk.queue)``.

Drawn with an itinerary, such a value would tell of another entity's queue.
"""

from __future__ import annotations

import collections
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.attributes import RESULT
from desim.substitution.recording.itinerary import (
    QUIT,
    RELEASE,
    SEIZE,
    Findings,
    is_number,
)
from desim.substitution.runs import RecordedRun
from surrogate.standin.effects.rules import EffectRule

AGREEMENT = 0.98  # the correlation at which a value is taken to be a count
FEWEST, RUNS = 20, 5  # values that a run must hold; runs that are searched


def queue_readings(
    runs: Sequence[RecordedRun], rules: Iterable[EffectRule]
) -> set[tuple[str, Any]]:
    """The (owner, key) pairs that the rules draw, though they follow a queue's count."""
    drawn = {(r.owner, r.key) for r in rules if not (r.measure or r.adds)}
    found = set()
    for run in runs[:: len(runs) // RUNS + 1] if drawn else ():
        written = collections.defaultdict(list)
        for passage in run.passages:
            for write in passage.writes:
                if write.slot[:2] in drawn and is_number(write.value):
                    # It may have been read on entry, and kept in a variable.
                    times = passage.times[write.position], passage.entered
                    written[write.slot[:2]].append((write.value, *times))
        counts = _counts(run) if written else []
        for pair, rows in written.items():
            table = np.array(rows, dtype=float)
            if _follows(table[np.isfinite(table).all(axis=1)], counts):
                found.add(pair)
    return found


def without_readings(
    reproduced: Iterable[tuple[str, Any]],
    readings: set[tuple[str, Any]],
    findings: Findings,
) -> list[tuple[str, Any]]:
    """What is still reproduced. A reading that is returned is in the way of a swap."""
    if any(owner == RESULT for owner, _ in readings):
        findings.obstacles.add("returns a count of one of its own queues")
    return sorted(set(reproduced) - readings, key=repr)


def _counts(run: RecordedRun) -> list[tuple[Array, Array]]:
    """When each count rose and fell: those waiting, served, and both, at each station."""
    moments: Any = collections.defaultdict(lambda: ([], [], [], []))
    for passage in run.passages:
        for index, (kind, station) in enumerate(passage.shape):
            began, ended = passage.times[index : index + 2]
            if kind in (SEIZE, QUIT):
                asked, served, quit_, _ = moments[station]
                asked.append(began)
                (served if kind == SEIZE else quit_).append(ended)
            elif kind == RELEASE:
                moments[station][3].append(began)
    return [
        (np.sort(rises), np.sort(falls))
        for asked, served, quit_, freed in moments.values()
        for rises, falls in (
            (asked, served + quit_),
            (served, freed),
            (asked, freed + quit_),
        )
    ]


def _follows(table: Array, counts: Sequence[tuple[Array, Array]]) -> bool:
    """Whether the first column follows a count at the times in one of the others."""
    if len(table) < FEWEST:
        return False
    values, times = table[:, 0], table[:, 1:].T
    # One odd value that meets one odd count would correlate perfectly.
    if np.sum(values != np.median(values)) < FEWEST / 2:
        return False
    for rises, falls in counts:
        for side in ("left", "right"):  # before and after all that happens at that time
            risen = rises.searchsorted(times, side)
            for count in risen - falls.searchsorted(times, side):
                if np.ptp(count) and abs(np.corrcoef(values, count)[0, 1]) > AGREEMENT:
                    return True
    return False
