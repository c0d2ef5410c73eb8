"""Testing whether a part depends on anything that its replay does not follow.

A size that is read from a file ties a delay to whatever else uses that size. A replay
draws the delay afresh, and cuts the tie. No statistic of the records shows that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from desim.substitution.checking.same_draws import GROUP, with_same_draws
from desim.substitution.effects.paths import as_path, path_text, target_of
from desim.substitution.part import Part
from desim.substitution.protocol import Features
from desim.substitution.recording.itinerary import (
    QUIT,
    SEIZE,
    Passage,
    category,
    is_number,
)
from desim.substitution.runs import RecordedRun
from surrogate.standin.replay.itineraries.priorities import relative
from surrogate.standin.replay.itineraries.table import ItineraryTable
from surrogate.standin.replay.itineraries.thresholds import class_key

_GIVEN = "<given>"  # in place of a delay that the replay works out from the entity


def hidden_input(
    run: RecordedRun, part: Part, features: Features, table: ItineraryTable
) -> str | None:
    """What differs between entities of a class that draw the same numbers, if anything."""
    try:
        passages = with_same_draws(run, part, features)
    except Exception:  # the model cannot run on such numbers, so nothing is shown
        return "something"
    seen: dict[Any, Any] = {}
    for passage in passages:
        kind = (
            passage.traits.get(GROUP),
            class_key(passage.traits, table.traits, table.cuts),
        )
        for what, where, value in _acts(passage, table):
            if not _same(seen.setdefault((kind, what, where), value), value):
                return what
    return None


def _acts(passage: Passage, table: ItineraryTable) -> Iterator[tuple[str, Any, Any]]:
    """Each thing that a replay would draw: its name, the steps before it, and its value."""
    passage = relative(passage, table.anchors, table.origin)
    given = [
        each.of(passage.traits[each.trait], passage.entered)
        for each in table.given
        if is_number(passage.traits.get(each.trait))
    ]
    # Who gives up is decided by the queues, but what follows is drawn again.
    ways, way = [0], 0
    for (kind, station), amount in zip(passage.shape, passage.amounts, strict=True):
        yield "the route", way, (SEIZE if kind == QUIT else kind, station)
        is_given = any(_same(amount, each) for each in given)
        yield "a delay or a priority", way, _GIVEN if is_given else amount
        ways.append(way := hash((way, kind, station)))
    yield "the route", way, passage.outcome
    yield from _writes(passage, table, ways)


def _writes(
    passage: Passage, table: ItineraryTable, ways: list[int]
) -> Iterator[tuple[str, Any, Any]]:
    worked_out = {(rule.owner, rule.key) for rule in table.rules if rule.measure}
    gated = {(rule.owner, rule.key) for rule in table.rules if rule.gate}
    rules = {(rule.owner, rule.key): rule for rule in table.rules}
    made = {(write.position, write.slot[:2]): write for write in passage.writes}
    for slot, rule in rules.items():
        name = f"the value of {path_text((*as_path(slot[0]), target_of(slot[1])))}"
        for position, way in enumerate(ways):
            write = made.get((position, slot))
            if slot not in gated and (rule.adds or type(slot[1]) is tuple):
                yield name, (way, slot, "at all"), write is not None
            if write and slot not in worked_out and not (rule.keeps or rule.bounds):
                value = write.value
                if rule.adds and is_number(value):
                    value -= write.before or 0
                yield name, (way, slot), category(value)


def _same(one: Any, other: Any) -> bool:
    if is_number(one) and is_number(other):
        return math.isclose(one, other, rel_tol=1e-7, abs_tol=1e-7)
    return bool(one == other)
