"""Find how a log's cases arrive, where its arrivals are not all that came."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats

from desim.core.streams import Streams
from desim.core.types import Array
from desim.inputs.distributions import Empirical, Exponential
from desim.twin.discovery.calendars import arrival_rates
from desim.twin.discovery.delays import fitted_distribution
from desim.twin.hours import WEEK, weekly_rate
from desim.twin.loads import staff_loads
from desim.twin.log.timeline import Timeline
from desim.twin.routes import Routes
from desim.twin.simulation.arrivals import batch_sizes
from desim.twin.simulation.running import TwinSimulation

if TYPE_CHECKING:
    from desim.twin.model import Twin

_SPANS = 16  # of a log, each with its own level of arrivals
_LIGHT = 0.2  # a load that leaves the gaps between arrivals as they are
_STRAYS = 0.02  # the share of cases that may end before the period of an export


class LoggedArrivals(NamedTuple):
    """The arrivals of a log that show the demand.

    Attributes:
        times: Those of the period that the log covers, less any long silence.
        factor: The cases that came in that time, over those.
        unlogged: The cases that came in that time, over all that the log has.
        is_by_end: Whether the log has the cases that ended in a period.
        warnings: Of what was left out, and why.
    """

    times: Array
    factor: float
    unlogged: float
    is_by_end: bool
    warnings: tuple[str, ...]

    @classmethod
    def of(cls, line: Timeline, lost: float) -> Self:
        """``lost`` is the number of cases with no usable row, over the others."""
        times, count, warnings = line.arrivals, len(line.cases), []
        if (since := _first_of_selected_ends(line)) is not None:
            times = times[times >= since]
            # As many come as leave, and those that came and are open may be missing.
            count = max(int((line.case_ends <= times[-1]).sum()), len(times))
            warnings.append(
                f"the log seems to hold the cases that ended from {day_of(line, since)} "
                "on, and lacks earlier ones; the arrival rate is that of this period"
            )
        while gap := _long_gap(times):
            times[times < gap[1]] += (gap[1] - gap[0]) // WEEK * WEEK
            warnings.append(
                f"no case begins between {day_of(line, gap[0])} and "
                f"{day_of(line, gap[1])}; those weeks are left out of the arrival rate. "
                "If a date is wrong, mend it"
            )
        came = count * (1 + lost)
        shares = came / len(times), came / len(line.cases)
        return cls(times, *shares, since is not None, tuple(warnings))

    def fitted(self, resolution: float) -> dict[str, Any]:
        """A twin's ``arrivals``, ``spacing`` and ``batch``."""
        found = {"arrivals": arrival_rates(self.times, resolution, self.factor)}
        rate, times = weekly_rate(found["arrivals"]), self.times
        batch: Any = 1
        moments, sizes = np.unique(times, return_counts=True)
        if 20 < len(moments) < 0.95 * len(times):
            sizes, often = np.unique(sizes, return_counts=True)
            times = moments
            batch = Empirical(sizes, weights=often) if len(sizes) > 1 else int(sizes[0])
        gaps = np.diff(rate.total(times))
        if len(gaps) < 20 or not gaps.any():
            return found
        spacing = fitted_distribution(gaps / gaps.mean())
        return {**found, "spacing": spacing, "batch": batch}

    def seasons(self, twin: Twin) -> tuple[float, ...]:
        """The level of arrivals in equal spans, if it varies more than a twin's would.

        Each is shrunk towards 1 by the share of their variance that is noise.
        """
        rate, batch = weekly_rate(twin.arrivals), batch_sizes(twin.batch)
        counts = np.histogram(rate.total(self.times), _SPANS)[0]
        spread = (twin.spacing.sd / twin.spacing.mean) ** 2 + (
            batch.sd / batch.mean
        ) ** 2
        noise = counts.mean() * batch.mean * max(spread, 0.1)
        excess = counts.var(ddof=1) / noise
        if stats.chi2.sf(excess * (_SPANS - 1), _SPANS - 1) > 1e-3:
            return ()
        levels = 1 + (counts / counts.mean() - 1) * np.sqrt(1 - 1 / excess)
        return tuple(levels.round(3).tolist())


def first_load(twin: Twin) -> float:
    """The load on the staff of a case's first activity, for whom no log shows the wait."""
    loads, routes = staff_loads(twin), Routes.of(twin)
    return sum(
        share * max((loads[name] for name in routes.activities_of(step)), default=0)
        for step, share in twin.first.items()
    )


def unsmoothed(twin: Twin) -> Twin:
    """The twin with Poisson arrivals, if their first starts are then more like the log's.

    A log has the first starts, which a queue spaces more evenly than the arrivals.
    """
    logged, rate = twin.spacing.sd / twin.spacing.mean, weekly_rate(twin.arrivals)
    if logged >= 1 or twin.batch != 1 or first_load(twin) < _LIGHT:
        return twin

    def distance(each: Twin) -> float:
        simulation = TwinSimulation(each, {})
        starts = (simulation.run(Streams(0, k)).began + each.start for k in range(4))
        gaps = np.concatenate(
            [np.diff(rate.total(np.sort(s[s < np.inf]))) for s in starts]
        )
        return float(abs(gaps.std() / gaps.mean() - logged))

    return min(twin, twin.replace(spacing=Exponential(mean=1)), key=distance)


def day_of(line: Timeline, hours: float) -> str:
    """The date of a moment of a log."""
    return f"{line.origin + pd.Timedelta(days=int(hours // 24)):%Y-%m-%d}"


def _first_of_selected_ends(line: Timeline) -> float | None:
    """The start of the period in which a log's cases end, if they were chosen by that.

    Before it, arrivals thin out, and far fewer end than later cycle times imply.
    """
    began, ended = line.start[line.is_first], line.case_ends
    if np.isfinite(ended).sum() < 1 / _STRAYS:
        return None
    since = float(np.quantile(ended[np.isfinite(ended)], _STRAYS))
    early, late = began[began < since], began[began >= since]
    if len(early) < 20 or len(np.unique(late)) < 20:
        return None
    cycles = np.sort((ended - began)[began >= since])
    expected = np.searchsorted(cycles, since - early).sum() / len(cycles)
    thins_out = len(early) / (since - early.min()) < len(late) / np.ptp(late) / 2
    is_selected = expected > 3 * (ended <= since).sum() + 10
    return since if thins_out and is_selected else None


def _long_gap(arrivals: Array) -> tuple[float, float] | None:
    """The arrivals on each side of a silence that takes a large part of the log."""
    arrivals = np.unique(arrivals)
    gaps = np.diff(arrivals)
    at = int(gaps.argmax())
    if len(gaps) < 50 or gaps[at] < max(2 * WEEK, gaps.sum() / 3):
        return None
    return arrivals[at], arrivals[at + 1]
