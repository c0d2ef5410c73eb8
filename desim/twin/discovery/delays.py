"""Split the time in a log into work, waiting for staff, and other delays."""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from desim.core.types import Array
from desim.inputs.distributions import Constant, Distribution, Empirical
from desim.inputs.families import FAMILIES
from desim.inputs.family_fit import ks_distance
from desim.inputs.rounding import rounding_step, unrounded
from desim.twin.hours import WEEK, opening_hours, servers_on_duty
from desim.twin.log.timeline import Codes, Mask, Timeline, groups, thinned
from desim.twin.parts import Activity, Pool

_MARGIN = 0.5  # hours at each end of a shift, which is known only roughly
_POINTS = 100
_MOST = 20_000


class EventHours(NamedTuple):
    """For each event, its work, and the bounds of its delay; NaN for a case's first."""

    work: Array
    least: Array
    most: Array


def event_hours(
    activities: Mapping[str, Activity],
    pools: Mapping[str, Pool],
    line: Timeline,
    ready: Array,
) -> EventHours:
    """Split the times of a log. A delay is a wait that no lack of staff explains."""
    team = pool_of_events(activities, pools, line)
    idleness = Idleness(line.staffed, pools, team)
    ready = np.where(np.isfinite(ready), ready, np.nan)
    most = (line.start - ready).clip(0)
    least = most.copy()
    for code, rows in groups(line.activity):
        if activity := activities.get(line.activities[code]):
            idle = idleness.latest_for(activity, line.start[rows])
            least[rows] = (idle - ready[rows]).clip(0, most[rows])
    return EventHours(
        work_done(line, list(pools.values()), team[: len(most)]), least, most
    )


def pool_of_events(
    activities: Mapping[str, Activity], pools: Mapping[str, Pool], line: Timeline
) -> Codes:
    """The position of the pool that did each event of ``line.staffed``; -1 for none."""
    names, line = list(pools), line.staffed
    home = {m: at for at, name in enumerate(names) for m in pools[name].members}
    by_name = np.array([*(home.get(name, -1) for name in line.resources), -1])
    known = [activities.get(name) for name in line.activities]
    usual = np.array([names.index(a.pools[0]) if a and a.pools else -1 for a in known])
    team = by_name[line.resource]
    return np.where(team >= 0, team, usual[line.activity])


def work_done(line: Timeline, pools: Sequence[Pool], team: Codes) -> Array:
    """The hours of work in each event, up to now: its length less any pause."""
    end = np.minimum(line.end, np.maximum(line.now, line.start))
    work = np.where(np.isinf(line.end), end, line.end) - line.start
    for code, rows in groups(team):
        if code >= 0 and not pools[code].overtime:
            clock = opening_hours(pools[code].hours)
            net = clock.total(end[rows]) - clock.total(line.start[rows])
            work[rows] = np.where(clock.at(line.start[rows]) > 0, net, work[rows])
    return np.maximum(work, 0)


def completed_work(work: Array, is_running: Mask) -> Array:
    """Lengths in which each running event takes that of one which lasted longer.

    The finished alone would lack the longest. This is Kaplan and Meier's estimate.
    """
    lengths, rng = np.sort(work[~is_running]).tolist(), np.random.default_rng(0)
    for passed in np.sort(work[is_running])[::-1].tolist():
        at = bisect.bisect_left(lengths, passed)
        longer = (
            lengths[rng.integers(at, len(lengths))] if at < len(lengths) else passed
        )
        bisect.insort(lengths, longer)
    return np.array(lengths)


class Idleness:
    """The spells in which each pool had someone on duty with nothing to do."""

    def __init__(self, line: Timeline, pools: Mapping[str, Pool], team: Codes) -> None:
        rows_of = dict(groups(team))
        self._spells = {
            name: _idle_spells(line, pool, rows_of.get(code, np.empty(0, np.intp)))
            for code, (name, pool) in enumerate(pools.items())
        }

    def latest_for(self, activity: Activity, times: Array) -> Array:
        """The last moment, up to each time, by which all its staff had been idle."""
        needs = [activity.pools, *([pool] for pool in activity.helpers)]
        return np.asarray(
            np.min([self._latest(pools, times) for pools in needs], axis=0)
        )

    def _latest(self, pools: Sequence[str], times: Array) -> Array:
        latest = np.full(len(times), -np.inf) if pools else times
        for name in pools:
            begins, ends = self._spells[name]
            last = np.append(-np.inf, ends)[np.searchsorted(begins, times)]
            latest = np.maximum(latest, np.minimum(last, times))
        return latest


