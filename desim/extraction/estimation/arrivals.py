"""Arrival streams: who is there at the start, who comes later, and when that ends."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.core.types import Array
from desim.extraction.estimation.durations import (
    are_alike,
    completed,
    denoised,
    distribution_of,
)
from desim.extraction.estimation.rates import (
    GapSample,
    sparse_poisson_rate,
    varying_rates,
)
from desim.extraction.estimation.rounding import rounded
from desim.inputs.arrivals import Arrivals
from desim.inputs.distributions import Empirical, Exponential
from desim.inputs.schedules import Schedule
from desim.models.queueing.sources import Gaps

SILENCE = 15  # so many arrivals, expected and not seen, show that a stream has ended


class FoundStream(NamedTuple):
    """The number who are there at time 0, and the later arrivals, if any."""

    at_start: Any
    later: Any


def found_stream(
    times: Sequence[Array], horizon: float, rng: np.random.Generator
) -> FoundStream:
    """Fit one stream, from its sorted arrival times in each run.

    The horizon is infinite if the runs go on until they are empty.
    """
    clock = max(each.max(initial=0) for each in times)
    times = [denoised(each, clock) for each in times]
    at_start = _counts(np.array([(each == 0).sum() for each in times]))
    times = [each[each > 0] for each in times]
    if not any(map(len, times)):
        return FoundStream(at_start, None)
    moments, sizes = zip(
        *(np.unique(t, return_counts=True) for t in times), strict=True
    )
    gaps = denoised(np.diff(moments[0]), clock)
    is_fixed = all(np.array_equal(each, times[0]) for each in times)
    if is_fixed and not (len(gaps) > 2 and np.ptp(gaps) == np.ptp(sizes[0]) == 0):
        return FoundStream(at_start, times[0].tolist())
    limit = _limit(times, horizon)
    process = _process(moments, [len(t) == limit for t in times], horizon, rng)
    batch = _counts(np.concatenate(sizes))
    if limit is None and batch == 1:
        return FoundStream(at_start, process)
    return FoundStream(at_start, Arrivals(process, batch=batch, limit=limit))


def _counts(counts: Array) -> Any:
    levels, weights = np.unique(counts, return_counts=True)
    return int(levels[0]) if len(levels) == 1 else Empirical(levels, weights=weights)


def _limit(times: Sequence[Array], horizon: float) -> int | None:
    """The count at which the stream stops, if runs that reach it then fall silent."""
    most = max(map(len, times))
    full = [each for each in times if len(each) == most]
    if horizon == math.inf:
        return most if len(full) == len(times) else None
    longest = max(np.diff(each, prepend=0).max(initial=0) for each in times)
    silent = sum(horizon - each[-1] > longest * (1 + 1e-6) for each in full)
    is_common = len(full) >= max(2, 0.3 * len(times))
    return most if silent and is_common else None


def _process(
    moments: Sequence[Array],
    is_limited: list[bool],
    horizon: float,
    rng: np.random.Generator,
) -> Any:
    until, overshoots = _ending(moments, is_limited, horizon)
    windows = np.array(
        [
            each[-1] if stopped or overshoots else min(until, horizon)
            for each, stopped in zip(moments, is_limited, strict=True)
        ]
    )
    firsts = np.array([each[0] for each in moments if len(each)])
    later = _sample(moments, windows, with_first=False)
    if later.is_whole.sum() < 2:
        last = 2 * float(firsts.max())  # one comes, and nobody after
        return Gaps(last, first=distribution_of(firsts), until=last)
    rates = varying_rates(every := _sample(moments, windows, with_first=True))
    if rates is None and not overshoots and (rate := sparse_poisson_rate(every, rng)):
        gap = Exponential(mean=1 / rate)
        return gap if until == math.inf else Gaps(gap, until=until)
    if rates is not None and rates.is_poisson and not overshoots:
        return _closed(rates.schedule, until)
    rates = varying_rates(later, may_be_poisson=False)
    schedule = rates.schedule if rates else None
    lengths = later.length * (schedule.at(later.drawn) if schedule else 1.0)
    lengths = denoised(lengths, windows.max())
    whole, cut = lengths[later.is_whole], lengths[~later.is_whole]
    gaps = np.concatenate([whole, completed(whole, cut[cut > 0], rng)[0]])
    options: dict[str, Any] = {}
    if not are_alike(firsts * (schedule.at(0) if schedule else 1.0), gaps):
        options["first"] = distribution_of(firsts)
    if overshoots:
        schedule = _closed(schedule or Schedule([(0, 1)]), until)
    elif until < math.inf:
        options["until"] = until
    if schedule:
        options["rates"] = schedule
    return Gaps(distribution_of(gaps), **options) if options else distribution_of(gaps)


def _ending(
    moments: Sequence[Array], is_limited: list[bool], horizon: float
) -> tuple[float, bool]:
    """When the stream ends, and whether the gap that is then running still counts.

    It does in ``while env.now < CLOSE: yield env.timeout(gap); arrive()``.
    """
    if any(is_limited):
        return math.inf, False
    lasts = np.array([each[-1] if len(each) else 0.0 for each in moments])
    rate = sum(map(len, moments)) / lasts.max()  # of all the runs together
    before = max(each[-2] if len(each) > 1 else 0.0 for each in moments)
    longest = max(np.diff(each).max(initial=0) for each in moments)
    has_ended = horizon - lasts.min() > longest * (1 + 1e-6)
    if has_ended and before < lasts.min() < lasts.max():
        between = (before + lasts.min()) / 2
        return rounded(between, (lasts.min() - before) / 4), True
    if has_ended and (horizon - lasts.max()) * rate > SILENCE:
        until = rounded(lasts.max() + 1 / rate, 1 / rate)
        return max(until, float(lasts.max() * (1 + 1e-9))), False
    return math.inf, False


def _closed(rates: Schedule, until: float) -> Schedule:
    """Rates that are zero from some time on."""
    if until == math.inf:
        return rates
    cycles = np.arange(0, until, rates.period or until)
    starts = (cycles[:, None] + rates.times).ravel()
    return Schedule(
        {t: rates.at(t) for t in starts[starts < until].tolist()} | {until: 0}
    )


def _sample(moments: Sequence[Array], windows: Array, *, with_first: bool) -> GapSample:
    drawn, ends, is_whole, spread = [], [], [], []
    for each, window in zip(moments, windows, strict=True):
        points = np.concatenate([[0.0] * with_first, each, [window]])
        drawn.append(points[:-1])
        ends.append(points[1:])
        is_whole.append(np.arange(len(points) - 1) < len(points) - 2)
        gaps = np.diff(each)
        spread.append(np.abs(np.diff(gaps)) / (gaps[1:] + gaps[:-1]))
    # Neighbouring gaps have one rate. For exponential ones this ratio's mean is 1/2.
    ratios = np.concatenate(spread)
    dispersion = (2 * ratios.mean()) ** 2 if len(ratios) else 1.0
    starts = np.concatenate(drawn)
    lengths = np.concatenate(ends) - starts
    return GapSample(starts, lengths, np.concatenate(is_whole), windows, dispersion)
