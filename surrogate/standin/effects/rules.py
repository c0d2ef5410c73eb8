"""The rules by which a stand-in makes the values that a part sets and returns."""

from __future__ import annotations

import dataclasses
import enum
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from desim.substitution.recording.attributes import trait
from desim.substitution.recording.itinerary import (
    QUIT,
    SEIZE,
    Passage,
    Shape,
    Write,
    is_number,
)

# ("stamp", b) and ("span", a, b) count steps back from the write; None is the entry.
# ("waited",) is all time in queues. ("since", trait) and ("copy", trait) read a trait.
Measure = tuple[Any, ...]
BY_TRAIT = (("since",), ("copy",))  # how the measures that read a trait begin

FEW_VALUES = 8  # a number that takes no more values than this is a category
SKIP = "<skip>"  # in a look-up: nothing is set


@dataclasses.dataclass(frozen=True)
class EffectRule:
    """How a value is made, and where it goes.

    ``how`` is ``"measure"``; ``"look up"``, which takes the value recorded at the
    nearest measure; or ``"number"`` or ``"label"``, which take a recorded entity's.
    """

    owner: str
    key: Any
    how: str
    measure: Measure = ()
    adds: bool = False
    whole: bool = False
    table: tuple[tuple[float, ...], tuple[Any, ...]] = ((), ())


class Effect(NamedTuple):
    """A rule that applies after some steps, with a recorded entity's value if it needs one."""

    position: int
    rule: EffectRule
    value: Any = None


class Point(NamedTuple):
    """A point of a passage at which an attribute may be set, and the write if it was."""

    number: int
    passage: Passage
    position: int
    write: Write | None


def measured(
    measure: Measure, times: Any, position: int, waits: Iterable[int], traits: Any
) -> Any:
    """A measure's value for an entity, whose steps ``waits`` were in queues."""
    how = measure[0]
    if how == "span":
        start = 0 if measure[1] is None else position - measure[1]
        return float(times[position - measure[2]] - times[start])
    if how == "stamp":
        return float(times[0 if measure[1] is None else position - measure[1]])
    if how == "waited":
        return float(sum(times[i + 1] - times[i] for i in waits if i < position))
    value = trait(traits, measure[1])
    if how == "copy":
        return value
    return float(times[position] - value) if is_number(value) else math.nan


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
    if measure[0] in ("span", "stamp") and (measure[1] or 0) > position:
        return math.nan
    waits = (i for i, step in enumerate(passage.shape) if step[0] in (SEIZE, QUIT))
    return measured(measure, passage.times, position, waits, passage.traits)
