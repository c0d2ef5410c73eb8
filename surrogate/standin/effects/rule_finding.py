"""The rule for what is written to one slot at one point in a part's code."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.substitution.effects.paths import FIELD, SIGNAL, kind_of, target_of
from desim.substitution.effects.signals import HAND_OVERS
from desim.substitution.recording.itinerary import Slot, Write, is_number
from surrogate.standin.effects.look_ups import find_gate, find_look_up
from surrogate.standin.effects.measures import exact_measures, linear_measure, written
from surrogate.standin.effects.rules import (
    FEW_VALUES,
    SKIP,
    Effect,
    EffectRule,
    Point,
    label,
    reading,
)

NEARLY_ALWAYS = 0.95
TESTED = 3_000  # points at which a drawn value is tested for a dependence
FEWEST_BOUNDED = (
    3  # different totals, of those that reach a bound and those that do not
)
SURELY = 4.0  # standard errors of a correlation


def find_rule(
    slot: Slot, group: list[Point], known: list[Any], designs: Sequence[int]
) -> EffectRule | None:
    """The rule for a group of like points, or None if there is no safe one.

    ``known`` has the measures that gave this slot at other points, and gains any new one.
    """
    group = [point for point in group if not point.is_assumed]
    points = [point for point in group if point.write]
    if bounded := _bounded(slot, group):
        return bounded
    rule = _by_measure(slot, points, known)
    if rule and all(_applies(rule, point) for point in group):
        return rule
    if len(points) < len(group) and (gate := find_gate(group)):
        rule = rule or _drawn(slot, points, designs)
        return rule and _judged(dataclasses.replace(rule, gate=gate), points)
    share = len(points) / len(group)
    wakes = kind_of(slot[1]) == SIGNAL and target_of(slot[1])[1] not in HAND_OVERS
    if wakes and share < NEARLY_ALWAYS:
        return None
    if rule and slot[2] and not rule.adds and share < NEARLY_ALWAYS:
        if keeps := _keeps([point.write for point in points if point.write]):
            return dataclasses.replace(rule, keeps=keeps)
        if share < 0.5:  # most that left no trace set something else
            return None
    rule = rule or _drawn(slot, points if _is_row(slot[1]) else group, designs)
    return rule and _judged(rule, group)


def effects_at(rule: Any, group: list[Point]) -> Iterator[tuple[int, Effect]]:
    """The effects of a rule, each with the number of its passage."""
    points = [point for point in group if point.write]
    full_step = rule.bounds and max((label(written(p, True)) for p in points), key=abs)
    for index, point in enumerate(group):
        if not _applies(rule, point):
            continue
        # One that found the gate closed may find it open in another run.
        source = point if point.write else points[index % len(points)]
        value = None if rule.measure else label(written(source, rule.adds))
        value = full_step if rule.bounds else value
        if rule.adds and isinstance(value, float):
            value = float(f"{value:.12g}")
        yield point.number, Effect(point.position, rule, value)


def _is_row(key: Any) -> bool:
    return type(key) is tuple and key[0] == FIELD


def _applies(rule: EffectRule, point: Point) -> bool:
    if point.write or point.is_assumed or rule.gate or rule.keeps or rule.bounds:
        return True
    if _is_row(rule.key) or not rule.measure:
        return False
    # Setting a wait of zero over a default of zero leaves no trace.
    is_amount = rule.measure[0] in ("span", "waited", "count")
    return rule.how == "look up" or (is_amount and reading(rule.measure, point) == 0)


def _numbers(slot: Slot, points: Sequence[Point]) -> tuple[bool, bool, bool]:
    """Whether the values are numbers, may be added to what was there, and are whole."""
    writes = [point.write for point in points if point.write]
    numeric = all(is_number(w.value) for w in writes)
    before = [w.before for w in writes if not (slot[2] and w.before is None)]
    can_add = numeric and bool(before) and all(map(is_number, before))
    whole = all(isinstance(w.value, int | np.integer) for w in writes)
    return numeric, can_add, numeric and whole


def _bounded(slot: Slot, group: list[Point]) -> EffectRule | None:
    """A rule for a total that moves by a fixed step, but stops at a floor or a ceiling."""
    points = [point for point in group if point.write]
    _, can_add, whole = _numbers(slot, points)
    if not (slot[2] and can_add and len(points) >= len(group) / 2):
        return None
    pairs = [(p.write.before or 0, p.write.value) for p in points if p.write]
    old, new = np.array(pairs, float).T
    step = max(new - old, key=abs)
    bound = new.max() if step > 0 else new.min()
    bounds = (-math.inf, float(bound)) if step > 0 else (float(bound), math.inf)
    is_full = np.isclose(new - old, step)
    is_seen = min(len(set(new[is_full])), len(set(old[~is_full]))) >= FEWEST_BOUNDED
    if is_seen and np.allclose(np.clip(old + step, *bounds), new):
        # One that left no trace may have found it at its bound, or may have skipped it.
        rough = len(points) < len(group)
        return EffectRule(
            *slot[:2], "number", (), True, whole, rough=rough, bounds=bounds
        )
    return None


def _by_measure(slot: Slot, points: list[Point], known: list[Any]) -> EffectRule | None:
    numeric, can_add, whole = _numbers(slot, points)
    if slot[2] and can_add and len({written(point, True) for point in points}) == 1:
        return None  # a counter, though it may keep step with the entities' numbers
    for measure, adds in exact_measures(points, can_add, known):
        known.append((measure, adds))
        return EffectRule(*slot[:2], "measure", measure, adds, whole)
    for adds in [False, True][: numeric + can_add]:
        if found := linear_measure(points, adds):
            return EffectRule(
                *slot[:2], "measure", found[0], adds, whole, line=found[1]
            )
    return None


def _drawn(slot: Slot, group: list[Point], designs: Sequence[int]) -> EffectRule | None:
    """A rule that takes recorded values: by the nearest measure, or another entity's."""
    owner, key, shared = slot
    writes = [point.write for point in group if point.write]
    numeric, can_add, whole = _numbers(slot, group)
    nearly_always = len(writes) >= NEARLY_ALWAYS * len(group)
    adds = can_add and _is_increment(writes, shared)
    if shared and not (adds or nearly_always):
        return None
    values = [written(point, adds) for point in group]
    if numeric:
        values = [v if v is SKIP else float(f"{v:.12g}") for v in values]
    if shared and not _is_safe_total(values, adds):
        return None
    if look_up := find_look_up(group, values):
        return EffectRule(owner, key, "look up", look_up[0], adds, whole, look_up[1])
    how = "number" if numeric and not _is_category(group, values, designs) else "label"
    return EffectRule(owner, key, how, (), adds, whole)


