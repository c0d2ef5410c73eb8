"""SimPy events at exact times, and in a chosen order within an instant."""

from __future__ import annotations

import math
from typing import Any

import simpy


def delay_until(now: float, time: float) -> float:
    """The delay that brings the clock to ``time``, and never to just before it.

    >>> 0.2 + (0.9 - 0.2), 0.2 + delay_until(0.2, 0.9) >= 0.9
    (0.8999999999999999, True)
    """
    delay = max(time - now, 0.0)
    return delay if now + delay >= time else math.nextafter(delay, math.inf)


class Alarm(simpy.Event):
    """A timeout with a rank. SimPy's own events have rank 1, and lower goes first."""

    def __init__(self, env: simpy.Environment, delay: float, rank: Any) -> None:
        self.env, self.callbacks, self._ok, self._value = env, [], True, None
        env.schedule(self, rank, delay)
