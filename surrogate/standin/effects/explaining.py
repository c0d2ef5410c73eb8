"""Working out how a part arrives at the values that it sets and returns.

A recorded wait cannot be copied to another entity, who meets another queue. So each
write is first explained, if it can be, as a reading of the entity's own clock.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.substitution.recording.itinerary import (
    DELAY,
    SEIZE,
    Passage,
    Shape,
    Slot,
    Write,
    category,
    is_number,
)
from surrogate.standin.effects.look_ups import find_look_up
from surrogate.standin.effects.rules import (
    FEW_VALUES,
    SKIP,
    Effect,
    EffectRule,
    Measure,
    Point,
    context,
    label,
    reading,
)

TESTED = 120  # writes that a measure is tested on


def explain(
    passages: Sequence[Passage], designs: Sequence[int]
) -> tuple[list[list[Effect]], set[tuple[str, Any]]]:
    """Each passage's effects, and the (owner, key) pairs that are reproduced."""
    groups = _grouped(passages)
    effects: list[list[Effect]] = [[] for _ in passages]
    reproduced = set()
    for slot, by_context in groups.items():
        known: list[tuple[Measure, bool]] = []
        ordered = sorted(by_context.values(), key=len, reverse=True)
        with np.errstate(invalid="ignore"):  # infinity often stands for "not yet"
            rules = [_rule(slot, group, known, designs) for group in ordered]
        if None in rules:
            continue
        reproduced.add(slot[:2])
        for rule, group in zip(rules, ordered, strict=True):
            assert rule is not None
            for point in group:
                if effect := _effect(rule, point):
                    effects[point.number].append(effect)
    return effects, reproduced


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


def _grouped(passages: Sequence[Passage]) -> dict[Slot, dict[Any, list[Point]]]:
    """By slot and by the steps just before: every passage that came to that point."""
    shared = {w.slot[:2] for p in passages for w in p.writes if w.slot[2]}
    slots: dict[Any, dict[Slot, None]] = collections.defaultdict(dict)
    for passage in passages:
        for write in passage.writes:
            slot = (*write.slot[:2], write.slot[:2] in shared)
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
        slot: {c: g for c, g in found.items() if any(point.write for point in g)}
        for slot, found in groups.items()
    }


def _value(point: Point, adds: bool) -> Any:
    write = point.write
    if write is None:
        return SKIP
    return write.value - write.before if adds else write.value


def _fits(measure: Measure, adds: bool, point: Point) -> bool:
    found, value = reading(measure, point), _value(point, adds)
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
    position, value = point.position, _value(point, adds)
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
        for back in np.flatnonzero(np.abs(times - value) <= near)[:5].tolist():
            yield "stamp", back
        yield ("waited",)
    for name in point.passage.traits:
        yield from [("since", name), ("copy", name)]


def _rule(
    slot: Slot, group: list[Point], known: list[Any], designs: Sequence[int]
) -> EffectRule | None:
    """The rule for one attribute at one point, or None if there is no safe one."""
    owner, key, shared = slot
    writes = [point.write for point in group if point.write]
    numeric = all(is_number(w.value) for w in writes)
    can_add = numeric and all(is_number(w.before) for w in writes)
    whole = all(isinstance(w.value, int | np.integer) for w in writes) and numeric
    nearly_always = len(writes) >= 0.95 * len(group)
    for measure, adds in _measures(group, can_add, known):
        if shared and not (adds or nearly_always):
            return None  # such as the longest wait so far
        known.append((measure, adds))
        return EffectRule(owner, key, "measure", measure, adds, whole)
    adds = can_add and _is_increment(writes, shared)
    if shared and not (adds or nearly_always):
        return None
    values = [_value(point, adds) for point in group]
    if numeric:
        values = [v if v is SKIP else float(f"{v:.12g}") for v in values]
    if shared and not _is_safe_total(values, adds, nearly_always):
        return None
    if look_up := find_look_up(group, values):
        return EffectRule(owner, key, "look up", look_up[0], adds, whole, look_up[1])
    how = "number" if numeric and not _is_category(group, values, designs) else "label"
    return EffectRule(owner, key, how, (), adds, whole)


def _measures(group: list[Point], can_add: bool, known: list[Any]) -> Iterator[Any]:
    """The measures that give all of a group's writes, and whether each is added."""
    written = [point for point in group if point.write]
    for adds in [False, True][: 1 + can_add]:
        telling = [point for point in written if _value(point, adds) != 0]
        sample = telling[:: len(telling) // TESTED + 1]
        sample += written[:: len(written) // TESTED + 1]
        options = [measure for measure, added in known if added == adds]
        if len({label(_value(point, adds)) for point in sample}) > 1:
            options += _candidates(sample[0], adds) if _varies(sample, adds) else []
        elif not telling and is_number(_value(sample[0], adds)) and _queued(sample[0]):
            options.append(("span", _queued(sample[0]), 0))  # a wait, where none had to
        for measure in options:
            if all(_fits(measure, adds, point) for point in sample):
                yield measure, adds


def _varies(sample: list[Point], adds: bool) -> bool:
    """Whether the values differ by more than rounding."""
    values = [_value(point, adds) for point in sample]
    return not all(map(is_number, values)) or np.ptp(values) > 1e-9 * abs(values[0])


def _is_increment(writes: list[Write], shared: bool) -> bool:
    values = np.array([w.value for w in writes], float)
    before = np.array([w.before for w in writes], float)
    if not (np.isfinite(values).all() and np.isfinite(before).all()):
        return False
    steady = np.ptp(values - before) <= 1e-9 * np.abs(values).max()
    if shared and steady:
        return True
    return bool(np.var(values - before) < np.var(values) / 2)


def _is_safe_total(values: list[Any], adds: bool, nearly_always: bool) -> bool:
    """A count or a sum can be rebuilt from its terms. A mean or a maximum cannot."""
    terms = {label(value) for value in values if value is not SKIP}
    if len(terms) <= FEW_VALUES and len(values) > 3 * len(terms):
        return True
    return adds and nearly_always and (min(terms) >= 0 or max(terms) <= 0)


def _is_category(group: list[Point], values: list[Any], designs: Sequence[int]) -> bool:
    both = zip(group, values, strict=True)
    pairs = {(designs[point.number], value) for point, value in both if point.write}
    varies = len(pairs) > len({design for design, _ in pairs})
    return varies and len({value for _, value in pairs}) <= FEW_VALUES


def _effect(rule: EffectRule, point: Point) -> Effect | None:
    if rule.how == "look up":
        return Effect(point.position, rule)
    if rule.how == "measure":
        # Setting a wait of zero over a default of zero leaves no trace.
        is_wait = rule.measure[0] in ("span", "waited")
        unseen = is_wait and reading(rule.measure, point) == 0
        return Effect(point.position, rule) if point.write or unseen else None
    if point.write is None:
        return None
    value = label(_value(point, rule.adds))
    rounded = rule.adds and isinstance(value, float)
    return Effect(point.position, rule, float(f"{value:.12g}") if rounded else value)
