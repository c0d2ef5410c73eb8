"""When the cases of one run arrive, in hours from its start."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.inputs.arrivals import Arrivals
from desim.inputs.distributions import Distribution, Empirical, Exponential, amounts
from desim.inputs.schedules import Schedule
from desim.twin.durations import scaled
from desim.twin.forecasting.open_cases import longer_than
from desim.twin.forecasting.state import initial_snapshot
from desim.twin.hours import arrival_rate, from_hour

if TYPE_CHECKING:
    from desim.twin.model import Twin

_BLOCK = 256


@dataclasses.dataclass(frozen=True)
class SpacedArrivals:
    """Arrivals whose gaps are laid on the clock that counts expected arrivals.

    Attributes:
        rate: Cases an hour, from time 0.
        spacing: The gaps, relative to their mean.
        batch: How many cases come together.
        passed: The expected arrivals since the last one; None if the first is due now.
        seasons: Factors on the rate, in equal spans of the time in which all come.
    """

    rate: Schedule
    spacing: Distribution
    batch: Empirical
    passed: float | None = None
    seasons: tuple[float, ...] = ()

    def arrival_times(self, rng: np.random.Generator, until: float) -> Array:
        """The times before ``until``."""
        times = self.times(rng, until, more=0)
        return times[times < until]

    def times(self, rng: np.random.Generator, until: float, more: int) -> Array:
        """The times before ``until``, and so many ``more``."""
        mean, first = self.spacing.mean / self.batch.mean, 0.0
        due = self.rate.total(until) if until else 0.0
        if self.passed is not None:
            gap = rng.choice(longer_than(self.spacing, self.passed * mean))
            first = max(gap / mean - self.passed, 0.0)
        counts = np.array([first])
        while (counts >= due).sum() < max(more, 1):
            size = int(max(due - counts[-1], 0)) + more + _BLOCK
            gaps = amounts("spacing", self.spacing.sample(rng, size)) / mean
            counts = np.append(counts, counts[-1] + gaps.cumsum())
        if self.batch.mean > 1:
            counts = counts.repeat(self.batch.sample(rng, len(counts)).astype(int))
        counts = counts[: (counts < due).sum() + more]
        if self.seasons:
            come = np.append(0, np.cumsum(self.seasons)) / sum(self.seasons)
            spans = np.linspace(0, counts[-1], len(come))
            counts = np.interp(counts, come * counts[-1], spans)
        return np.asarray(self.rate.time_of_total(counts))

    def for_network(self) -> Any:
        """The same arrivals, in a form that compiles if there is one."""
        rate = _times(self.rate, 1 / self.batch.mean)
        if isinstance(self.spacing, Exponential):
            return Arrivals(rate, batch=self.batch)
        if len(set(rate.values)) == 1:
            gaps = scaled(self.spacing, 1 / (self.spacing.mean * rate.values[0]))
            return Arrivals(gaps, batch=self.batch)
        return self


def batch_sizes(batch: Any) -> Empirical:
    """A twin's ``batch``, checked."""
    sizes = batch.values if isinstance(batch, Empirical) else [batch]
    for size in sizes:
        whole_number("batch", size, least=1)
    return batch if isinstance(batch, Empirical) else Empirical(sizes)


def _times(rate: Schedule, factor: float) -> Schedule:
    steps = {time: value * factor for time, value in rate.steps.items()}
    return Schedule(steps, period=rate.period)


def arrivals_of(twin: Twin) -> SpacedArrivals | Array:
    """A twin's arrivals from the start of a run: at a rate, or at given times."""
    rate, initial = arrival_rate(twin.arrivals), initial_snapshot(twin)
    if rate is None:
        times = np.sort(twin.arrivals) - initial.now
        return np.asarray(times[times >= 0], float)
    factor = twin.demand * initial.recent.demand
    passed = factor * (
        rate.total(initial.now) - rate.total(initial.now - initial.quiet)
    )
    rate = _times(from_hour(rate, initial.now), factor)
    return SpacedArrivals(
        rate, twin.spacing, batch_sizes(twin.batch), passed if twin.state else None
    )


def cases_followed(twin: Twin) -> float:
    """How many cases the outputs of one run rest on, on average."""
    arrivals = arrivals_of(twin)
    if twin.state is None:
        return twin.cases if isinstance(arrivals, SpacedArrivals) else len(arrivals)
    if isinstance(arrivals, SpacedArrivals):
        coming = arrivals.rate.total(twin.horizon)
    else:
        coming = (arrivals <= twin.horizon).sum()
    return len(initial_snapshot(twin).cases) + float(coming)
