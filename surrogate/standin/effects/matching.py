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

from desim.substitution.recording.itinerary import Passage
from surrogate.standin.effects.applying import value_of
from surrogate.standin.effects.rules import Effect, EffectRule, Point, frozen, reading

MOST_ACTIONS = 100_000
TRIED = 8  # candidates among which the nearest is taken
NEAR = 0.1  # a difference in log stay that counts like one of 1 in log crowd

Key = tuple[Any, ...]  # the categories of an entity's class
Action = tuple[int, Any, float]  # a rule, the match's value, and a share of its age


class RecordedEntity(NamedTuple):
    """A recorded entity. Its times are in raw times of its part.

    Attributes:
        stay: How long it was seen inside.
        situation: The log of the crowd that it found, and the numbers of its class.
        actions: All that it set, if it was seen to its end.
        moments: What it set before its end, by age.
    """

    stay: float
    situation: tuple[float, ...]
    outcome: str
    actions: tuple[Action, ...]
    moments: tuple[tuple[float, tuple[Action, ...]], ...]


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
    ) -> None:
        self.rules, self.by_class = rules, by_class
        ended = {
            k: [d for d in own if d.outcome in ("left", "lost")]
            for k, own in by_class.items()
        }
        self._ended = {key: own for key, own in ended.items() if own}
        self.act_midway = any(d.moments for own in by_class.values() for d in own)

    @classmethod
    def of(cls, sample: Sequence[Sampled]) -> RecordedEffects:
        """Keep some passages, unless none has an effect or was lost."""
        rules: dict[int, tuple[int, EffectRule]] = {}
        by_class: dict[Key, list[RecordedEntity]] = collections.defaultdict(list)
        for each in sample[:: sum(len(s.effects) for s in sample) // MOST_ACTIONS + 1]:
            by_class[each.key].append(_recorded_entity(each, rules))
        if not (rules or any(each.passage.outcome == "lost" for each in sample)):
            return cls([], {})
        ordered = {key: sorted(own, key=_stay) for key, own in by_class.items()}
        return cls([rule for _, rule in rules.values()], ordered)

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
        arguments: Mapping[str, Any],
        entered: float,
        now: float,
    ) -> list[tuple[EffectRule, Any]]:
        """What some actions set for an entity at a time."""
        made = []
        for number, value, share in actions:
            rule = self.rules[number]
            until = now if share == 1 else entered + share * (now - entered)
            made.append((rule, value_of(rule, value, arguments, (entered, until))))
        return made

    def to_list(self) -> list[Any]:
        """JSON data, from which ``from_list`` makes them again."""
        return [[*map(dataclasses.astuple, self.rules)], [*self.by_class.items()]]

    @classmethod
    def from_list(cls, data: list[Any]) -> RecordedEffects:
        """The effects that ``to_list`` described."""
        rules, by_class = frozen(data)
        candidates = {
            key: [RecordedEntity(*each) for each in own] for key, own in by_class
        }
        return cls([EffectRule(*rule) for rule in rules], candidates)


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
    sampled: Sampled, rules: dict[int, tuple[int, EffectRule]]
) -> RecordedEntity:
    passage, effects, _, situation, raw_time, end = sampled
    stay = (end if math.isnan(passage.left) else passage.left) - passage.entered
    moments = collections.defaultdict(list)
    for effect in effects:
        if (age := float(passage.times[effect.position]) - passage.entered) < stay:
            moments[age / raw_time].append(_action(passage, effect, age, rules))
    actions = [_action(passage, each, stay, rules) for each in effects if passage.whole]
    by_age = tuple((age, tuple(moments[age])) for age in sorted(moments))
    return RecordedEntity(
        float(stay / raw_time), situation, passage.outcome, tuple(actions), by_age
    )


def _action(
    passage: Passage,
    effect: Effect,
    age: float,
    rules: dict[int, tuple[int, EffectRule]],
) -> Action:
    """An effect whose time is a share of an age, as if the passage were one step."""
    rule, how = effect.rule, effect.rule.measure[:1]
    point, measure = Point(0, passage, effect.position, None), rule.measure
    time = float(passage.times[effect.position]) - passage.entered
    if how in [("span",), ("waited",)]:
        time, measure = reading(measure, point), ("span", None, 0)
    elif how == ("stamp",):
        time, measure = reading(measure, point) - passage.entered, ("stamp", 0)
    if id(rule) not in rules:
        rules[id(rule)] = len(rules), dataclasses.replace(rule, measure=measure)
    share = float(time / age) if measure and age and time == time else 0.0
    return rules[id(rule)][0], effect.value, share