def _idle_spells(line: Timeline, pool: Pool, rows: Codes) -> tuple[Array, Array]:
    step = min(line.resolution, 1)
    # With no names, the gaps that rounding opens between jobs join into longer spells.
    slack = 0 if pool.members else step * (line.end[rows] > line.start[rows])
    start = np.sort(line.start[rows] - slack)
    end = np.sort(line.end[rows] + slack + 2 * pool.changeover)
    week, margin = servers_on_duty(pool.hours, pool.size), _MARGIN
    weeks = np.unique(np.append(line.start, line.now) // WEEK) * WEEK
    shifts = np.add.outer(weeks, [*week.times, WEEK]).ravel()
    times = [start, end[np.isfinite(end)], shifts - margin, shifts + margin]
    edges = np.unique(np.concatenate(times))
    middle = (edges[:-1] + edges[1:]) / 2
    on_duty = np.min([week.at(middle + each) for each in (-margin, 0, margin)], axis=0)
    busy = np.searchsorted(start, middle) - np.searchsorted(end, middle)
    idle = np.diff(busy < on_duty, prepend=0, append=0)
    begins, ends = edges[idle > 0], edges[idle < 0]
    long = ends - begins > max(step * 1.01, 1e-3)
    return begins[long], ends[long]


def delay_between(least: Array, most: Array) -> Distribution | None:
    """The distribution of delays that are known only to lie between two bounds.

    A case that began while staff were idle shows its delay exactly. One that began
    when a server came free was ready at some time since they last were. This is
    Turnbull's (1976) estimate for such data.
    """
    least, most = thinned(least, _MOST), thinned(most, _MOST)
    if not len(least) or least.sum() <= 0.01 * most.sum() or least.mean() < 1e-6:
        return None
    points = np.unique(least)
    low, high = np.searchsorted(points, least), np.searchsorted(points, most + 1e-7)
    mass = np.full(len(points), 1 / len(points))
    for _ in range(150):
        sums = np.append(0, mass.cumsum())
        weight = 1 / (sums[high] - sums[low]) / len(low)
        size = len(points) + 1
        steps = np.bincount(low, weight, size) - np.bincount(high, weight, size)
        mass = mass * steps.cumsum()[:-1].clip(0)
    # Within a stretch that no case can show, such as a night, take the middle.
    bounds = np.sort(most)
    above = bounds[np.searchsorted(bounds, points - 1e-7)]
    above = np.minimum(above, np.append(points[1:], np.inf))
    points = np.where(points > 0, (points + above) / 2, 0)
    sample = _quantile_means(points, mass, min(len(least), 2000))
    return fitted_distribution(sample, evidence=int((most - least < 1e-7).sum()))


def fitted_distribution(values: Array, evidence: int | None = None) -> Distribution:
    """A named distribution if one fits and keeps the mean; else the values' own."""
    mean = float(values.mean())
    if values.std() <= 1e-4 * mean + 1e-7:
        return Constant(_short(mean))
    x = np.sort(values)
    x = thinned(x, 2000)
    n = min(len(x), len(x) if evidence is None else evidence)
    x = unrounded(x, rounding_step(x), np.random.default_rng(0))
    best: tuple[float, Distribution] | None = None
    for family in FAMILIES.values() if n >= 20 else ():
        if family.native and family.suits(x):
            arguments = family.estimate(x)
            fitted = family.distribution(arguments)
            score = ks_distance(family, arguments, x) * np.sqrt(n) + 0.1 * family.size
            slack = max(0.005 * mean, x.std() / np.sqrt(n) / 2)
            if abs(fitted.mean - mean) < slack and score < (best[0] if best else 1.25):
                best = score, type(fitted)(**_shortened(vars(fitted)))
    if best:
        return best[1]
    levels, counts = np.unique(np.round(values, 6), return_counts=True)
    if len(levels) <= _POINTS:
        return Empirical(levels, weights=counts if np.ptp(counts) else None)
    return Empirical(
        [_short(v) for v in _quantile_means(levels, counts.astype(float), _POINTS)]
    )


def few_values(values: Array, most: int) -> tuple[float, ...]:
    """At most so many equally likely values, with the mean of the given ones."""
    values = np.sort(values)
    if len(values) > most:
        values = _quantile_means(values, np.ones(len(values)), most)
    return tuple(map(_short, values[:1] if values[0] == values[-1] else values))


def _quantile_means(points: Array, mass: Array, size: int) -> Array:
    """The means of equally likely slices of a distribution, which keep its mean."""
    shares, sums = np.append(0, mass.cumsum()), np.append(0, (mass * points).cumsum())
    areas = np.interp(np.linspace(0, shares[-1], size + 1), shares, sums)
    return (np.diff(areas) * size / shares[-1]).clip(0)


def _short(value: float) -> float:
    return float(f"{round(value, 8):.5g}")


def _shortened(fields: Mapping[str, float]) -> dict[str, float]:
    return {name: _short(value) for name, value in fields.items()}
