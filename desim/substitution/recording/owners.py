"""Telling apart the few objects, such as machines, for which one part runs many times.

What makes two of them differ often lies deeper than their own attributes: in the
distribution that each holds, in a function, or in their class.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Mapping
from types import MethodType
from typing import Any

from desim.substitution.effects.log import REVISITS
from desim.substitution.recording.attributes import parts_of
from desim.substitution.recording.itinerary import category, is_plain
from desim.substitution.recording.visits import OpenPassage

MAX_OBJECTS = 64  # an argument that is given more is an entity
MAX_DEPTH, MAX_VALUES = 4, 300  # of the search in one object
MAX_TRAITS = 8


class Owners:
    """The objects that each argument has been, in the Environments of one run."""

    def __init__(self) -> None:
        self._met: dict[tuple[Any, str], dict[Any, _Owner]] = {}

    def meet(self, visit: OpenPassage, arguments: Mapping[str, Any]) -> None:
        """Note the arguments of a passage that begins."""
        for name, value in arguments.items():
            met = self._met.setdefault((visit.env, name), {})
            if len(met) <= MAX_OBJECTS and not is_plain(value):
                # A method is a new object each time that it is looked up.
                key: Any = id(value)
                if isinstance(value, MethodType):
                    key = id(value.__self__), id(value.__func__)
                if key not in met:
                    met[key] = _Owner(value)
                met[key].visits.append(visit)

    def mark(self) -> None:
        """Give passages the deeper traits of objects that their own leave alike."""
        for (_, argument), met in self._met.items():
            owners = list(met.values())
            visits = sum(len(each.visits) for each in owners)
            if len(met) > MAX_OBJECTS or visits <= REVISITS * len(met):
                continue
            firsts = [each.first for each in owners]
            moving = {name for each in owners for name in each.changed()}
            every = dict.fromkeys(name for each in firsts for name in each)
            names = [name for name in every if name not in moving]
            _drop_items([v for each in owners for v in each.visits], argument, names)
            known = owners[0].visits[0].traits
            own = [name for name in names if f"{argument}.{name}" in known]
            if len({tuple(map(each.get, own)) for each in firsts}) == len(met):
                continue
            differ = [n for n in names if len({each.get(n) for each in firsts}) > 1]
            for owner, values in zip(owners, firsts, strict=True):
                traits = {f"{argument}.{n}": values.get(n) for n in differ[:MAX_TRAITS]}
                for visit in owner.visits:
                    visit.traits |= traits


def _drop_items(visits: list[OpenPassage], argument: str, fixed: list[str]) -> None:
    """The items of a list that changes are results, and say nothing of a passage."""
    items = {
        name
        for name in set().union(*(visit.traits for visit in visits))
        if name.startswith(f"{argument}.") and any(map(str.isdigit, name.split(".")))
    } - {f"{argument}.{name}" for name in fixed}
    for visit in visits if items else ():
        for name in visit.traits.keys() & items:
            del visit.traits[name]


class _Owner:
    def __init__(self, value: Any) -> None:
        self.value, self.first = value, _plain_values(value)
        self.visits: list[OpenPassage] = []

    def changed(self) -> list[str]:
        """The names of its values that are not as they were when it was first met."""
        now = _plain_values(self.value)
        return [n for n in now | self.first if now.get(n) != self.first.get(n)]


def _plain_values(root: Any) -> dict[str, Any]:
    """The numbers and categories in an object by their dotted names, nearest first."""
    found: dict[str, Any] = {}
    queue, seen, left = collections.deque([(root, "")]), {id(root)}, MAX_VALUES
    while queue and left:
        value, path = queue.popleft()
        for key, part in itertools.islice(parts_of(value).items(), left):
            left -= 1
            if is_plain(part):
                found[path + key] = category(part)
            elif id(part) not in seen and path.count(".") + 1 < MAX_DEPTH:
                seen.add(id(part))
                queue.append((part, f"{path}{key}."))
    return found
