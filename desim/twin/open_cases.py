"""Where an open case stands, and what its waiting so far says of what comes next."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from desim.inputs.adapters import durations
from desim.twin.routes import Shares, leaving

if TYPE_CHECKING:
    from desim.twin.model import Twin

_DRAWS = 4000
_OVERLOOKED = 1e-4  # the chance that a case waits on although staff are idle


@dataclasses.dataclass(frozen=True)
class CasePosition:
    """The last step that a case, or a branch of it, began.

    Attributes:
        step: None for a branch that has not begun.
        since: The hours since the step ended, or since the branch could begin.
        running: Whether it, or a step within it, is in service.
        worked: For an activity in service, its hours of work so far.
        pool: The pool that serves it.
        branches: For a parallel block, the place of each branch.
    """

    step: str | None
    since: float = 0.0
    running: bool = False
    worked: float = 0.0
    pool: str | None = None
    branches: tuple[CasePosition, ...] = ()


def beyond(distribution: Any, passed: float, rng: Generator) -> float:
    """Draw what remains of a duration that has lasted ``passed`` already."""
    values = _table(_Same(distribution))
    first = int(np.searchsorted(values, passed - 1e-7))
    if first == len(values):  # longer than any that was seen: start afresh
        return float(values[rng.integers(len(values))])
    return max(float(values[rng.integers(first, len(values))]) - passed, 0.0)


def unusual_age(distribution: Any) -> float:
    """The time so far that a twentieth of the durations under way have passed."""
    values = _table(_Same(distribution))
    left = np.cumsum(values[::-1])[::-1] - values * np.arange(len(values), 0, -1)
    return float(values[np.argmax(left <= values.sum() / 20)])


def chances(twin: Twin, shares: Shares, since: float) -> dict[str, float]:
    """The shares of the next steps, given that none has begun in ``since`` hours."""
    weights = {s: share * _unseen(twin, s, since) for s, share in shares.items()}
    total = sum(weights.values()) + leaving(shares)
    return {step: weight / total for step, weight in weights.items()}


def _unseen(twin: Twin, step: str, since: float) -> float:
    """The chance that a case bound for a step has not begun it yet."""
    if step in twin.parallel:
        return math.prod(
            leaving(branch)
            + sum(p * _unseen(twin, s, since) for s, p in branch.items())
            for branch in twin.parallel[step]
        )
    # A case that was ready when the queue last cleared would have been served.
    cleared = twin.state._cleared.get(step, 0.0) if twin.state else 0.0
    least, delay = since - cleared, twin.activities[step].delay
    if least <= 0:
        return 1.0
    if delay is None:
        return _OVERLOOKED
    values = _table(_Same(delay))
    return max(1 - np.searchsorted(values, least) / len(values), _OVERLOOKED)


class _Same:
    """A cache key by identity: hashing a distribution may read all its values."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: Any) -> bool:
        return bool(self.target is other.target)


@functools.lru_cache(maxsize=1024)
def _table(key: _Same) -> NDArray[np.float64]:
    """A fixed, sorted sample that stands for a distribution of any kind."""
    draws = durations(key.target, np.random.default_rng(0), "a duration")
    return np.sort(np.fromiter(draws, float, _DRAWS))
