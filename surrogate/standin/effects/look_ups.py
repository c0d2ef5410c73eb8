"""Values that are a function of an entity's times, such as ``late = env.now > job.due``."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import QUIT, SEIZE, is_number
from surrogate.standin.effects.rules import Measure, Point, label, reading

TESTED, TABLE = 3000, 400  # writes that are looked at; rows that are kept
MAX_TRAITS = 12
FEW_ROWS = 20  # of a table of thresholds, and not of a curve
GATE = 6  # rows of a table that changes its value at most twice

Table = tuple[tuple[float, ...], tuple[Any, ...]]  # readings in order, and their values


def find_look_up(group: list[Point], values: list[Any]) -> tuple[Measure, Table] | None:
    """A measure of time that all but settles the value, and a table of the two."""
    rows = np.random.default_rng(0).permutation(len(group))[:TESTED]
    labels = [label(values[row]) for row in rows]
    codes = {value: code for code, value in enumerate(dict.fromkeys(labels))}
    if len(codes) < 2 or len(rows) < 30:
        return None
    ranked = all(map(is_number, labels))
    coded = np.array(labels if ranked else [codes[v] for v in labels], float)
    coded = np.unique(coded, return_inverse=True)[1]

    def roughness(order: Any) -> float:
        jumps = np.abs(np.diff(coded[order]))
        return float(np.mean(jumps if ranked else jumps > 0))

    points = [group[row] for row in rows]
    options = clock_measures(points)
    readings = np.array([[reading(m, p) for p in points] for m in options], float)
    unhindered = readings[options.index(("span", None, 0))]
    unhindered = unhindered - readings[options.index(("waited",))]
    orders = np.argsort(np.round([*readings, unhindered], 9), axis=1, kind="stable")
    *scores, rival = map(roughness, orders)
    best = int(np.argmin(scores))
    if scores[best] >= min(0.1 * roughness(np.arange(len(rows))), rival):
        return None
    order = orders[best][~np.isnan(readings[best][orders[best]])]
    changes = np.flatnonzero(np.diff(coded[order]))
    kept = np.unique([0, *changes, *(changes + 1), len(order) - 1])
    kept = order[kept[np.linspace(0, len(kept) - 1, min(TABLE, len(kept))).astype(int)]]
    edges = readings[best][kept].tolist()
    for row in np.flatnonzero(np.diff(coded[kept])) if len(kept) <= FEW_ROWS else ():
        edges[row : row + 2] = _around_roundest(*edges[row : row + 2])
    return options[best], (tuple(edges), tuple(labels[row] for row in kept))


def _around_roundest(low: float, high: float) -> tuple[float, float]:
    """Two readings between two others, whose middle is the likeliest threshold."""
    for digits in range(-9, 10) if low > 1e-9 else ():
        if low < (middle := round((low + high) / 2, digits)) < high:
            reach = min(middle - low, high - middle)
            return middle - reach, middle + reach
    return low, high


def find_gate(group: list[Point]) -> tuple[Measure, Table] | None:
    """A threshold or a window on a measure of time, that settles whether to write."""
    found = find_look_up(group, [point.write is not None for point in group])
    return found if found and len(found[1][0]) <= GATE else None


def clock_measures(points: Sequence[Point]) -> list[Measure]:
    """The waits, ages and times that a value at some points may depend on."""
    ages = [("span", None, 0), ("waited",), *_deadlines(points)]
    return [*_waits(points[0]), *ages, ("stamp", 0), ("stamp", None)]


def _waits(point: Point) -> list[Measure]:
    """The last few waits before a point."""
    shape, position = point.passage.shape, point.position
    waits = [i for i in range(position) if shape[i][0] in (SEIZE, QUIT)]
    return [("span", position - i, position - i - 1) for i in waits[-3:]]


def _deadlines(points: Sequence[Point]) -> list[Measure]:
    """The time since each trait that is itself a time, such as a birth or a due date."""
    entered = np.array([point.passage.entered for point in points])
    found: list[Measure] = []
    for name in points[0].passage.traits:
        values = [point.passage.traits.get(name) for point in points]
        if all(map(is_number, values)) and np.isfinite(values).all():  # type: ignore[arg-type]
            offsets = entered - np.array(values, float)
            if 0 < offsets.var() < 0.8 * entered.var():
                found.append(("since", name))
    return found[:MAX_TRAITS]


def looked_up(table: Table, reading: float) -> Any:
    """The value at the nearest reading, or on the line through the nearest two."""
    readings, values = table
    above = min(bisect.bisect_left(readings, reading - 1e-9), len(readings) - 1)
    below = max(above - 1, 0)
    low, high = readings[below], readings[above]
    if len(readings) == TABLE and high > low and _is_line(table, below):
        share = (reading - low) / (high - low)
        return values[below] + share * (values[above] - values[below])
    if low < 1e-9 < reading:  # to wait at all is not like not waiting
        return values[above]
    return values[below if reading - low < high - reading else above]


def _is_line(table: Table, row: int) -> bool:
    """Whether this row, the next and the one before them lie on a straight line."""
    x, y = (column[row - 1 : row + 2] for column in table)
    if len(x) < 3 or x[0] == x[1] or not all(map(is_number, y)):
        return False
    slope = (y[2] - y[1]) / (x[2] - x[1])
    return bool(abs((y[1] - y[0]) / (x[1] - x[0]) - slope) <= 1e-6 * abs(slope))
