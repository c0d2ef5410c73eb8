"""Sending given arrivals through a stand-in, without SimPy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from surrogate.standin.replay.inside import Inside
from surrogate.standin.replay.plan import Plan


class _Clock:
    """As much of an Environment as ``Inside`` needs, when nothing else is going on."""

    def __init__(self, start: float) -> None:
        self.now = self._now = start

    def schedule(self, event: simpy.Event, priority: int, delay: float) -> None:
        pass


def replay(
    plan: Plan,
    entered: NDArray[np.float64],
    traits: Sequence[dict[str, Any]],
    end: float,
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """When entities that enter at these times leave; NaN if after ``end``."""
    clock: Any = _Clock(float(entered[0]))
    log: list[list[float]] = []
    inside = Inside(clock, plan, rng, log=log)
    for time, own in [*zip(entered.tolist(), traits, strict=True), (end, None)]:
        while inside.due <= time < math.inf:
            clock._now = inside.due
            inside._wake(inside.timer)
        clock._now = time
        if own is not None:
            inside.send(own, None)
    return np.array([left for _, left in log])
