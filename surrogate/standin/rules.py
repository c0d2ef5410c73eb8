"""Working out how a part arrives at the values that it sets and returns.

A recorded wait cannot be copied to another entity, who meets another queue. So each
write is first explained, if it can be, as a reading of the entity's own clock.
"""

from __future__ import annotations

import collections
import dataclasses
import enum
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from desim.tracing.itinerary import (
    QUIT,
    SEIZE,
    Passage,
    Shape,
    Slot,
    Write,
    category,
    is_number,
)
from desim.tracing.traits import trait

# ("stamp", b) and ("span", a, b) count steps back from the write; None is the entry.
# ("waited",) is all time in queues. ("since", trait) and ("copy", trait) read a trait.
Measure = tuple[Any, ...]
BY_TRAIT = (("since",), ("copy",))  # how the measures that read a trait begin

FEW_VALUES = 8  # a number that takes no more values than this is a category
TESTED, TABLE = 120, 400  # writes that a measure is tested on; rows of a look-up
SKIP = "<skip>"  # in a look-up: nothing is set


@dataclasses.dataclass(frozen=True)
class Rule:
    """How a value is made, and where it goes.

    ``how`` is ``"measure"``; ``"look up"``, which takes the value recorded at the
    nearest measure; or ``"number"`` or ``"label"``, which take the donor's.
    """

    owner: str
    key: Any
    how: str
    measure: Measure = ()
    adds: bool = False
    whole: bool = False
    table: tuple[tuple[float, ...], tuple[Any, ...]] = ((), ())


class Effect(NamedTuple):
    """A rule that applies after some steps, with the donor's value if it needs one."""

    position: int
    rule: Rule
    value: Any = None


class Seen(NamedTuple):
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
            for seen in group:
                if effect := _effect(rule, seen):
                    effects[seen.number].append(effect)
    return effects, reproduced


def label(value: Any) -> Any:
    """A category as JSON can hold it. A member of an enum becomes three names."""
    if isinstance(value, enum.Enum):
        return type(value).__module__, type(value).__qualname__, value.name
    return value.item() if isinstance(value, np.generic) else value


def context(shape: Shape, position: int) -> Shape:
    """The steps just before a position, which say where in the code it is."""
    return shape[max(position - 2, 0) : position]


def _grouped(passages: Sequence[Passage]) -> dict[Slot, dict[Any, list[Seen]]]:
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
                    seen = Seen(index, passage, position, made)
                    groups[slot][before, at_end and passage.whole].append(seen)
    return {
        slot: {c: g for c, g in found.items() if any(seen.write for seen in g)}
        for slot, found in groups.items()
    }


def _value(seen: Seen, adds: bool) -> Any:
    write = seen.write
    if write is None:
        return SKIP
    return write.value - write.before if adds else write.value


def _read(measure: Measure, seen: Seen) -> Any:
    passage, position = seen.passage, seen.position
    if measure[0] in ("span", "stamp") and (measure[1] or 0) > position:
        return math.nan
    waits = (i for i, step in enumerate(passage.shape) if step[0] in (SEIZE, QUIT))
    return measured(measure, passage.times, position, waits, passage.traits)


def _fits(measure: Measure, adds: bool, seen: Seen) -> bool:
    found, value = _read(measure, seen), _value(seen, adds)
    if not (is_number(found) and is_number(value)):
        return bool(found == category(value))
    size = abs(seen.passage.times[seen.position]) + abs(seen.write.value)  # type: ignore[union-attr]
    return bool(abs(found - value) <= 1e-11 * size)


def _queued(seen: Seen) -> int:
    """How many steps in a row, just before a write, were waits."""
    before = reversed(seen.passage.shape[: seen.position])
    return len(list(itertools.takewhile(lambda step: step[0] == SEIZE, before)))


def _candidates(seen: Seen, adds: bool) -> Iterator[Measure]:
    """The measures that could give one write, the likeliest first."""
    position, value = seen.position, _value(seen, adds)
    if is_number(value):
        for back in range(_queued(seen), 0, -1):
            yield "span", back, 0
        yield from [("stamp", 0), ("stamp", None), ("span", None, 0)]
        times = seen.passage.times[: position + 1][::-1][:200]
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
    for name in seen.passage.traits:
        yield from [("since", name), ("copy", name)]


