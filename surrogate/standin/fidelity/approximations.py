"""Signs in the records that a part does what a stand-in only approximates.

A mean stay can be right in spite of them, so comparing stays would miss them.
"""

from __future__ import annotations

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import (
    DELAY,
    LIMIT,
    QUIT,
    RELEASE,
    SEIZE,
    Passage,
    Shape,
)
from desim.substitution.runs import RecordedRun
from surrogate.standin.effects.rules import FEW_VALUES
from surrogate.standin.replay.itineraries.priorities import (
    moves_with,
    relative,
    requests_of,
)
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.itineraries.thresholds import edges

STEPS = 300_000  # that are searched
FEWEST = 100  # entities that a verdict needs
OUT_OF_TURN = 0.1  # of those who wait
SHORTENS, FOLLOWS = -0.3, 0.7  # correlations with the wait: of a patience, of a delay


def find_flaws(runs: Sequence[RecordedRun], table: ItineraryTable) -> list[str]:
    """A sentence for each thing that the part does and its stand-in does not."""
    steps = sum(len(passage.shape) for run in runs for passage in run.passages)
    runs = runs[:: steps // STEPS + 1]
    by_model: dict[Any, list[Passage]] = collections.defaultdict(list)
    for run in runs:
        by_model[run.model] += run.passages
    found = [*_out_of_turn(runs), *_drifting(runs, table)]
    for passages in by_model.values():
        found += _after_waiting(passages)
    return [f"the part {what}" for what in dict.fromkeys(found)][:3]


def _out_of_turn(runs: Sequence[RecordedRun]) -> Iterator[str]:
    waited: collections.Counter[str] = collections.Counter()
    overtaken: collections.Counter[str] = collections.Counter()
    for run in runs:
        queues = collections.defaultdict(list)
        for passage in run.passages:
            times, amounts = passage.times.tolist(), passage.amounts.tolist()
            for at, (kind, station) in enumerate(passage.shape):
                if kind == SEIZE and times[at + 1] >= times[at]:
                    queues[station, amounts[at]].append(times[at : at + 2])
        for (station, _), waits in queues.items():
            asked, served = np.array(sorted(waits)).T
            first_of_later = np.minimum.accumulate(served[::-1])[::-1]
            waited[station] += int(np.sum(served > asked))
            overtaken[station] += int(np.sum(served > first_of_later))
    for station, count in overtaken.items():
        if count > max(OUT_OF_TURN * waited[station], 10):
            yield (
                f"serves {count / waited[station]:.0%} of those who wait at {station!r} "
                "out of turn, and the stand-in serves equal priorities in order of "
                "arrival; give the order as one number"
            )


def _drifting(runs: Sequence[RecordedRun], table: ItineraryTable) -> Iterator[str]:
    passages = [passage for run in runs for passage in run.passages]
    for station, requests in requests_of(passages).items():
        own = [(relative(p, table.anchors, table.origin), at) for p, at in requests]
        ranks = np.array([passage.amounts[at] for passage, at in own])
        asked = np.array([passage.times[at] for passage, at in requests])
        finite = np.isfinite(ranks)
        ranks, asked = ranks[finite], asked[finite]
        if len(set(ranks.tolist())) > FEW_VALUES and (
            moves_with(ranks, asked) or moves_with(np.abs(ranks), asked)
        ):
            yield (
                f"has priorities at {station!r} that change with the time in a way "
                "that the stand-in only approximates; set them on the entity first"
            )


def _after_waiting(passages: Sequence[Passage]) -> Iterator[str]:
    """An itinerary is chosen on entry, so it cannot answer to a wait that comes later."""
    by_shape = collections.defaultdict(list)
    for passage in passages:
        if passage.whole:
            by_shape[passage.shape].append(passage)
    # Entities are alike up to a step if they took the same steps, at the same ranks.
    alike: dict[Shape, list[Any]] = collections.defaultdict(list)
    for number, (shape, own) in enumerate(by_shape.items()):
        if len(own) < 3:
            continue
        amounts = np.array([passage.amounts for passage in own])
        spent = np.diff([passage.times for passage in own], axis=1)
        queues = np.array([kind in (SEIZE, QUIT) for kind, _ in shape], bool)
        waited = np.cumsum(spent * queues, axis=1)
        ranks = np.cumsum(np.nan_to_num(amounts, posinf=1e9, neginf=-1e9) * queues, 1)
        tables = ranks, spent, waited, np.cumsum(spent, axis=1), amounts
        for at in range(len(shape)):
            columns = [block[:, at] for block in tables]
            alike[shape[: at + 1]].append([np.full(len(own), number), *columns])
    for steps, blocks in alike.items():
        block = np.hstack(blocks)
        levels, counts = np.unique(block[1], return_counts=True)
        for level in levels[counts >= FEWEST]:
            yield from _reactions(steps, *block[:, block[1] == level])


def _reactions(
    steps: Shape, shapes: Any, _: Any, spent: Any, waited: Any, age: Any, amounts: Any
) -> Iterator[str]:
    kind, station = steps[-1]
    if kind in (SEIZE, RELEASE) and np.ptp(shapes):
        clocks = [spent, waited, age] if kind == SEIZE else [age]
        by_clock = any(edges(clock, shapes, strict=True) for clock in clocks)
        if by_clock and not edges(age - waited, shapes, strict=True):
            yield (
                f"chooses what to do by how long an entity has taken at {station!r}, "
                "and the stand-in chooses on entry; end the part before that choice"
            )
    elif kind in (DELAY, LIMIT) and np.isfinite(amounts).all():
        varies = np.count_nonzero(waited > 1e-9) >= FEWEST / 2 and np.ptp(waited) > 1e-9
        if varies and np.ptp(amounts) > 1e-6 * np.abs(amounts).max():
            link = np.corrcoef(waited, amounts)[0, 1]
            if abs(link) > FOLLOWS or (kind == LIMIT and link < SHORTENS):
                yield (
                    f"has a {'patience' if kind == LIMIT else 'delay'} that depends on "
                    "how long an entity has waited, and the stand-in draws it on entry"
                )
