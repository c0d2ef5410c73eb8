"""Arrivals as counts in equal intervals, with the intervals that had none."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from desim.core.types import Array

MAX_INTERVALS = 10_000_000
_BUSY = 7  # at this mean count, a Poisson process has one zero in a thousand
_FALSE_GAP = 0.001  # the chance that some gap of true zeros is taken as not observed


def binned(
    clock: Array, counts: Array | None, step: float, period: float, day: float
) -> tuple[Array, Array]:
    """The start of each step and its arrivals, over whole days or whole periods.

    Each time on the ``clock`` has one arrival, or else its number in ``counts``.
    """
    # Arrivals that stop at closing time say that the rest of the day had none.
    block = day if divides(day, period) and divides(step, day) else period
    first = np.floor(clock.min() / block + 1e-9) * block
    size = round((np.floor(clock.max() / block + 1e-9) * block + block - first) / step)
    if size > MAX_INTERVALS:
        raise ValueError(f"the times span over {MAX_INTERVALS:,} steps; lengthen step")
    slots = np.minimum(((clock - first) / step + 1e-6).astype(int), size - 1)
    seen, at = np.bincount(slots, counts, size).astype(float), np.arange(size)
    phase = at % max(round(period / step), 1)
    usual = (np.bincount(phase, seen) / np.bincount(phase))[phase]
    # But a gap at either end that is too long for chance was not observed.
    keep = np.ones(size, bool)
    for empty in (at < slots.min(), at > slots.max()):
        keep &= ~(empty & (usual[empty].sum() > 5))
    return (first + at * step)[keep], seen[keep]


def interval_of(clock: Array, *, sparse: bool) -> float:
    """The length of the intervals that begin at these times.

    It is the commonest gap between them. In a ``sparse`` tally, which lists only some
    intervals, it is the smallest gap that is not rare, if that divides the commonest.
    """
    gaps = np.diff(np.sort(clock))
    lengths, often = np.unique(np.round(gaps, 7), return_counts=True)
    usual = lengths[often.argmax()]
    if usual == 0:
        raise ValueError("times repeats itself; add up the counts of each time first")
    shortest = lengths[(lengths > 0) & (often >= often.max() / 4)][0]
    if sparse and divides(shortest, usual):
        usual = shortest
    return float(gaps[np.round(gaps, 7) == usual].mean())


def with_zeros(
    clock: Array,
    counts: Array,
    width: float,
    period: float,
    day: float,
    missing: str | None,
) -> tuple[Array, Array, list[str]]:
    """A tally with the zeros that it left out, and notes on what was added.

    See ``fit_schedule`` for ``missing``.
    """
    is_complete = np.diff(np.sort(clock)).max() < 1.5 * width
    if missing != "zero" and (missing or is_complete or not counts.all()):
        return clock, counts, []
    starts, seen = binned(clock, counts, width, period, day)
    observed = np.ones(len(seen), bool)
    if missing is None:
        phase = np.round(starts / width).astype(int) % round(period / width)
        observed = ~_unobserved(seen, phase)
    notes = []
    if added := int((seen[observed] == 0).sum() - (counts == 0).sum()):
        notes.append(
            f"{added:,} intervals with no count were taken to have no arrivals; if "
            "they were not observed, pass missing='unobserved'."
        )
    if skipped := int((~observed).sum()):
        notes.append(
            f"{skipped:,} intervals with no count are unlikely to be empty by chance, "
            "and were taken as not observed; if they were empty, pass missing='zero'."
        )
    return starts[observed], seen[observed], notes


def _unobserved(seen: Array, phase: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The empty intervals that chance does not explain, given those of their phase."""
    empty = seen == 0
    listed = np.bincount(phase, ~empty)[phase]
    # The shares of empty intervals, and not Poisson's chances, so that batches are fine.
    share_empty = 1 - listed / np.bincount(phase)[phase]
    gap = np.cumsum(~empty)
    log_chance = np.bincount(gap, np.log(np.where(empty, share_empty, 1)))[gap]
    long = empty & (log_chance < np.log(_FALSE_GAP / len(seen)))
    busy = (listed > 1) & (np.bincount(phase, seen)[phase] > _BUSY * listed)
    short = empty & busy & ~long
    if short.sum() > 0.05 * np.count_nonzero(listed):
        raise ValueError(
            f"{short.sum():,} intervals have no count, at times when the others have "
            "many arrivals; pass missing='zero' if they had none, or "
            "missing='unobserved' if they were not observed"
        )
    return long | short


def divides(part: float, total: float) -> bool:
    """Whether ``total`` is a whole multiple of ``part``, but for rounding."""
    count = round(total / part)
    return abs(total / part - count) <= 1e-4 * count
