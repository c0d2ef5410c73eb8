"""Effects by nearest-neighbour matching, for a stand-in that only decides who leaves when.

While an entity is inside, it sets what a recorded entity, its match, had set by that age.
When it leaves, that is taken back, and it gets the effects of a match that stayed about as
long. A match is of its class and found a like crowd. Its times are stretched to fit.
"""

from __future__ import annotations

import bisect
import collections
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from desim.core.types import Array
from desim.substitution.effects.paths import as_path
from desim.substitution.recording.itinerary import Passage
from surrogate.standin.effects.applying import is_open, value_of
from surrogate.standin.effects.places import Places, Rows, visits_in
from surrogate.standin.effects.rules import (
    Effect,
    EffectRule,
    Measure,
    Point,
    frozen,
    reading,
)

MOST_ACTIONS, MOST_STEPS = 100_000, 200_000  # beyond these a sample is kept
TRIED = 8  # candidates among which the nearest is taken
NEAR = 0.1  # a difference in log stay that counts like one of 1 in log crowd

Key = tuple[Any, ...]  # the categories of an entity's class
# A rule, the match's value, and the shares of its age for the measure and for the gate.
Action = tuple[int, Any, float, float]


class RecordedEntity(NamedTuple):
    """A recorded entity. Its times are in raw times of its part.

    Attributes:
        stay: How long it was seen inside.
        situation: The log of the crowd that it found, and the numbers of its class.
        actions: All that it set, if it was seen to its end.
        moments: What it set before its end, by age.
        visits: Its rows among the ``Places``.
    """

    stay: float
    situation: tuple[float, ...]
    outcome: str
    actions: tuple[Action, ...]
    moments: tuple[tuple[float, tuple[Action, ...]], ...]
    visits: Rows


class Sampled(NamedTuple):
    """A passage with its effects, its class, and its part's raw time and last moment."""

    passage: Passage
    effects: Sequence[Effect]
    key: Key
    situation: tuple[float, ...]
    raw_time: float
    end: float


class RecordedEffects:
    """Recorded effects, by class and in order of stay."""

    def __init__(
        self,
        rules: Sequence[EffectRule],
        by_class: Mapping[Key, Sequence[RecordedEntity]],
        places: Places,
    ) -> None:
        self.rules, self.by_class, self.places = rules, by_class, places
        ended = {
            k: [d for d in own if d.outcome in ("left", "lost")]
            for k, own in by_class.items()
        }
        self._ended = {key: own for key, own in ended.items() if own}
        outcomes = {each.outcome for own in ended.values() for each in own}
        self.do_anything = bool(rules) or "lost" in outcomes
        self.act_midway = any(d.moments for own in by_class.values() for d in own)

    @classmethod
    def of(cls, sample: Sequence[Sampled]) -> RecordedEffects:
        """Keep some passages."""
        rules: dict[int, tuple[int, EffectRule]] = {}
        by_class: dict[Key, list[RecordedEntity]] = collections.defaultdict(list)
        visits: list[Any] = []
        step = max(
            sum(len(each.effects) for each in sample) // MOST_ACTIONS,
            sum(len(each.passage.shape) for each in sample) // MOST_STEPS,
        )
        for each in sample[:: step + 1]:
            by_class[each.key].append(_recorded_entity(each, rules, visits))
        ordered = {key: sorted(own, key=_stay) for key, own in by_class.items()}
        return cls([rule for _, rule in rules.values()], ordered, Places.of(visits))

    def given_inner_times(self) -> set[Any]:
        """The arguments, or the result, that get a time from the midst of a passage."""
        return {
            as_path(self.rules[number].owner)[0]
            for own in self._ended.values()
            for each in own
            for number, _, *shares in each.actions
            if any(0 < share < 1 for share in shares)
        }

    def like(
        self,
        stay: float,
        key: Key,
        situation: Sequence[float],
        chance: Callable[[], float],
    ) -> RecordedEntity:
        """One that ended after about this stay. ``chance`` gives uniform draws."""
        candidates = self._ended.get(key) or max(self._ended.values(), key=len)
        reach = len(candidates) // 80 + TRIED
        low = max(bisect.bisect_left(candidates, stay, key=_stay) - reach, 0)
        high = min(
            bisect.bisect_right(candidates, stay, key=_stay) + reach, len(candidates)
        )

        def distance(match: RecordedEntity) -> float:
            apart = math.log((match.stay + 1e-6) / (stay + 1e-6)) / NEAR
            return math.hypot(apart, math.dist(match.situation, situation))

        return min(_some(candidates, low, high, chance), key=distance)

    def still_inside(
        self,
        age: float,
        key: Key,
        situation: Sequence[float],
        chance: Callable[[], float],
    ) -> RecordedEntity | None:
        """One that was still inside at this age, if any was."""
        candidates = self.by_class.get(key, ())
        low = bisect.bisect_right(candidates, age, key=_stay)
        tried = (
            _some(candidates, low, len(candidates), chance)
            if low < len(candidates)
            else []
        )
        return min(
            tried, key=lambda match: math.dist(match.situation, situation), default=None
        )

    def values(
        self,
        actions: Sequence[Action],
        arguments: dict[str, Any],
        entered: float,
        now: float,
    ) -> list[tuple[EffectRule, Any]]:
        """What some actions set for an entity at a time."""
        made = []

        def times(share: float) -> tuple[float, float]:
            return entered, now if share == 1 else entered + share * (now - entered)

        for number, value, share, gate_share in actions:
            rule = self.rules[number]
            if not rule.gate or is_open(rule.gate, arguments, times(gate_share)):
                made.append((rule, value_of(rule, value, arguments, times(share))))
        return made

    def to_list(self) -> list[Any]:
        """JSON data, from which ``from_list`` makes them with the table of places."""
        rules = [*map(dataclasses.astuple, self.rules)]
        return [rules, [*self.by_class.items()], self.places.stations]

    @classmethod
    def from_list(cls, data: list[Any], table: Array) -> RecordedEffects:
        """The effects that ``to_list`` described."""
        rules, by_class, stations = frozen(data)
        candidates = {
            key: [RecordedEntity(*each) for each in own] for key, own in by_class
        }
        return cls(
            [EffectRule(*rule) for rule in rules],
            candidates,
            Places([*stations], table),
        )


