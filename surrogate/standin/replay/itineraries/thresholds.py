"""Thresholds: where a number decides what an entity does, as in ``if job.size > 5``.

A network can only smooth such a step over, so each side of it becomes a class.
"""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.substitution.recording.itinerary import category, is_number

NEAR = 50  # entities on each side of a threshold that show whether it is sharp
FEWEST = 8  # on the smaller side
SHARE = 0.3  # of those near on one side, who do what nobody on the other does
DEPTH = 3  # of splits within splits
MAX_CODES = 48  # rarer ones count as one

Gap = tuple[float, float]


def class_of(value: Any, cuts: Sequence[float] | None) -> Any:
    """A trait as part of a class: its category, or how many thresholds it is above."""
    if cuts is None:
        return category(value)
    return bisect.bisect(cuts, value) if is_number(value) and value == value else None


def class_key(
    traits: Mapping[str, Any], names: Sequence[str], cuts: Mapping[str, Sequence[float]]
) -> tuple[Any, ...]:
    """The class of a recorded entity."""
    return tuple(class_of(traits.get(name), cuts.get(name)) for name in names)


def edges(
    values: NDArray[Any], codes: NDArray[Any], *, strict: bool = False
) -> list[Gap]:
    """The gaps between values at which some codes abruptly begin or cease to occur.

    If ``strict``, the two sides must have next to no code in common.

    >>> sizes = np.arange(200.0)
    >>> edges(sizes, sizes > 120), edges(sizes, sizes % 2)
    ([(120.0, 121.0)], [])
    """
    order = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    _, numbers, counts = np.unique(codes[order], False, True, True)
    ranks = np.argsort(np.argsort(-counts, kind="stable")).clip(max=MAX_CODES)
    return _split(values[order], ranks[numbers], strict, DEPTH)


def thresholds(gaps: Sequence[Gap], values: NDArray[Any]) -> list[float]:
    """One threshold for each cluster of gaps that few of the values lie between."""
    merged: list[Gap] = []
    for low, high in sorted(gaps):
        if merged and low < merged[-1][1]:
            merged[-1] = low, min(high, merged[-1][1])
        elif (
            not merged or np.sum((merged[-1][1] <= values) & (values <= low)) >= FEWEST
        ):
            merged.append((low, high))
    return [(low + high) / 2 for low, high in merged]


def _split(x: NDArray[Any], codes: NDArray[Any], strict: bool, depth: int) -> list[Gap]:
    """Divide where the entropy falls most, for as long as that is at a sharp edge."""
    from scipy.special import xlogy

    sizes = np.flatnonzero(np.diff(x) > 1e-9) + 1
    sizes = sizes[(sizes >= FEWEST) & (sizes <= len(x) - FEWEST)]
    if not (depth and len(sizes) and np.ptp(codes)):
        return []
    gain = -xlogy(sizes, sizes) - xlogy(len(x) - sizes, len(x) - sizes)
    for code in np.unique(codes):
        so_far = np.cumsum(codes == code)
        for count in (so_far[sizes - 1], so_far[-1] - so_far[sizes - 1]):
            gain += xlogy(count, count)
    at = int(sizes[gain.argmax()])
    below, above = codes[:at][::-1], codes[at:]
    shares = _own_share(below, above), _own_share(above, below)
    if not (min(shares) >= 0.9 if strict else max(shares) >= SHARE):
        return []
    lower = _split(x[:at], codes[:at], strict, depth - 1)
    upper = _split(x[at:], codes[at:], strict, depth - 1)
    return [*lower, (float(x[at - 1]), float(x[at])), *upper]


def _own_share(side: NDArray[Any], other: NDArray[Any]) -> float:
    """Of those nearest the edge, the share whose code is absent from the other side."""
    own = ~np.isin(side[:NEAR], other)
    # A few entities may all lack a code, or a few of them have it, by chance.
    sure = own.all() or (len(other) >= NEAR and own.sum() >= SHARE * NEAR)
    return float(own.mean()) if sure and len(side) + len(other) >= NEAR else 0.0
