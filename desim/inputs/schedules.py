"""Step functions of time, for arrival rates and staffing."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.random import Generator

from desim.core.introspection.values import FrozenDict
from desim.core.limits import checked_size
from desim.core.types import Array
from desim.inputs.distributions import amount


@dataclasses.dataclass(frozen=True, init=False)
class Schedule:
    """A step function of time: each value holds from its time until the next.

    Args:
        steps: Times mapped to values, or ``(time, value)`` pairs. A number of servers
            may be ``math.inf``.
        period: The length of the cycle, if it repeats. The last value then wraps
            round to the first time. With no period, the value is 0 before the first
            time, and the last one holds for ever.

    >>> opening = Schedule({8: 10, 16: 0}, period=24)
    >>> opening.at(24 + 9), opening.total(24)
    (10.0, 80.0)
    """

    steps: Mapping[float, float]
    period: float | None

    def __init__(
        self,
        steps: Mapping[float, float] | Iterable[tuple[float, float]],
        *,
        period: float | None = None,
    ) -> None:
        try:
            given = steps.items() if hasattr(steps, "items") else steps
            pairs = [(time, value) for time, value in given]
        except (TypeError, ValueError):
            pairs = []
        if not pairs:
            raise ValueError(
                f"Schedule: steps is {steps!r:.60}; map each time to the value that "
                "starts then, as in Schedule({0: 1, 8: 3, 16: 1}, period=24)"
            )
        checked = {}
        for time, value in pairs:
            start = amount("Schedule: a time", time)
            key = int(start) if start.is_integer() else start  # for dotted names
            if key in checked:
                raise ValueError(f"Schedule: the time {time} is given twice")
            unlimited = isinstance(value, float) and value == math.inf
            label = f"Schedule: the value at time {time}"
            checked[key] = math.inf if unlimited else amount(label, value)
        if period is not None:
            period = amount("Schedule: period", period, positive=True)
            if max(checked) >= period:
                raise ValueError(
                    f"Schedule: the time {max(checked)} is not within the period of "
                    f"{period:g}; write the end of the cycle as time 0"
                )
        self.__dict__.update(steps=FrozenDict(sorted(checked.items())), period=period)

    @functools.cached_property
    def times(self) -> tuple[float, ...]:
        """When each piece starts. The first starts at 0."""
        return tuple(map(float, sorted({0, *self.steps})))

    @functools.cached_property
    def values(self) -> tuple[float, ...]:
        """The value of each piece."""
        given = tuple(self.steps.values())
        return given if 0 in self.steps else (given[-1] if self.period else 0.0, *given)

    def at(self, time: Any) -> Any:
        """The value at a time, or at each of an array of times."""
        within = time % self.period if self.period else time
        if isinstance(within, np.ndarray):
            times, values, _ = self._table
            return values[_piece_at(times, within)]
        return self.values[max(bisect.bisect_right(self.times, within) - 1, 0)]

    def total(self, until: Any) -> Any:
        """The integral from 0: the expected arrivals, or the staffed time.

        ``until`` is a time, or an array of times.
        """
        times, values, totals = self._table
        cycles, rest = np.divmod(until, self.period) if self.period else (0, until)
        at = _piece_at(times, rest)
        within = totals[at] + _area(values[at], rest - times[at])
        return _plain(np.where(cycles != 0, totals[-1], 0.0) * cycles + within)

    def time_of_total(self, total: Any) -> Any:
        """The inverse of ``total``: when the integral goes past an amount, or amounts.

        >>> Schedule({8: 10, 16: 0}, period=24).time_of_total(85)
        32.5
        """
        times, values, totals = self._table
        cycles, rest = np.divmod(total, totals[-1]) if self.period else (0, total)
        at = _piece_at(totals[:-1], rest)
        with np.errstate(divide="ignore", invalid="ignore"):
            wait = np.where(values[at] > 0, (rest - totals[at]) / values[at], math.inf)
        return _plain(cycles * (self.period or 0) + times[at] + wait)

    def arrival_times(self, rng: Generator, until: float) -> Array:
        """The times before ``until`` of a Poisson process with these rates."""
        until = amount("until", until)
        if math.isfinite(expected := self.total(until)):
            checked_size("the expected number of arrivals", round(expected))
        return np.fromiter(poisson_times(self, rng, 0.0, until), float)

    @functools.cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """The pieces' times and values, and the integral up to each and to the end."""
        times, values = np.array(self.times), np.array(self.values)
        lengths = np.diff(times, append=self.period or times[-1])
        return times, values, np.append(0, _area(values, lengths).cumsum())


def _piece_at(starts: Array, points: Any) -> Any:
    return np.maximum(starts.searchsorted(points, "right") - 1, 0)


def _area(height: Any, width: Any) -> Any:
    """Height times width, which is 0 for no width even if the height is infinite."""
    return np.where(width > 0, height, 0.0) * width


def _plain(value: Any) -> Any:
    return value if np.ndim(value) else float(value)


def pieces(
    schedule: Schedule, start: float = 0.0
) -> Iterator[tuple[float, float, float]]:
    """Yield ``(start, end, value)`` from ``start`` on; endless with a period."""
    period = schedule.period or 0.0
    for cycle in itertools.count(int(start // period)) if period else [0]:
        edges = [cycle * period + time for time in schedule.times]
        edges.append((cycle + 1) * period or math.inf)
        for begin, end, value in zip(edges, edges[1:], schedule.values, strict=False):
            if end > start:
                yield max(begin, start), end, value


def check_rates(schedule: Schedule, name: str) -> None:
    """Refuse a schedule that cannot hold arrival rates. ``name`` is used in errors."""
    if math.inf in schedule.values:
        raise ValueError(f"{name}: an arrival rate is inf; it must be finite")


def poisson_times(
    schedule: Schedule, rng: Generator, start: float, until: float
) -> Iterator[float]:
    """Yield the times of a Poisson process that has a schedule's values as rates."""
    check_rates(schedule, "Schedule")
    if not any(schedule.values):
        return
    # Inversion: an arrival comes when the integral of the rate has grown by a
    # standard exponential amount.
    needed = rng.standard_exponential()
    for time, end, rate in pieces(schedule, start):
        if time >= until:
            return
        while rate and time + needed / rate < min(end, until):
            time += needed / rate
            yield time
            needed = rng.standard_exponential()
        if rate:
            needed = max(needed - rate * (end - time), 0.0)
