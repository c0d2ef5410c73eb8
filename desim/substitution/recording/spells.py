"""Arrivals in spells of light load, bursts, overload and a cap on work in progress."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable

import numpy as np

# Each kind of spell: its chance, the range of its load on the bottleneck, and whether
# it goes on until a large crowd has built up.
KINDS = (
    (0.3, 0.12, 0.65, False),
    (0.5, 0.6, 1.05, False),
    (0.175, 1.1, 1.8, False),
    (0.025, 1.1, 1.6, True),
)
BACKLOG = 1.6  # that such a spell leaves, in the arrivals of an ordinary spell
CLOSED = 0.15  # the chance of a spell in which each departure lets in one arrival
SMOOTH, BURSTY = 0.3, 0.3  # the chances that a spell's gaps are changed so
SHORTEST = 40  # arrivals in a spell
HIDDEN = 1.4  # a full part that is so much slower than its stations has another limit
USUAL_LOAD = 0.6  # that a part is taken to have, if no station shows its load


@dataclasses.dataclass(frozen=True)
class PartState:
    """The entities that came and that are inside, and the part's two time scales.

    ``bottleneck`` is the mean time between departures when the part is full, and
    ``raw_time`` the stay when it is empty. Each is 0 while it is unknown.
    """

    entered: int
    inside: int
    bottleneck: float
    raw_time: float


class Spells:
    """Changes the gaps between arrivals, one spell after another.

    A part that has filled up gets only spells in which it drains. One object serves all
    the runs of a model, since a short run cannot show what its load is. With a ``span``,
    the factors on the model's own rate are drawn from that range.
    """

    def __init__(self, span: tuple[float, float] | None = None) -> None:
        self._span = span
        self._gaps: dict[object, tuple[int, float]] = {}  # by source: count and sum
        self._entered, self._unscaled = 0, 0.0
        self._full_time, self._full_departures = 0.0, 0
        self.latest = PartState(0, 0, 0.0, 0.0)

    def begin(
        self,
        rng: np.random.Generator,
        state: Callable[[], PartState],
        can_close: bool = False,
    ) -> None:
        """Start a run. It ``can_close`` if ``departed`` will be called."""
        self._rng, self._state = rng, state
        self._left, self._factor, self._full = 0, 1.0, 0.0
        self._began: tuple[float, PartState] | None = None
        self._can_close, self.closed = can_close, False
        self._owed = 0  # departures that no arrival has answered yet
        self.held: list[Callable[[], None]] = []  # each ends the wait of a source

    def departed(self) -> None:
        """Hear that an entity has left the part."""
        if self.held:
            self.held[0]()
        else:
            self._owed += 1

    def gap(self, source: object, now: float, gap: float) -> float:
        """What a source waits in place of ``gap``: at most, if the spell is closed."""
        count, total = self._gaps.get(source, (0, 0.0))
        count, total = self._gaps[source] = count + 1, total + gap
        if self._left <= 0:
            self._next(now)
        self._left -= 1
        if self.closed and self._owed:
            self._owed -= 1
            return 0.0
        if self.closed:  # the part may be waiting for more, as for a full batch
            return 2 * self.latest.raw_time + 10 * total / count
        gap += self._evenness * (total / count - gap)
        if self._burst:  # most gaps shrink to a tenth, and the others keep the mean
            long = (1 - self._burst / 10) / (1 - self._burst)
            gap *= 0.1 if self._rng.random() < self._burst else long
        return gap / self._factor

    def _next(self, now: float) -> None:
        rng = self._rng
        state = self.latest = self._state()
        if self._began:
            self._learn(now, state, *self._began)
        slowest = self._full_time / max(self._full_departures, 1)
        slowest = slowest if slowest > HIDDEN * state.bottleneck else state.bottleneck
        busy = state.raw_time / slowest if slowest else 0.0
        self._began, self._full = (now, state), 8 * busy + SHORTEST
        _, low, high, is_long = KINDS[rng.choice(4, p=[kind[0] for kind in KINDS])]
        if state.inside > self._full:
            low, high, is_long = 0.05, 0.9, False
        self.closed = self._can_close and state.inside > 0 and rng.random() < CLOSED
        self._owed = 0
        own = USUAL_LOAD
        if slowest and self._entered >= SHORTEST:
            own = max(slowest * self._entered / self._unscaled, 0.05)
        load = rng.uniform(low, high)
        self._factor = load / own
        # A mild overload lasts longer, or large crowds would come from heavy ones alone.
        length = BACKLOG / (load - 1) if is_long else 1
        if self._span:
            self._factor = rng.uniform(*self._span)
        self._left = math.ceil(length * rng.uniform(1, 3) * max(SHORTEST, 3 * busy))
        shape = rng.random()
        self._evenness = min(rng.uniform(0.3, 1.1), 1) if shape < SMOOTH else 0.0
        self._burst = rng.uniform(0.2, 0.75) if shape > 1 - BURSTY else 0.0

    def _learn(
        self, now: float, state: PartState, began: float, then: PartState
    ) -> None:
        """Note the rates of arrivals, and of a full part's departures, in the last spell."""
        entered = state.entered - then.entered
        if not self.closed:
            self._entered += entered
            self._unscaled += (now - began) * self._factor
        if min(then.inside, state.inside) > self._full:
            self._full_time += now - began
            self._full_departures += entered + then.inside - state.inside
