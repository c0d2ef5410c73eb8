"""The rules by which a stand-in makes the values that a part writes and returns."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from desim.substitution.effects.paths import TRAIT, as_path, target_of
from desim.substitution.recording.attributes import trait
from desim.substitution.recording.itinerary import (
    QUIT,
    SEIZE,
    Passage,
    Shape,
    Write,
    is_number,
)

# ("stamp", b) and ("span", a, b) count steps back from the write, or if negative on from
# the entry; None is the entry.
# ("waited",) is all time in queues. ("since", trait) and ("copy", trait) read a trait.
# ("count", station, how, own, back, servers) is one of COUNTS, now or on entry. A tuple
# of stations gives their sum.
Measure = tuple[Any, ...]
BY_TRAIT = (("since",), ("copy",))  # how the measures that read a trait begin

# What code can read off a station at which there are n entities and c servers.
COUNTS: dict[str, Callable[[int, float], float]] = {
    "waiting": lambda n, c: max(n - c, 0),
    "busy": min,
    "present": lambda n, c: n,
    "free": lambda n, c: max(c - n, 0),
    "others busy": lambda n, c: min(n, c) - 1,
    "share busy": lambda n, c: min(n, c) / c if c else 0.0,
}
READINGS = "<readings>"  # the argument that gives n and c, for stations and a `back`

FEW_VALUES = 8  # a number that takes no more values than this is a category
SKIP = "<skip>"  # in a look-up: nothing is set


@dataclasses.dataclass(frozen=True)
class EffectRule:
    """How a value is made, and where it goes.

    Attributes:
        owner, key: Where it goes; see ``desim.substitution.effects.paths``.
        how: ``"measure"``; ``"look up"``, which takes the value that ``table`` has at the
            nearest measure; or ``"number"`` or ``"label"``, which take a recorded entity's.
        adds, keeps: It is added to what is there, or the ``"max"`` or ``"min"`` is kept.
        line: The slope, offset and digits that turn the measure into the value.
        gate: A measure and a table that say whether anything is written.
        rough: The value depends on congestion or on the time, and yet it is only drawn.
        bounds: The least and the greatest value, at which a total stops.
    """

    owner: Any
    key: Any
    how: str
    measure: Measure = ()
    adds: bool = False
    whole: bool = False
    table: tuple[tuple[float, ...], tuple[Any, ...]] = ((), ())
    keeps: str = ""
    line: tuple[Any, ...] = ()
    gate: tuple[Any, ...] = ()
    rough: bool = False
    bounds: tuple[float, ...] = ()


class Effect(NamedTuple):
    """A rule that applies after some steps, with a recorded entity's value if it needs one."""

    position: int
    rule: EffectRule
    value: Any = None


class Point(NamedTuple):
    """A point of a passage at which something may be written, and the write if it was.

    ``is_assumed`` is true if a write surely was, and left no trace.
    """

    number: int
    passage: Passage
    position: int
    write: Write | None
    is_assumed: bool = False


def measured(
    measure: Measure, times: Any, position: int, waits: Iterable[int], traits: Any
) -> Any:
    """A measure's value for an entity, whose steps ``waits`` were in queues."""
    how = measure[0]
    if how == "span":
        end, start = _step(measure[2], position), _step(measure[1], position)
        return float(times[end] - times[start])
    if how == "stamp":
        return float(times[_step(measure[1], position)])
    if how == "waited":
        return float(sum(times[i + 1] - times[i] for i in waits if i < position))
    if how == "count":
        _, _, what, own, back, servers = measure
        present, actual = traits[READINGS](stations_counted(measure), back)
        return COUNTS[what](present + own, actual or servers)
    value = trait(traits, measure[1])
    if how == "copy":
        return value
    return float(times[position] - value) if is_number(value) else math.nan


def stations_counted(measure: Measure) -> tuple[str, ...]:
    """The stations at which a measure counts, if any."""
    if measure[:1] != ("count",):
        return ()
    return measure[1] if type(measure[1]) is tuple else (measure[1],)


def traits_read(rules: Iterable[EffectRule]) -> list[str]:
    """The traits from which some rules work out a value, a condition or a key."""
    names = []
    for rule in rules:
        measures = rule.measure, *rule.gate[:1]
        names += [each[1] for each in measures if each[:1] in BY_TRAIT]
        steps = (*as_path(rule.owner), target_of(rule.key))
        names += [s[1] for s in steps if type(s) is tuple and s[0] == TRAIT]
    return [*dict.fromkeys(names)]


def _step(back: int | None, position: int) -> int:
    return 0 if back is None else -back if back < 0 else position - back


def label(value: Any) -> Any:
    """A category as JSON can hold it. A member of an enum becomes three names."""
    if isinstance(value, enum.Enum):
        return type(value).__module__, type(value).__qualname__, value.name
    return value.item() if isinstance(value, np.generic) else value


def frozen(value: Any) -> Any:
    """Stored data with tuples again, where JSON has lists."""
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def effects_to_list(groups: Iterable[Iterable[Effect]]) -> list[Any]:
    """Some entities' effects as JSON data."""
    return [
        [(at, dataclasses.astuple(rule), value) for at, rule, value in effects]
        for effects in groups
    ]


def effects_from_list(data: list[Any]) -> list[list[Effect]]:
    """The effects that ``effects_to_list`` described."""
    return [
        [Effect(at, EffectRule(*rule), value) for at, rule, value in effects]
        for effects in frozen(data)
    ]


def context(shape: Shape, position: int) -> Shape:
    """The steps just before a position, which say where in the code it is."""
    return shape[max(position - 2, 0) : position]


def reading(measure: Measure, point: Point) -> Any:
    """A measure's value at a point of a recorded passage."""
    passage, position = point.passage, point.position
    if measure[0] in ("span", "stamp") and any(
        abs(n or 0) > position for n in measure[1:]
    ):
        return math.nan
    if measure[0] == "count":
        at = 0 if measure[4] is None else position
        found = (passage.readings or {}).get(at, {})
        counts = [found[name] for name in stations_counted(measure) if name in found]
        seen = tuple(map(sum, zip(*counts, strict=True)))
        return (
            measured(measure, (), 0, (), {READINGS: lambda *_: seen})
            if seen
            else math.nan
        )
    waits = (i for i, step in enumerate(passage.shape) if step[0] in (SEIZE, QUIT))
    return measured(measure, passage.times, position, waits, passage.traits)
