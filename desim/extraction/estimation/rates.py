"""Arrival rates over time, as a step function that may repeat.

Two models are compared by their likelihood. One is the Poisson process. In the other,
each gap is divided by the rate in force when it is drawn, as most SimPy code does it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from desim.core.types import Array
from desim.extraction.estimation.rounding import rounded, significant
from desim.inputs.schedules import Schedule

# Days and weeks in the usual units of time, and the steps in which people divide them.
PERIODS = 7, 24, 60, 168, 480, 1440, 3600, 10_080, 86_400, 604_800
WIDTHS = (
    *(0.001, 0.005, 0.01, 0.05, 0.1, 0.25, 0.5, 1, 2, 5, 10, 15, 30, 60, 100, 300),
    *(900, 1440, 1800, 3600, 14_400, 86_400, 604_800),
)
MOST_CELLS = 400
MOST_ROUND_PIECES = 8  # more rates than these come from data, and are not round
SPARSE = 0.9  # the share of whole gaps below which the cut ones matter
EVIDENCE = 6.0  # the gain in log-likelihood, beyond the cost of the steps, to vary


class GapSample(NamedTuple):
    """The gaps of all runs. Each run's last is cut by the end of its ``window``."""

    drawn: Array
    length: Array
    is_whole: NDArray[np.bool_]
    windows: Array
    dispersion: float  # roughly the squared coefficient of variation


class Rates(NamedTuple):
    """A schedule, and whether it is of a Poisson process."""

    schedule: Schedule
    is_poisson: bool


def varying_rates(gaps: GapSample, *, may_be_poisson: bool = True) -> Rates | None:
    """The likeliest rates over time, or None if they are constant."""
    span, is_memoryless = float(gaps.windows.max()), 0.8 < gaps.dispersion < 1.25
    if not is_memoryless:  # then a gap that is cut would pass for a lower rate
        margin = min(gaps.length.max(), span / 4)
        kept = (gaps.drawn < span - margin) & gaps.is_whole
        gaps = gaps._replace(
            drawn=gaps.drawn[kept],
            length=gaps.length[kept],
            is_whole=gaps.is_whole[kept],
        )
    count = gaps.is_whole.sum()
    models = (True, False) if is_memoryless and may_be_poisson else (False,)
    scale = 1.0 if is_memoryless else max(gaps.dispersion, 1e-4)
    constant = float(_likelihood(count, gaps.length.sum())) / scale
    best, found = constant + EVIDENCE, None
    for period, width in _grids(span):
        cells = math.ceil((period or span) / width - 1e-9)
        for is_poisson in models:
            counts, exposure = _tallies(gaps, period, width, cells, is_poisson)
            gain = _likelihood(counts, exposure).sum() / scale - constant
            if 2 * gain < special.chdtri(cells - 1, 0.01):  # the cells look alike
                continue
            score, starts = _partition(counts / scale, exposure / scale)
            if score > best:
                best, totals = score, np.add.reduceat([counts, exposure], starts, 1)
                steps = {
                    round(start * width, 9): _rate(n, time, scale, len(starts))
                    for start, n, time in zip(starts, *totals, strict=True)
                }
                found = Rates(Schedule(steps, period=period), is_poisson)
    return found


def sparse_poisson_rate(gaps: GapSample, rng: np.random.Generator) -> float | None:
    """The rate of a stream with few arrivals in a run, if it passes for a Poisson one.

    Its long gaps never fit into a run, so the whole gaps alone do not show their tail.
    """
    if gaps.is_whole.mean() > SPARSE:
        return None
    count, time = float(gaps.is_whole.sum()), float(gaps.length.sum())
    rest = rng.exponential(1, len(gaps.length)) * ~gaps.is_whole
    fit = stats.kstest(gaps.length * count / time + rest, "expon")
    return _rate(count, time, 1.0, 1) if fit.pvalue > 0.01 else None


def _grids(span: float) -> Iterator[tuple[float | None, float]]:
    """Each period, or None, with each width of cell that suits it."""
    for period in (
        None,
        *(each for each in PERIODS if span / 1e4 < each <= span / 1.5),
    ):
        length = period or span
        widths = [w for w in WIDTHS if 2 <= length / w <= MOST_CELLS]
        if period:
            widths = [w for w in widths if round(period / w, 9) % 1 == 0]
        for width in widths or [length / 100]:
            yield period, width


def _tallies(
    gaps: GapSample, period: float | None, width: float, cells: int, is_poisson: bool
) -> tuple[Any, Any]:
    """The arrivals that each cell accounts for, and the time in which they came."""
    times = gaps.drawn + gaps.length if is_poisson else gaps.drawn
    cell = np.minimum((times % (period or math.inf)) / width + 1e-9, cells - 1).astype(
        int
    )
    counts = np.bincount(cell, gaps.is_whole, cells)
    if not is_poisson:
        return counts, np.bincount(cell, gaps.length, cells)
    cycles, rest = np.divmod(gaps.windows, period or 2 * gaps.windows.max())
    within = (rest[:, None] - width * np.arange(cells)).clip(0, width)
    return counts, within.sum(axis=0) + width * cycles.sum()


def _partition(counts: Array, exposure: Array) -> tuple[float, list[int]]:
    """The best split of the cells into pieces of one rate: its score, and their starts."""
    cost = 1 + math.log(len(counts))
    arrivals, time = (np.append(0, each.cumsum()) for each in (counts, exposure))
    gains = _likelihood((arrivals - arrivals[:, None]).clip(0), time - time[:, None])
    scores, previous = np.zeros(len(arrivals)), [0] * len(arrivals)
    for end in range(1, len(arrivals)):
        options = scores[:end] + gains[:end, end]
        previous[end] = int(options.argmax())
        scores[end] = options[previous[end]] - cost
    starts = [previous[-1]]
    while starts[-1]:
        starts.append(previous[starts[-1]])
    return float(scores[-1] + cost), starts[::-1]


def _likelihood(count: Any, time: Any) -> Array:
    return special.xlogy(count, count / np.maximum(time, 1e-300)) - count


def _rate(count: float, time: float, dispersion: float, pieces: int) -> float:
    if not count:
        return 0.0
    rate = count / time
    error = rate * math.sqrt(dispersion / count)
    if pieces > MOST_ROUND_PIECES:
        return significant(rate, error)
    return rounded(rate, error, or_reciprocal=True)
