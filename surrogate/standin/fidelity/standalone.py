"""Running a stand-in by itself, without SimPy: on given arrivals, or in a closed loop."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from surrogate.standin.run import RunContext, StandInRun


class _Clock:
    """As much of an Environment as ``StandInRun`` needs, when nothing else is going on."""

    def __init__(self, start: float) -> None:
        self.now = self._now = start
        self._queue: list[Any] = []
        self._eid = itertools.count()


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


def closed_loop_throughput(
    start: Callable[[RunContext], StandInRun],
    count: int,
    departures: int,
    rng: np.random.Generator,
) -> float:
    """The rate of departures if each lets another in, so that ``count`` are inside."""
    clock: Any = _Clock(0.0)
    run, marks = start(RunContext(clock, rng)), []
    for entries in (3 * count, 3 * count + departures):  # the first are a warm-up
        while run.entries < entries:
            if len(run.present) < count:
                run.send({}, None)
            else:
                run.run_until(run.due)
        marks.append(clock._now)
    return departures / (marks[1] - marks[0])
