"""Durations and next steps of open cases, conditional on the time that has passed."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from desim.inputs.adapters import durations
from desim.twin.routes import Shares, leaving

if TYPE_CHECKING:
    from desim.twin.model import Twin

_DRAWS = 4000
_SKIPPED = 1e-4  # the chance that a case waits on although staff are idle


def remaining_time(distribution: Any, passed: float, rng: Generator) -> float:
    """Draw what remains of a duration that has lasted ``passed`` already."""
    values = _sorted_sample(_IdentityKey(distribution))
    first = int(np.searchsorted(values, passed - 1e-7))
    if first == len(values):  # longer than any that was seen: start afresh
        return float(values[rng.integers(len(values))])
    return max(float(values[rng.integers(first, len(values))]) - passed, 0.0)


def unusual_age(distribution: Any) -> float:
    """The time so far that a twentieth of the durations under way have passed."""
    values = _sorted_sample(_IdentityKey(distribution))
    left = np.cumsum(values[::-1])[::-1] - values * np.arange(len(values), 0, -1)
    return float(values[np.argmax(left <= values.sum() / 20)])


def next_shares(
    twin: Twin, shares: Shares, since: float, cleared: Mapping[str, float]
) -> dict[str, float]:
    """The shares of the next steps, given that none has begun in ``since`` hours.

    ``cleared`` has the hours since each activity last had no queue.
    """
    weights = {
        s: share * _chance_not_begun(twin, s, since, cleared)
        for s, share in shares.items()
    }
    total = sum(weights.values()) + leaving(shares)
    return {step: weight / total for step, weight in weights.items()}


def _chance_not_begun(
    twin: Twin, step: str, since: float, cleared: Mapping[str, float]
) -> float:
    """The chance that a case bound for a step has not begun it yet."""
    if step in twin.parallel:
        return math.prod(
            leaving(branch)
            + sum(
                p * _chance_not_begun(twin, s, since, cleared)
                for s, p in branch.items()
            )
            for branch in twin.parallel[step]
        )
    # A case that was ready when the queue last cleared would have been served.
    least, delay = since - cleared.get(step, 0.0), twin.activities[step].delay
    if least <= 0:
        return 1.0
    if delay is None:
        return _SKIPPED
    values = _sorted_sample(_IdentityKey(delay))
    return max(1 - np.searchsorted(values, least) / len(values), _SKIPPED)


class _IdentityKey:
    """A cache key by identity: hashing a distribution may read all its values."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: Any) -> bool:
        return bool(self.target is other.target)


@functools.lru_cache(maxsize=1024)
def _sorted_sample(key: _IdentityKey) -> NDArray[np.float64]:
    """A fixed, sorted sample that stands for a distribution of any kind."""
    draws = durations(key.target, np.random.default_rng(0), "a duration")
    return np.sort(np.fromiter(draws, float, _DRAWS))