def _stay(match: RecordedEntity) -> float:
    return match.stay


def _some(
    candidates: Sequence[RecordedEntity],
    low: int,
    high: int,
    chance: Callable[[], float],
) -> list[RecordedEntity]:
    return [candidates[low + int(chance() * (high - low))] for _ in range(TRIED)]


def _recorded_entity(
    sampled: Sampled, rules: dict[int, tuple[int, EffectRule]], visits: list[Any]
) -> RecordedEntity:
    passage, effects, _, situation, raw_time, end = sampled
    stay = (end if math.isnan(passage.left) else passage.left) - passage.entered
    moments = collections.defaultdict(list)
    for effect in effects:
        if (age := float(passage.times[effect.position]) - passage.entered) < stay:
            moments[age / raw_time].append(_action(passage, effect, age, rules))
    actions = [_action(passage, each, stay, rules) for each in effects if passage.whole]
    by_age = tuple((age, tuple(moments[age])) for age in sorted(moments))
    first = len(visits)
    visits += visits_in(
        passage.shape, ((passage.times - passage.entered) / raw_time).tolist()
    )
    return RecordedEntity(
        float(stay / raw_time),
        situation,
        passage.outcome,
        tuple(actions),
        by_age,
        (first, len(visits)),
    )


def _action(
    passage: Passage,
    effect: Effect,
    age: float,
    rules: dict[int, tuple[int, EffectRule]],
) -> Action:
    """An effect whose times are shares of an age, as if the passage were one step."""
    rule, point = effect.rule, Point(0, passage, effect.position, None)
    measure, share = _in_one_step(rule.measure, point, age)
    gate, gate_share = _in_one_step(rule.gate and rule.gate[0], point, age)
    if id(rule) not in rules:
        changed: dict[str, Any] = {
            "measure": measure,
            "gate": gate and (gate, rule.gate[1]),
        }
        rules[id(rule)] = len(rules), dataclasses.replace(rule, **changed)
    return rules[id(rule)][0], effect.value, share, gate_share


def _in_one_step(measure: Measure, point: Point, age: float) -> tuple[Measure, float]:
    """A measure over one step, and the share of an age that the step must take."""
    how, entered = measure[:1], point.passage.entered
    time = float(point.passage.times[point.position]) - entered
    if how in [("span",), ("waited",)]:
        time, measure = reading(measure, point), ("span", None, 0)
    elif how == ("stamp",):
        time, measure = reading(measure, point) - entered, ("stamp", 0)
    elif how == ("count",) and not point.position:
        measure = (*measure[:4], None, *measure[5:])
    return measure, float(time / age) if measure and age and time == time else 0.0
