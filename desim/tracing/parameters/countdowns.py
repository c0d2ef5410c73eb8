"""Noticing that a model resumes an interrupted job with the time that is left of it.

The time that has passed is scaled by a factor, and the job's length is not, so their
difference is neither.
"""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.tracing.recording.tally import as_number

if TYPE_CHECKING:
    from simpy import Timeout

MOST_TIMEOUTS = 20_000  # that are looked at, in a run
MOST_CUT = 50  # of those that were cut short


class _Scaled(NamedTuple):
    factor: str
    start: float
    asked: float
    waiters: list[Any]  # SimPy takes a process off this list when it stops waiting


class Countdowns:
    """The timeouts of one run."""

    def __init__(self) -> None:
        self._ends: list[float] = []
        self._scaled: list[_Scaled] = []

    def add(self, timeout: Timeout, asked: Any, factor: str | None) -> None:
        """Note a new timeout, and the length that the model asked for."""
        now = as_number(timeout.env.now)
        if len(self._ends) < MOST_TIMEOUTS:
            self._ends.append(now + as_number(timeout._delay))
        if factor and len(self._scaled) < MOST_TIMEOUTS:
            self._scaled.append(
                _Scaled(factor, now, as_number(asked), timeout.callbacks)
            )

    @functools.cached_property
    def factors(self) -> set[str]:
        """After the run, those whose timeouts were cut short and then made for the rest."""
        cut = [place for place, each in enumerate(self._scaled) if not each.waiters]
        ends = np.round(self._ends, 8)
        lengths = np.array([each.asked for each in self._scaled], float)
        found = set()
        for place in cut[:MOST_CUT]:
            first, later = self._scaled[place], lengths[place + 1 :]
            cut_at = (
                first.start + first.asked - later[(later > 0) & (later < first.asked)]
            )
            if np.isin(cut_at.round(8), ends).any():
                found.add(first.factor)
        return found