def _judged(rule: EffectRule, group: list[Point]) -> EffectRule:
    """Mark a rule as rough if what it draws goes with the waits, the crowd or the time."""
    group = group[:: len(group) // TESTED + 1]
    applies = [_applies(rule, point) for point in group]
    tests: list[tuple[list[Point], list[Any]]] = [(group, applies)]
    if not rule.measure:
        points = [point for point in group if point.write]
        values = [label(written(point, rule.adds)) for point in points]
        codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
        is_text = not all(map(is_number, values))
        if not (is_text and len(codes) > len(values) / 2):  # such as a line of a log
            tests.append((points, [codes[v] for v in values] if is_text else values))
    rough = any(_depends(points, values) for points, values in tests)
    return dataclasses.replace(rule, rough=rough)


def _depends(points: Sequence[Point], values: Sequence[Any]) -> bool:
    from scipy.stats import rankdata

    if len({f"{value:.9g}" for value in values}) < 2:
        return False
    causes = [
        (reading(("waited",), p), p.passage.crowd.get("", 0), p.passage.entered)
        for p in points
    ]
    ranks = rankdata(np.column_stack([values, np.round(causes, 9)]), axis=0)
    with np.errstate(all="ignore"):
        links = np.corrcoef(ranks.T)[0, 1:]
    return bool((np.abs(links) * len(points) ** 0.5 > SURELY).any())


def _keeps(writes: Sequence[Write]) -> str:
    """Whether each write raised what was there, or lowered it."""
    if not all(is_number(w.value) for w in writes):
        return ""
    rises = {w.value > w.before for w in writes if is_number(w.before)}
    return "" if len(rises) != 1 else "max" if rises.pop() else "min"


def _is_increment(writes: list[Write], shared: bool) -> bool:
    values = np.array([w.value for w in writes], float)
    before = np.array([w.before or 0 for w in writes], float)
    if not (np.isfinite(values).all() and np.isfinite(before).all()):
        return False
    steady = np.ptp(values - before) <= 1e-9 * np.abs(values).max()
    if shared and steady:
        return True
    return bool(np.var(values - before) < np.var(values) / 2)


def _is_safe_total(values: list[Any], adds: bool) -> bool:
    """A count or a sum can be rebuilt from its terms. A mean or a maximum cannot."""
    terms = {label(value) for value in values if value is not SKIP}
    if len(terms) <= FEW_VALUES and len(values) > 3 * len(terms):
        return True
    return adds and (min(terms) >= 0 or max(terms) <= 0)


def _is_category(group: list[Point], values: list[Any], designs: Sequence[int]) -> bool:
    both = zip(group, values, strict=True)
    pairs = {(designs[point.number], value) for point, value in both if point.write}
    varies = len(pairs) > len({design for design, _ in pairs})
    return varies and len({value for _, value in pairs}) <= FEW_VALUES
