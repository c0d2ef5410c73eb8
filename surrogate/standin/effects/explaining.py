"""Working out how a part arrives at the values that it writes and returns.

A recorded wait cannot be copied to another entity, who meets another queue. So each
write is first explained, if it can be, as a reading of the entity's own clock.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.substitution.effects.overwrites import SEEN
from desim.substitution.effects.paths import SIGNAL, kind_of, target_of
from desim.substitution.effects.snapshots import OTHER
from desim.substitution.recording.attributes import OPAQUE
from desim.substitution.recording.itinerary import (
    DELAY,
    Passage,
    Shape,
    Slot,
    Write,
    is_number,
)
from surrogate.standin.effects.rule_finding import effects_at, find_rule
from surrogate.standin.effects.rules import Effect, EffectRule, Measure, Point, context

MOST_SLOTS = (
    300  # of one object; one with more is written in a way that is not understood
)
MOST_ROUTES = 100
SURE = 20  # entities that all wrote


def explain(
    passages: Sequence[Passage], designs: Sequence[int]
) -> tuple[list[list[Effect]], set[tuple[Any, Any]]]:
    """Each passage's effects, and the (owner, key) pairs that are reproduced."""
    left_out, found = _not_understood(passages), []
    for slot, by_context in _grouped(passages, left_out).items():
        known: list[tuple[Measure, bool]] = []
        with np.errstate(invalid="ignore"):  # infinity often stands for "not yet"
            for group in sorted(by_context.values(), key=len, reverse=True):
                rule = find_rule(slot, group, known, designs)
                if rule is None:
                    left_out.add(_target(slot))
                    continue
                pairs = [] if rule.measure else _by_route(slot, group, known, designs)
                found += [(_target(slot), *pair) for pair in pairs or [(rule, group)]]
    effects: list[list[Effect]] = [[] for _ in passages]
    for target, rule, group in found:
        for number, effect in effects_at(rule, group) if target not in left_out else ():
            effects[number].append(effect)
    for own in effects:
        own.sort(
            key=lambda effect: (effect.position, kind_of(effect.rule.key) == SIGNAL)
        )
    return effects, {target for target, *_ in found} - left_out


def _by_route(
    slot: Slot, group: list[Point], known: list[Any], designs: Sequence[int]
) -> list[tuple[EffectRule, list[Point]]]:
    """A rule for each way that led to a point, if the clock then explains some values.

    A row that is written at the end may hold the times of steps that only some take.
    """
    routes = collections.defaultdict(list)
    for point in group:
        routes[point.passage.shape[: point.position]].append(point)
    if not 1 < len(routes) <= MOST_ROUTES:
        return []
    pairs = []
    for own in sorted(routes.values(), key=len, reverse=True):
        if values := [point.write.value for point in own if point.write]:
            if (rule := find_rule(slot, own, known, designs)) is None:
                return []
            is_drawn = not rule.measure and any(is_number(v) and v == v for v in values)
            pairs.append((dataclasses.replace(rule, rough=rule.rough or is_drawn), own))
    return pairs if any(rule.how == "measure" for rule, _ in pairs) else []


def _target(slot: Sequence[Any]) -> tuple[Any, Any]:
    """All the fields of all the rows in a list stand or fall together."""
    return slot[0], target_of(slot[1])


def _not_understood(passages: Sequence[Passage]) -> set[tuple[Any, Any]]:
    """What is written in a way that cannot be done again, such as a list that is popped."""
    slots = {(w.slot[:2], w.value is OPAQUE) for p in passages for w in p.writes}
    counts = collections.Counter(slot[0] for slot, _ in slots)
    opaque = {_target(slot) for slot, is_opaque in slots if is_opaque}
    wholly = {owner for owner, key in opaque if key == OTHER}
    return opaque | {
        _target(slot)
        for slot, _ in slots
        if slot[0] in wholly or counts[slot[0]] > MOST_SLOTS
    }


def uninterrupted(passage: Passage) -> Passage:
    """The passage without what it did on being interrupted."""
    if passage.outcome not in ("interrupted", "recalled"):
        return passage
    writes = tuple(write for write in passage.writes if write.position >= 0)
    return dataclasses.replace(passage, writes=writes)


def explain_interrupts(
    passages: Sequence[Passage],
) -> tuple[list[list[Effect]], set[Any]]:
    """What interrupted entities set and returned, as if their stay were one step."""
    struck = [
        Passage(
            ((DELAY, ""),),
            np.zeros(1),
            np.array([each.entered, each.left]),
            each.left,
            traits=each.traits,
            writes=tuple(
                Write(1, w.slot, w.value, w.before)
                for w in each.writes
                if w.position < 0
            ),
        )
        for each in passages
        if each.outcome in ("interrupted", "recalled")
    ]
    effects, reproduced = explain(struck, [0] * len(struck))
    return effects[:: len(effects) // 500 + 1], reproduced


def _with_first_writes(slot: Slot, group: list[Point]) -> list[Point]:
    """If all later entities wrote, so did each run's first, who may have left no trace."""
    is_overwrite = slot[2] and type(target_of(slot[1])) is str and not kind_of(slot[1])
    if not is_overwrite or all(point.write for point in group):
        return group
    times = np.array([point.passage.times[point.position] for point in group])
    wrote = np.array([point.write is not None for point in group])
    runs = np.flatnonzero(np.diff([point.passage.entered for point in group]) < 0) + 1
    later: list[bool] = []
    for time, own in zip(np.split(times, runs), np.split(wrote, runs), strict=True):
        if own.sum() >= SEEN:
            later += own[time > np.sort(time[own])[SEEN - 1]].tolist()
    if len(later) < SURE or not all(later):
        return group
    return [point._replace(is_assumed=not point.write) for point in group]


def _grouped(
    passages: Sequence[Passage], left_out: set[Any]
) -> dict[Slot, dict[Any, list[Point]]]:
    """By slot and by the steps just before: every passage that came to that point."""
    shared = {w.slot[:2] for p in passages for w in p.writes if w.slot[2]}
    slots: dict[Any, dict[Slot, None]] = collections.defaultdict(dict)
    for passage in passages:
        for write in passage.writes:
            slot = (*write.slot[:2], write.slot[:2] in shared)
            if _target(slot) not in left_out:
                slots[context(passage.shape, write.position)][slot] = None
    groups: Any = collections.defaultdict(lambda: collections.defaultdict(list))
    points: dict[Shape, list[tuple[int, Any]]] = {}
    for index, passage in enumerate(passages if slots else ()):
        shape = passage.shape
        if shape not in points:
            every = ((p, context(shape, p)) for p in range(len(shape) + 1))
            points[shape] = [(p, before) for p, before in every if before in slots]
        writes = {(w.position, w.slot[:2]): w for w in passage.writes}
        for position, before in points[shape]:
            at_end = position == len(shape)
            for slot in slots[before]:
                made = writes.get((position, slot[:2]))
                if made or passage.whole or not at_end:
                    point = Point(index, passage, position, made)
                    groups[slot][before, at_end and passage.whole].append(point)
    return {
        slot: {
            c: _with_first_writes(slot, g)
            for c, g in found.items()
            if any(point.write for point in g)
        }
        for slot, found in groups.items()
    }
