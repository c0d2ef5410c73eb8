"""Tests of what a replay assumes: that entities draw their itineraries independently.

A gate, a batch, an opening time, a rota or a slow day makes neighbours alike, or unlike.
A server who hurries makes a delay depend on the wait before it. The mean stay may hardly
show these, and yet quantiles and the rest of the model do.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.substitution.recording.itinerary import (
    DELAY,
    LIMIT,
    QUIT,
    SEIZE,
    Passage,
)
from desim.substitution.runs import RecordedRun
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.itineraries.thresholds import class_key

STEPS = 300_000  # that are tested
FEWEST = 10  # values in a series
WINDOWS = (1, 8, 64)
SURELY = 4.0  # standard errors of a correlation


def dependences(runs: Sequence[RecordedRun], table: ItineraryTable) -> Iterator[str]:
    """A phrase for each way in which the recorded itineraries are not independent."""
    routes: dict[Any, list[Any]] = collections.defaultdict(list)
    delays: dict[Any, list[tuple[float, float]]] = collections.defaultdict(list)
    steps = 0
    for model, passage in ((run.model, p) for run in runs for p in run.passages):
        if (steps := steps + len(passage.shape)) > STEPS:
            break
        kind = model, class_key(passage.traits, table.traits, table.cuts)
        if passage.whole:  # who gives up is decided by the queues, and not drawn
            drawn = itertools.takewhile(lambda step: step[0] != LIMIT, passage.shape)
            routes[kind].append(tuple(drawn))
        for activity, delay, waited in _delays(passage):
            delays[kind, activity].append((delay, waited))
    if _have_memory([_is_commonest(own) for own in routes.values()]):
        yield "the routes of successive entities depend on each other"
    series = [np.array(own).T for own in delays.values()]
    if _have_memory([delay for delay, _ in series]):
        yield "the delays of successive entities depend on each other"
    if _are_correlated(series):
        yield "a delay depends on the wait before it"


def _delays(passage: Passage) -> Iterator[tuple[Any, float, float]]:
    """The first delay after each kind of step: that step, the delay, and the wait so far."""
    seen, before, waited = set[Any](), None, 0.0
    spans = np.diff(passage.times).tolist()
    for step, amount, span in zip(passage.shape, passage.amounts, spans, strict=True):
        if step[0] in (SEIZE, QUIT):
            waited += span
        elif step[0] == DELAY and before not in seen:
            seen.add(before)
            yield before, amount, waited
        before = step


def _is_commonest(routes: Sequence[Any]) -> Array:
    commonest = collections.Counter(routes).most_common(1)[0][0]
    return np.array([route == commonest for route in routes], dtype=float)


def _have_memory(series: Sequence[Array]) -> bool:
    """Whether a value goes with the one before it, or with the sum of the last few."""
    return any(
        _are_correlated(
            np.array([each[size:], np.convolve(each, np.ones(size), "valid")[:-1]])
            for each in series
            if len(each) >= FEWEST * size
        )
        for size in WINDOWS
    )


def _are_correlated(pairs: Iterable[Array]) -> bool:
    """Whether two rows have a rank correlation, in any one of some tables or in all."""
    from scipy.stats import rankdata

    scores = []
    for table in pairs:
        ranks = rankdata(table.round(7), axis=1)
        if table.shape[1] >= FEWEST and ranks.std(axis=1).all():
            scores.append(np.corrcoef(ranks)[0, 1] * table.shape[1] ** 0.5)
    if not scores:
        return False
    pooled = sum(scores) / len(scores) ** 0.5
    return bool(max(np.abs(scores)) > SURELY + 0.5 or abs(pooled) > SURELY)