def _rule(
    slot: Slot, group: list[Seen], known: list[Any], designs: Sequence[int]
) -> Rule | None:
    """The rule for one attribute at one point, or None if there is no safe one."""
    owner, key, shared = slot
    writes = [seen.write for seen in group if seen.write]
    numeric = all(is_number(w.value) for w in writes)
    can_add = numeric and all(is_number(w.before) for w in writes)
    whole = all(isinstance(w.value, int | np.integer) for w in writes) and numeric
    nearly_always = len(writes) >= 0.95 * len(group)
    for measure, adds in _measures(group, can_add, known):
        if shared and not (adds or nearly_always):
            return None  # such as the longest wait so far
        known.append((measure, adds))
        return Rule(owner, key, "measure", measure, adds, whole)
    adds = can_add and _is_increment(writes, shared)
    if shared and not (adds or nearly_always):
        return None
    values = [_value(seen, adds) for seen in group]
    if numeric:
        values = [v if v is SKIP else float(f"{v:.12g}") for v in values]
    if shared and not _is_safe_total(values, adds, nearly_always):
        return None
    if look_up := _look_up(group, values):
        return Rule(owner, key, "look up", look_up[0], adds, whole, look_up[1])
    how = "number" if numeric and not _is_category(group, values, designs) else "label"
    return Rule(owner, key, how, (), adds, whole)


def _measures(group: list[Seen], can_add: bool, known: list[Any]) -> Iterator[Any]:
    """The measures that give all of a group's writes, and whether each is added."""
    written = [seen for seen in group if seen.write]
    for adds in [False, True][: 1 + can_add]:
        telling = [seen for seen in written if _value(seen, adds) != 0]
        sample = telling[:: len(telling) // TESTED + 1]
        sample += written[:: len(written) // TESTED + 1]
        options = [measure for measure, added in known if added == adds]
        if len({label(_value(seen, adds)) for seen in sample}) > 1:
            options += _candidates(sample[0], adds) if _varies(sample, adds) else []
        elif not telling and is_number(_value(sample[0], adds)) and _queued(sample[0]):
            options.append(("span", _queued(sample[0]), 0))  # a wait, where none had to
        for measure in options:
            if all(_fits(measure, adds, seen) for seen in sample):
                yield measure, adds


def _varies(sample: list[Seen], adds: bool) -> bool:
    """Whether the values differ by more than rounding."""
    values = [_value(seen, adds) for seen in sample]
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


def _is_category(group: list[Seen], values: list[Any], designs: Sequence[int]) -> bool:
    pairs = {
        (designs[s.number], v) for s, v in zip(group, values, strict=True) if s.write
    }
    varies = len(pairs) > len({design for design, _ in pairs})
    return varies and len({value for _, value in pairs}) <= FEW_VALUES


def _look_up(group: list[Seen], values: list[Any]) -> Any:
    """A measure of waiting that all but settles the value, and a table of the two."""
    rows = np.random.default_rng(0).permutation(len(group))[:3000]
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

    shape, position = group[0].passage.shape, group[0].position
    waits = [i for i in range(position) if shape[i][0] in (SEIZE, QUIT)]
    options: list[Measure] = [
        ("span", position - i, position - i - 1) for i in waits[-3:]
    ]
    options += [("span", None, 0), ("waited",)]
    readings = np.array(
        [[_read(m, group[row]) for row in rows] for m in options], float
    )
    unhindered = np.round(readings[-2] - readings[-1], 9)
    orders = np.argsort([*np.round(readings, 9), unhindered], axis=1, kind="stable")
    *scores, rival = map(roughness, orders)
    best = int(np.argmin(scores))
    if scores[best] >= min(0.1 * roughness(np.arange(len(rows))), rival):
        return None
    order = orders[best][~np.isnan(readings[best][orders[best]])]
    changes = np.flatnonzero(np.diff(coded[order]))
    kept = np.unique([0, *changes, *(changes + 1), len(order) - 1])
    kept = order[kept[np.linspace(0, len(kept) - 1, min(TABLE, len(kept))).astype(int)]]
    table = tuple(readings[best][kept].tolist()), tuple(labels[row] for row in kept)
    return options[best], table


def _effect(rule: Rule, seen: Seen) -> Effect | None:
    if rule.how == "look up":
        return Effect(seen.position, rule)
    if rule.how == "measure":
        # Setting a wait of zero over a default of zero leaves no trace.
        unseen = (
            rule.measure[0] in ("span", "waited") and _read(rule.measure, seen) == 0
        )
        return Effect(seen.position, rule) if seen.write or unseen else None
    if seen.write is None:
        return None
    value = label(_value(seen, rule.adds))
    rounded = rule.adds and isinstance(value, float)
    return Effect(seen.position, rule, float(f"{value:.12g}") if rounded else value)
