"""Recorded runs as the sequences of arrivals and departures that the networks learn."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.compiled.jit import kernel
from desim.core.types import Array, Integers
from desim.substitution.runs import RecordedRun
from surrogate.standin.generative import crowd
from surrogate.standin.generative import occupancy as o

Single = NDArray[np.float32]

WINDOW = 48  # events that the gradient goes back through
CHOICES, CANDIDATES = (
    8,
    12,
)  # departures of a window that teach who leaves; their rivals


@dataclasses.dataclass(frozen=True)
class Events:
    """One run's events in order: when, of what kind, and whose.

    ``counts`` is how many were inside after each, and ``gaps`` the time until the next
    or until the run's end.
    """

    times: Array
    kinds: Integers
    entities: Integers
    counts: Integers
    gaps: Array

    @classmethod
    def of(cls, run: RecordedRun) -> Events:
        """At one instant departures come first, but for one who has only just come."""
        entered, left = run.times()
        gone = np.flatnonzero(~np.isnan(left))
        removed = [run.passages[i].outcome in ("interrupted", "recalled") for i in gone]
        times = np.concatenate([entered, left[gone]])
        entities = np.concatenate([np.arange(len(entered)), gone])
        kinds = np.full(len(times), o.ARRIVAL)
        kinds[len(entered) :] = np.where(removed, o.REMOVAL, o.DEPARTURE)
        order = np.lexsort((kinds, entities, times))
        times, kinds = times[order], kinds[order]
        counts = np.cumsum(np.where(kinds == o.ARRIVAL, 1, -1))
        gaps = np.diff(times, append=max(run.end, times[-1]))
        return cls(times, kinds, entities[order], counts, gaps)

    def with_ticks(self, scales: Array) -> Events:
        """The same with a tick at each horizon that passes, which then doubles."""
        table = [o.typical_gap(count, scales) for count in range(self.counts.max() + 1)]
        typical = np.array(table)[self.counts]
        ticks = np.ceil(np.log2((self.gaps / typical).clip(1))) * (self.counts > 0)
        owners = np.repeat(np.arange(len(ticks)), 1 + ticks.astype(int))
        place = np.arange(len(owners)) - np.searchsorted(owners, owners)
        times = self.times[owners] + (place > 0) * typical[owners] * 2.0 ** (place - 1)
        kinds = np.where(place > 0, o.TICK, self.kinds[owners])
        gaps = np.diff(times, append=self.times[-1] + self.gaps[-1]).clip(0)
        return Events(times, kinds, self.entities[owners], self.counts[owners], gaps)

    @property
    def departs(self) -> NDArray[np.bool_]:
        """Whether each gap ends in a departure. Otherwise it is censored."""
        return np.append(self.kinds[1:] == o.DEPARTURE, False)


@dataclasses.dataclass(frozen=True)
class EventWindows:
    """The events of all runs in w windows of equal length, each run's in order.

    Attributes:
        inputs: (w, WINDOW, f). The end of a run's last window is padding.
        gaps, departs: (w, WINDOW). The gap after each event, as a share of the horizon.
        counted: (w, WINDOW). Whether anyone was inside to leave in that gap.
        candidates: (w, CHOICES, CANDIDATES, f). Who could have left, at some departures.
        offsets: (w, CHOICES, CANDIDATES). The log of how many each stands for.
        chosen: (w, CHOICES). Which of them left.
        runs: (w,). The run of each window.
    """

    inputs: Single
    gaps: Single
    departs: NDArray[np.bool_]
    counted: NDArray[np.bool_]
    candidates: Single
    offsets: Single
    chosen: Integers
    runs: Integers

    @classmethod
    def of(
        cls,
        runs: Sequence[Events],
        classes: Sequence[Array],
        scales: Sequence[Array],
        pooled: bool,
        rng: np.random.Generator,
    ) -> EventWindows:
        """``classes`` and ``scales`` are each run's, as ``occupancy`` describes them."""
        each = zip(runs, classes, scales, strict=True)
        parts = [_windows(*own, pooled, rng) for own in each]
        owners = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])
        return cls(*map(np.concatenate, zip(*parts, strict=True)), runs=owners)  # type: ignore[misc]


def _windows(
    events: Events,
    classes: Array,
    scales: Array,
    pooled: bool,
    rng: np.random.Generator,
) -> list[NDArray[Any]]:
    events = events.with_ticks(scales)
    count, columns = math.ceil(len(events.times) / WINDOW), classes.shape[1]

    def padded(values: NDArray[Any]) -> NDArray[Any]:
        return np.pad(values, (0, count * WINDOW - len(values))).reshape(count, WINDOW)

    contested = padded((events.kinds == o.DEPARTURE) & (events.counts > 0))
    draws = np.where(contested, rng.random(contested.shape), 2).argsort(1).argsort(1)
    slots = draws + CHOICES * np.arange(count)[:, None]
    slots = np.where(contested & (draws < CHOICES), slots, -1).ravel()
    width = o.event_inputs(columns, len(scales) - o.FREQUENCIES)
    inputs = np.zeros((count * WINDOW, width), np.float32)
    shape = count * CHOICES, CANDIDATES
    candidates = np.zeros(
        (*shape, o.SHARED_INPUTS + o.OWN_INPUTS + columns), np.float32
    )
    offsets, chosen = np.full(shape, -np.inf, np.float32), np.zeros(shape[0], np.int64)
    offsets[:, 0], horizons = 0, np.zeros(len(events.times))
    _follow(
        (events.times, events.kinds, events.entities, slots, rng.random(shape)),
        classes,
        *o.empty(columns, int(events.counts.max()) + 1, pooled),
        scales,
        (inputs, horizons, candidates, offsets, chosen),
    )
    inputs[len(horizons) :] = inputs[0]
    return [
        inputs.reshape(count, WINDOW, width),
        padded((events.gaps / horizons).astype(np.float32)),
        padded(events.departs),
        padded(events.counts > 0),
        *(
            x.reshape(count, CHOICES, *x.shape[1:])
            for x in (candidates, offsets, chosen)
        ),
    ]


@kernel(allocates=False)
def _follow(
    events: Any, classes: Any, state: Any, inside: Any, scales: Any, out: Any
) -> None:
    times, kinds, entities, slots, chances = events
    inputs, horizons, candidates, offsets, chosen = out
    for i in range(len(times)):
        now, count, slot = times[i], int(state[crowd.COUNT]), slots[i]
        place = int(state[crowd.OLDEST])
        if kinds[i] == o.ARRIVAL:
            for j in range(classes.shape[1]):
                inside[-1, crowd.CLASS + j] = classes[entities[i], j]
            place = crowd.enter(now, entities[i], state, inside)
        elif kinds[i] != o.TICK:
            place = crowd.slot_of(entities[i], state, inside)
        row = crowd.rank_of(place, inside)
        strata, start = min(count, CANDIDATES), 0
        for k in range(strata if slot >= 0 else 0):
            size = o.stratum_end(k, start, strata, count) - start
            member = start + int(chances[slot, k] * size)
            if start <= row < start + size:
                member, chosen[slot] = row, k
            own = candidates[slot, k]
            o.describe_departure(now, state, inside, scales, own)
            o.describe_candidate(
                now, member, state, inside, scales, own[o.SHARED_INPUTS :]
            )
            offsets[slot, k], start = math.log(size), start + size
        o.update(now, kinds[i], place, state, inside, scales, inputs[i])
        horizons[i] = o.horizon(now, state, scales)
