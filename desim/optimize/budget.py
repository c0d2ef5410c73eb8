"""The one object that counts what a search spends."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

_REPLICATIONS, _EVALUATIONS, _SECONDS = range(3)


class Exhausted(Exception):
    """The budget, or the present stage of it, is spent. This ends a method."""


class Budget:
    """Limits on replications, on queries to a surrogate and on time.

    ``stage`` narrows the limits for a while, and the other members speak of the
    present stage, so that a method can run inside another.

    >>> budget = Budget(replications=100)
    >>> with budget.stage(0.25):
    ...     budget.spend(replications=5)
    ...     budget.replications_left, budget.progress
    (20, 0.2)
    """

    def __init__(
        self,
        replications: float = math.inf,
        evaluations: float = math.inf,
        seconds: float = math.inf,
    ) -> None:
        self.replications = self.evaluations = 0
        self.advance: Callable[[float], None] = lambda percent: None  # a progress bar
        self._shown = 0.0
        self._began = time.perf_counter()
        self._floor = np.zeros(3)
        self._ceiling = np.array([replications, evaluations, seconds], dtype=float)
        self._limits = self._ceiling

    @property
    def seconds(self) -> float:
        """The time since the search began."""
        return time.perf_counter() - self._began

    @property
    def replications_left(self) -> int:
        """How many more replications may run."""
        return self._left(_REPLICATIONS)

    @property
    def evaluations_left(self) -> int:
        """How many more designs a surrogate may be asked about."""
        return self._left(_EVALUATIONS)

    @property
    def seconds_left(self) -> float:
        """The time that remains; infinite without a time limit."""
        return float(self._ceiling[_SECONDS] - self.seconds)

    @property
    def progress(self) -> float:
        """The share that is spent, from 0 to 1, of whichever limit is nearest."""
        room = self._ceiling - self._floor
        shares = (self._used() - self._floor)[room > 0] / room[room > 0]
        return float(min(shares.max(initial=0.0), 1.0))

    def spend(self, *, replications: int = 0, evaluations: int = 0) -> None:
        """Count work that is done."""
        self.replications += replications
        self.evaluations += evaluations
        percent = 100 * float((self._used() / self._limits).max())
        self.advance(percent - self._shown)
        self._shown = percent

    def limit(
        self, *, replications: float = math.inf, evaluations: float = math.inf
    ) -> None:
        """Lower the limits on the totals, what is spent included."""
        np.minimum(
            self._ceiling, [replications, evaluations, math.inf], out=self._ceiling
        )

    @contextlib.contextmanager
    def stage(
        self,
        share: float = 1.0,
        *,
        keep_replications: int = 0,
        keep_evaluations: int = 0,
    ) -> Iterator[None]:
        """Allow a share of what is left, less what is kept; catch ``Exhausted``."""
        outer, used = (self._floor, self._ceiling), self._used()
        room = self._ceiling - used - [keep_replications, keep_evaluations, 0]
        self._floor, self._ceiling = used, used + share * np.maximum(room, 0)
        try:
            yield
        except Exhausted:
            pass
        finally:
            self._floor, self._ceiling = outer

    def _used(self) -> np.ndarray:
        return np.array([self.replications, self.evaluations, self.seconds])

    def _left(self, which: int) -> int:
        spent = (self.replications, self.evaluations)[which]
        return max(int(min(self._ceiling[which], 2.0**60)) - spent, 0)
