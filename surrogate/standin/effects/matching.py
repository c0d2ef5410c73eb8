"""Effects for a stand-in that knows only when an entity came and left.

When one leaves, it takes the effects of a recorded entity of its class that stayed about
as long and found about as many inside. The donor's waits and times are stretched to fit.
"""

from __future__ import annotations

import bisect
import collections
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from desim.substitution.recording.itinerary import Passage
from surrogate.standin.effects.applying import value_of
from surrogate.standin.effects.rules import Effect, Point, Rule, frozen, reading

MOST_ACTIONS = 100_000
TRIED = 8  # donors among which the nearest is taken

Key = tuple[Any, ...]  # the categories of an entity's class
Place = tuple[float, ...]  # its log stay, its log crowd, and the numbers of its class
Action = tuple[int, Any, float]  # a rule, the donor's value, and a share of the stay
Donor = tuple[Place, bool, tuple[Action, ...]]  # with whether it was lost


def place_of(stay: float, crowd: int, numbers: Sequence[float]) -> Place:
    """Where an entity lies among the donors. Its stay is in raw times of the part."""
    return 10 * math.log(stay + 1e-3), math.log1p(crowd), *numbers


@dataclasses.dataclass(frozen=True)
class Donors:
    """Recorded effects, by class and in order of stay.

    ``on_entry`` has what every entity sets as it comes. All else is set as it leaves.
    """

    rules: Sequence[Rule]
    on_entry: Sequence[Action]
    by_class: Mapping[Key, Sequence[Donor]]

    @classmethod
    def of(
        cls,
        passages: Sequence[Passage],
        effects: Sequence[Sequence[Effect]],
        keys: Sequence[Key],
        places: Sequence[Place],
    ) -> Donors:
        """Keep passages that were seen to their end, if any has an effect or was lost."""
        rules: dict[int, tuple[int, Rule]] = {}
        early: collections.Counter[Action] = collections.Counter()
        actions = []
        for passage, own in zip(passages, effects, strict=True):
            actions.append([_action(passage, effect, rules) for effect in own])
            first = [e.position == 0 < len(passage.shape) for e in own]
            early.update(
                {a for a, is_first in zip(actions[-1], first, strict=True) if is_first}
            )
        on_entry = [action for action, count in early.items() if count == len(passages)]
        by_class: dict[Key, list[Donor]] = collections.defaultdict(list)
        lost = [passage.outcome == "lost" for passage in passages]
        step = sum(map(len, actions)) // MOST_ACTIONS + 1
        for i in sorted(range(0, len(passages), step), key=places.__getitem__):
            for action in on_entry:
                actions[i].remove(action)
            by_class[keys[i]].append((places[i], lost[i], tuple(actions[i])))
        needed = rules or any(lost)
        return cls(
            [r for _, r in rules.values()], on_entry, dict(by_class) if needed else {}
        )

    def nearest(self, key: Key, place: Place, chance: float) -> Donor:
        """One of the donors near a place. ``chance`` is a uniform draw."""
        donors = self.by_class.get(key) or max(self.by_class.values(), key=len)
        stride = len(donors) // (40 * TRIED) + 2
        low = bisect.bisect_left(donors, place[0], key=_stay)
        ties = bisect.bisect_right(donors, place[0] + 1e-9, low, key=_stay) - low
        first = low + int(chance * (ties + stride)) - stride * TRIED // 2
        first = (
            max(min(first, len(donors) - stride * (TRIED - 1)), 0)
            - int(chance * 997) % stride
        )
        tried = (
            donors[first if first >= 0 else first % stride :: stride][:TRIED] or donors
        )
        return min(tried, key=lambda donor: math.dist(donor[0], place))

    def values(
        self,
        actions: Sequence[Action],
        arguments: Mapping[str, Any],
        entered: float,
        now: float,
    ) -> list[tuple[Rule, Any]]:
        """What some actions set for an entity."""
        made = []
        for number, value, share in actions:
            rule = self.rules[number]
            until = now if share == 1 else entered + share * (now - entered)
            made.append((rule, value_of(rule, value, arguments, (entered, until))))
        return made

    def to_list(self) -> list[Any]:
        """JSON data, from which ``from_list`` makes them again."""
        rules = [dataclasses.astuple(rule) for rule in self.rules]
        return [rules, self.on_entry, [*self.by_class.items()]]

    @classmethod
    def from_list(cls, data: list[Any]) -> Donors:
        """The donors that ``to_list`` described."""
        rules, on_entry, by_class = frozen(data)
        return cls([Rule(*rule) for rule in rules], on_entry, dict(by_class))


def _stay(donor: Donor) -> float:
    return donor[0][0]


def _action(
    passage: Passage, effect: Effect, rules: dict[int, tuple[int, Rule]]
) -> Action:
    """An effect as if the stay were two steps, and it came after the first."""
    rule, how = effect.rule, effect.rule.measure[:1]
    point, measure = Point(0, passage, effect.position, None), rule.measure
    time = float(passage.times[effect.position]) - passage.entered
    if how in [("span",), ("waited",)]:
        time, measure = reading(measure, point), ("span", None, 0)
    elif how == ("stamp",):
        time, measure = reading(measure, point) - passage.entered, ("stamp", 0)
    if id(rule) not in rules:
        rules[id(rule)] = len(rules), dataclasses.replace(rule, measure=measure)
    stay = passage.left - passage.entered
    share = time / stay if measure and stay and time == time else 0.0
    return rules[id(rule)][0], effect.value, share
