"""Finding the reading of an entity's clock, traits or queues that gives a value."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import SEIZE, category, is_number
from surrogate.standin.effects.look_ups import clock_measures
from surrogate.standin.effects.rules import (
    COUNTS,
    FEW_VALUES,
    SKIP,
    Measure,
    Point,
    label,
    reading,
)

TESTED = 120  # writes that a measure is tested on
TIES = 0.1  # the share of counts that may differ, for what happens at one instant
DIGITS = 12  # at which a value counts as not rounded

Line = tuple[
    float, float, int
]  # a slope, an offset, and the digits that it is rounded to


def written(point: Point, adds: bool) -> Any:
    """The value that was written at a point, or what was added; else ``SKIP``."""
    write = point.write
    if write is None:
        return SKIP
    return write.value - (write.before or 0) if adds else write.value


def exact_measures(
    points: Sequence[Point], can_add: bool, known: Sequence[tuple[Measure, bool]]
) -> Iterator[tuple[Measure, bool]]:
    """The measures that give the writes at some points, and whether each is added."""
    for adds in [False, True][: 1 + can_add]:
        telling = [point for point in points if written(point, adds) != 0]
        sample = telling[:: len(telling) // TESTED + 1]
        sample += points[:: len(points) // TESTED + 1]
        options = [measure for measure, added in known if added == adds]
        first = sample[0]
        if len({label(written(point, adds)) for point in sample}) > 1:
            if _varies(sample, adds):
                options += [*_candidates(first, adds), *_totals(sample)]
        elif known and len(points) == len(telling) == 1:  # a route that is seldom taken
            options += _candidates(first, adds)
        elif not telling and is_number(written(first, adds)):  # where none had to wait
            options += [
                *_counts(first),
                *[("span", _queued(first), 0)] * bool(_queued(first)),
            ]
        for measure in options:
            misses = (point for point in sample if not _fits(measure, adds, point))
            allowed = int(TIES * len(telling[:TESTED])) if measure[0] == "count" else 0
            if next(itertools.islice(misses, allowed, None), None) is None:
                yield measure, adds


def linear_measure(points: Sequence[Point], adds: bool) -> tuple[Measure, Line] | None:
    """A measure that gives the writes once it is scaled, shifted or rounded."""
    points = points[:: len(points) // (4 * TESTED) + 1]
    values = np.array([written(point, adds) for point in points], float)
    if not np.isfinite(values).all() or len(np.unique(values.round(9))) <= FEW_VALUES:
        return None
    near = 1e-9 * np.abs(values).max()
    digits = next(
        (n for n in range(7) if np.abs(values.round(n) - values).max() <= near), DIGITS
    )
    traits = [("copy", name) for name in points[0].passage.traits]
    for measure in [*clock_measures(points), *traits]:
        found = [reading(measure, point) for point in points]
        if not (
            all(map(is_number, found)) and np.isfinite(found).all() and np.ptp(found)
        ):
            continue
        readings, fitted = np.array(found, float), np.polyfit(found, values, 1)
        plain = [float(f"{fitted[0]:.2g}"), 1 / (float(f"{1 / (fitted[0] or 1):.2g}"))]
        for slope, offset in [*((each, 0.0) for each in plain), fitted.tolist()]:
            error = np.abs(slope * readings + offset - values).max()
            if error <= max(0.6 * 10.0**-digits, near) < values.std() / 2:
                return measure, (slope, offset, digits)
    return None


def _fits(measure: Measure, adds: bool, point: Point) -> bool:
    found, value = reading(measure, point), written(point, adds)
    if not (is_number(found) and is_number(value)):
        return bool(found == category(value))
    size = abs(point.passage.times[point.position]) + abs(point.write.value)  # type: ignore[union-attr]
    return bool(abs(found - value) <= 1e-11 * size)


def _queued(point: Point) -> int:
    """How many steps in a row, just before a write, were waits."""
    before = reversed(point.passage.shape[: point.position])
    return len(list(itertools.takewhile(lambda step: step[0] == SEIZE, before)))


def _candidates(point: Point, adds: bool) -> Iterator[Measure]:
    """The measures that could give one write, the likeliest first."""
    position, value = point.position, written(point, adds)
    if is_number(value):
        for back in range(_queued(point), 0, -1):
            yield "span", back, 0
        yield from [("stamp", 0), ("stamp", None), ("span", None, 0)]
        times = point.passage.times[: position + 1][::-1][:200]
        near = 1e-9 * (abs(times[0]) + abs(value))
        ends, starts = np.nonzero(np.abs(times[:, None] - times - value) <= near)
        pairs = sorted(zip((starts - ends).tolist(), ends.tolist(), strict=True))
        for length, end in [pair for pair in pairs if pair[0] > 0][:40]:
            yield "span", end + length, end
            if end + length == position:
                yield "span", None, end
            yield "span", end + length - position or None, end - position
        for back in np.flatnonzero(np.abs(times - value) <= near)[:5].tolist():
            yield from [("stamp", back), ("stamp", back - position or None)]
        yield ("waited",)
        yield from _counts(point)
    for name in point.passage.traits:
        yield from [("since", name), ("copy", name)]


def _counts(point: Point) -> Iterator[Measure]:
    """What may have been read off each station that was looked at, now or on entry."""
    readings = point.passage.readings or {}
    for back, position in [(0, point.position), (None, 0)]:
        for station, (_, servers) in readings.get(position, {}).items():
            for how, own in itertools.product(COUNTS, (0, 1)):
                yield "count", station, how, own, back, servers


def _totals(sample: Sequence[Point]) -> Iterator[Measure]:
    """How many are at all the stations that were looked at, if there are several."""
    for back in (0, None):
        seen = ((p.passage.readings or {}, p.position * (back == 0)) for p in sample)
        stations = sorted({name for found, at in seen for name in found.get(at, ())})
        for own in (0, 1) if len(stations) > 1 else ():
            yield "count", tuple(stations), "present", own, back, 0


def _varies(sample: Sequence[Point], adds: bool) -> bool:
    """Whether the values differ by more than rounding."""
    values = [written(point, adds) for point in sample]
    return not all(map(is_number, values)) or np.ptp(values) > 1e-9 * abs(values[0])
