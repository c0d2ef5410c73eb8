"""Arrival processes: gaps, rates by the clock or recorded times, and batches."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Generator, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import whole_number
from desim.core.introspection.values import freeze
from desim.inputs.adapters import Foreign, as_distribution, durations
from desim.inputs.clock import delay_until
from desim.inputs.distributions import (
    Constant,
    Distribution,
    Empirical,
    amount,
    amounts,
)
from desim.inputs.schedules import Schedule, check_rates, poisson_times

if TYPE_CHECKING:
    import simpy

MAX_TIMES = 10_000_000  # that are taken from an iterator, which may be endless


@dataclasses.dataclass(frozen=True)
class Arrivals:
    """When customers come, and how many at once.

    Args:
        process: A distribution of the gaps; a ``Schedule`` of Poisson rates; a list
            of times to replay; or an object with ``arrival_times(rng, until)``.
        batch: How many come together: a number, or a distribution of whole numbers.
        limit: The most customers that ever come.
        classes: In a ``QueueingNetwork``, class names mapped to their shares.

    >>> pairs = Arrivals([1.5, 4.0], batch=2, limit=3)
    >>> pairs.arrival_times(np.random.default_rng(0), until=10)
    array([1.5, 1.5, 4. ])
    """

    process: Any
    _: dataclasses.KW_ONLY
    batch: Any = 1
    limit: int | None = None
    classes: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        process = self.process
        if isinstance(process, Iterator | range):
            process = list(itertools.islice(process, MAX_TIMES + 1))
            if len(process) > MAX_TIMES:
                raise ValueError(
                    f"the arrivals yield more than {MAX_TIMES:,} times; end them at "
                    "the horizon, or pass a distribution of the gaps"
                )
        self.__dict__.update(process=freeze(process), classes=freeze(self.classes))

    def arrival_times(
        self, rng: np.random.Generator, until: float
    ) -> NDArray[np.float64]:
        """The time of each customer who comes before ``until``."""
        process = checked_arrivals(self, "arrivals")
        return np.fromiter(process.times(rng, 0.0, amount("until", until)), float)

    def start(
        self,
        env: simpy.Environment,
        rng: np.random.Generator,
        customer: Callable[[], Generator[Any, Any, Any]],
        *,
        until: float = math.inf,
    ) -> simpy.Process:
        """Start the SimPy process ``customer()`` at each arrival from now on."""
        times = checked_arrivals(self, "arrivals").times(rng, env.now, until)

        def source() -> Generator[Any, Any, None]:
            for time in times:
                yield env.timeout(delay_until(env.now, time))
                env.process(customer())

        return env.process(source())


@dataclasses.dataclass(frozen=True)
class ArrivalProcess:
    """``Arrivals``, checked and converted. ``name`` is for errors."""

    name: str
    timing: Any
    batch: Distribution
    limit: int | None

    def times(
        self, rng: np.random.Generator, start: float, until: float
    ) -> Iterator[float]:
        """Yield the time of each customer who comes from ``start`` to ``until``."""
        times: Iterator[float] = itertools.takewhile(
            lambda time: time < until, self._moments(rng, start, until)
        )
        if self.batch != Constant(1):
            sizes = durations(self.batch, rng.spawn(1)[0], f"the batch of {self.name}")
            times = (time for time in times for _ in range(self._size(next(sizes))))
        return itertools.islice(times, self.limit)

    def _moments(
        self, rng: np.random.Generator, start: float, until: float
    ) -> Iterator[float]:
        timing = self.timing
        if isinstance(timing, Distribution):
            gaps = durations(timing, rng, self.name)
            return itertools.islice(itertools.accumulate(gaps, initial=start), 1, None)
        if isinstance(timing, Schedule):
            return poisson_times(timing, rng, start, until)
        if not isinstance(timing, np.ndarray):
            if until == math.inf:
                raise ValueError(f"{self.name}: pass until=, the time when they end")
            timing = np.sort(amounts(self.name, timing.arrival_times(rng, until)))
        return iter(timing[timing >= start].tolist())

    def _size(self, drawn: float) -> int:
        return whole_number(f"a batch of {self.name}", drawn)


def checked_arrivals(arrivals: Arrivals, name: str) -> ArrivalProcess:
    """Check and convert arrivals, calling them ``name`` in errors."""
    timing = arrivals.process
    if isinstance(timing, tuple | np.ndarray) or hasattr(timing, "to_numpy"):
        timing = np.sort(amounts(f"{name}: times", timing)) + 0.0  # never -0.0
    elif isinstance(timing, Schedule):
        check_rates(timing, name)
    elif not hasattr(timing, "arrival_times"):
        timing = as_distribution(timing, f"the gap between {name}")
        if timing.mean <= 0:
            raise ValueError(
                f"the gap between {name} is {timing}, so time would never pass; its "
                "mean must be above zero. Use batch= for customers who come together"
            )
    batch = as_distribution(arrivals.batch, f"the batch of {name}")
    if not _may_count(batch) or batch.mean <= 0:
        raise ValueError(
            f"the batch of {name} is {batch}; pass a whole number above zero, or a "
            "distribution of whole numbers such as desim.Empirical([1, 2, 2, 4])"
        )
    limit = arrivals.limit
    if limit is not None:
        limit = whole_number(f"the limit of {name}", limit, least=1)
    return ArrivalProcess(name, timing, batch, limit)


def _may_count(batch: Distribution) -> bool:
    if isinstance(batch, Constant):
        return batch.value.is_integer()
    if isinstance(batch, Empirical):
        return all(value.is_integer() for value in batch.values)
    if isinstance(batch, Foreign) and hasattr(batch.source, "rvs"):
        values = getattr(batch.source.dist, "xk", np.zeros(1))
        low = batch.source.support()[0]
        return hasattr(batch.source.dist, "pmf") and not (low % 1 or (values % 1).any())
    return isinstance(batch, Foreign)  # each draw is checked
