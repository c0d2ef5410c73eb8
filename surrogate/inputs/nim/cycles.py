"""Finding the cycles in an input process, whose phases the network is given."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from surrogate.storage import AnyArray

_HARMONICS = 3
_MAX_CYCLES = 4
_MAX_BINS = 2**16
_FALSE_ALARMS = 1e-3
# An hour, a day and a week, in seconds, minutes, hours and days.
_CALENDAR = (3600, 86_400, 604_800, 60, 1440, 10_080, 1, 24, 168, 7)
_CALENDAR_HARMONICS = 6


def harmonics(period: float | Sequence[float], *, arrivals: bool) -> tuple[float, ...]:
    """The frequencies of known periods, and their first multiples."""
    periods = np.atleast_1d(np.asarray(period, dtype=float))
    if not ((periods > (0 if arrivals else 1)) & np.isfinite(periods)).all():
        unit = "a positive time" if arrivals else "a number of steps above 1"
        raise ValueError(f"period is {period!r}; pass {unit}, or a list of them")
    found = {k / p for p in periods.tolist() for k in range(1, _HARMONICS + 1)}
    return tuple(sorted(found))


def arrival_times(gaps: AnyArray, lengths: AnyArray) -> AnyArray:
    """Each arrival's time since its path began, for paths laid end to end."""
    elapsed = np.r_[0, gaps.cumsum()]
    return elapsed[1:] - elapsed[lengths.cumsum() - lengths].repeat(lengths)


def find_frequencies(
    gaps: AnyArray, lengths: AnyArray, period: float | None = None
) -> tuple[float, ...]:
    """The cycles in the rate of arrivals, from the gaps of paths laid end to end.

    An LSTM learns only slowly to add up gaps and take their sine. So the highest peak
    of the periodogram is tested against its neighbourhood and removed, in turn. If
    the gaps are in open time, ``period`` is the open time in one cycle.

    >>> rng = np.random.default_rng(0)
    >>> times = np.sort(rng.uniform(0, 2000, 8000))
    >>> times = times[rng.random(8000) < 0.7 + 0.3 * np.sin(2 * np.pi * times / 24)]
    >>> gaps = np.diff(times, prepend=0)
    >>> [1 / f for f in find_frequencies(gaps, np.array([len(gaps)]))]
    [24.0]
    """
    times = arrival_times(gaps, lengths)
    ends = np.sort(times[lengths.cumsum() - 1])
    if ends[-1] == 0:
        return ()
    bins = int(np.clip(2 * lengths.max(), 64, _MAX_BINS))
    counts, edges = np.histogram(times, bins, (0, ends[-1]))
    middles = (edges[1:] + edges[:-1]) / 2
    running = len(ends) - ends.searchsorted(middles)
    frequencies = np.fft.rfftfreq(32 * bins, edges[1])
    found: list[float] = []
    while len(found) < _MAX_CYCLES:
        angles = 2 * math.pi * np.outer(middles, found)
        terms = np.c_[np.ones(bins), np.sin(angles), np.cos(angles)]
        root = np.sqrt(running)
        rates = np.linalg.lstsq(terms * root[:, None], counts / root)[0]
        left = counts - running * (terms @ rates)
        power = np.abs(np.fft.rfft(left, 32 * bins)) ** 2
        slowest = 3 * 32  # fewer than three turns cannot be told from a trend
        peak = slowest + int(power[slowest:].argmax())
        around = power[max(peak - 20 * 32, 0) : peak + 20 * 32]
        noise = np.median(around) / math.log(2)
        if power[peak] <= 1.5 * noise * math.log(bins / _FALSE_ALARMS):
            break
        # The Cramer-Rao error of a sine's frequency, and the step of the search.
        error = math.sqrt(1.5 * noise / power[peak]) / math.pi + 1 / 128
        found.append(_on_calendar(float(frequencies[peak]), error / ends[-1], period))
    return tuple(found)


def _on_calendar(frequency: float, error: float, period: float | None) -> float:
    """The nearest cycle of the clock or calendar that the data allows, or else the same.

    A day that is a little too long drifts away from a model's shifts in a long run.
    """
    if period is not None:
        parts = (round(frequency * whole) / whole for whole in (period, 7 * period))
        return next(
            (f for f in parts if f and abs(f - frequency) < 4 * error), frequency
        )
    for k in range(1, _CALENDAR_HARMONICS + 1):
        nearest = min((k / p for p in _CALENDAR), key=lambda f: abs(f - frequency))
        if abs(nearest - frequency) < 4 * error:
            return nearest
    return frequency
