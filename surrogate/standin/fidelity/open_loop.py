"""Sending given arrivals through a stand-in, without SimPy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import simpy
from numpy.typing import NDArray

from surrogate.standin.inside import RunContext, StandInRun


class _Clock:
    """As much of an Environment as ``StandInRun`` needs, when nothing else is going on."""

    def __init__(self, start: float) -> None:
        self.now = self._now = start
        self._queue: list[Any] = []

    def schedule(self, event: simpy.Event, priority: int, delay: float) -> None:
        pass


def send_through(
    start: Callable[[RunContext], StandInRun],
    entered: NDArray[np.float64],
    traits: Sequence[dict[str, Any]],
    end: float,
    rng: np.random.Generator,
) -> tuple[NDArray[np.float64], float]:
    """When entities that enter at these times leave, or NaN; and the work of each."""
    clock: Any = _Clock(float(entered[0]))
    log: list[list[float]] = []
    inside = start(RunContext(clock, rng, log=log))
    for time, own in zip(entered.tolist(), traits, strict=True):
        inside.run_until(time)
        inside.send(own, None)
    inside.run_until(end)
    return np.array([left for _, left in log]), inside.work
