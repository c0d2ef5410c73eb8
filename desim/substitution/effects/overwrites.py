"""Assignments that leave no trace, as when ``self.busy = True`` finds it true already.

Copies cannot show those. But where entities at one point in the code have all set an
attribute to the same constant, trait or object of theirs, one that finds that value
there is taken to have set it too.
"""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from desim.substitution.effects.paths import Path, is_same_key, kind_of
from desim.substitution.effects.snapshots import OTHER, Change, JoinedSnapshots
from desim.substitution.recording.attributes import ABSENT, members
from desim.substitution.recording.itinerary import is_plain

SEEN = 3  # assignments that show what is set


@dataclasses.dataclass(slots=True)
class _Habit:
    """The sources that have given each value of one attribute so far."""

    sources: set[Any]
    count: int = 0


class Overwrites:
    """The attributes that entities have set at each point, in one run."""

    def __init__(self) -> None:
        self._habits: dict[Any, dict[Any, _Habit]] = collections.defaultdict(dict)
        self._irregular: set[Any] = set()

    def unseen(
        self,
        point: Any,
        changes: Sequence[Change],
        snapshots: JoinedSnapshots,
        keys: Mapping[Any, Any],
    ) -> list[Change]:
        """Learn from one entity's changes at a point, and return those without a trace."""
        habits = self._habits[point]
        if not (habits or changes):
            return []
        changed: set[tuple[Path, str]] = set()
        for path, key, old, new in changes:
            if type(key) is not str or kind_of(key) or key == OTHER or old is ABSENT:
                continue
            changed.add(slot := (path, key))
            if (point, slot) not in self._irregular:
                sources = _sources(new, snapshots, keys)
                habit = habits.setdefault(slot, _Habit(sources))
                habit.sources &= sources
                habit.count += 1
                if not habit.sources:
                    self._irregular.add((point, slot))
                    del habits[slot]
        found = []
        for (path, key), habit in habits.items():
            if habit.count >= SEEN and (path, key) not in changed:
                owner = snapshots.object_at(path)
                value = ABSENT if owner is None else members(owner).get(key, ABSENT)
                if habit.sources & _sources(value, snapshots, keys):
                    found.append(Change(path, key, value, value))
        return found


def _sources(
    value: Any, snapshots: JoinedSnapshots, keys: Mapping[Any, Any]
) -> set[Any]:
    """Where an entity may have got a value from."""
    if is_plain(value):
        traits = (step for step, own in keys.items() if is_same_key(own, value))
        return {("constant", value), *traits}
    path = snapshots.reach.paths.get(id(value))
    return {("at", path)} if path else set()
