"""Finding which of the values that a part's code names move in the course of a run.

A threshold on one of those may first be passed in a busier run, or in a longer one.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from desim.substitution.effects.paths import FEW, LAST_ROW, TAKEN, Path
from desim.substitution.effects.reach import Reach
from desim.substitution.recording.attributes import MAX_MEMBERS, members
from desim.substitution.recording.itinerary import is_number

FEWEST = 10  # entities, whose values are unlikely to be in order by chance
_CONTAINERS = (list, dict, set, collections.deque)


class Moving(NamedTuple):
    """The last names of some variables and attributes.

    Attributes:
        changing: Lengths, and numbers that other code sets, which rise and fall.
        rising: Such that never fall, and iterators.
        serial: Arguments, and their attributes, that rise from one entity to the next.
    """

    changing: frozenset[str] = frozenset()
    rising: frozenset[str] = frozenset()
    serial: frozenset[str] = frozenset()


class MovingState:
    """The samples of one run, taken as the first, second, fourth, ... entity enters."""

    def __init__(self) -> None:
        self._entered = collections.Counter[Any]()
        self._samples: dict[Any, list[float]] = collections.defaultdict(list)
        self._owners: list[Any] = []  # which keeps their ids from being used again
        self._iterators: set[str] = set()

    def entered(self, env: Any, reach: Reach) -> None:
        """An entity enters, and can reach some objects."""
        count = self._entered[env] = self._entered[env] + 1
        if count & (count - 1):
            return
        for target in reach.objects:
            path = reach.paths[id(target)]
            if path[0] in (LAST_ROW, TAKEN):
                continue
            if isinstance(target, Iterator):
                self._iterators.add(_last_name(path))
            for name, value, is_length in _numbers(path, target):
                self._samples[env, id(target), name, is_length].append(value)
            self._owners.append(target)

    def found(
        self, entities: Sequence[tuple[Any, Mapping[str, Any]]], written: Iterable[Path]
    ) -> Moving:
        """``entities`` has the Environment and the traits of each, in order of entry."""
        own = set(map(_last_name, written))
        changing, rising = set[str](), set(self._iterators)
        for (_, _, name, is_length), values in self._samples.items():
            if len(set(values)) > 1 and (is_length or name not in own):
                (rising if _rises(values) else changing).add(name)
        traits = collections.defaultdict(list)
        for env, values_of_one in entities:
            for name, value in values_of_one.items():
                traits[env, name.rpartition(".")[2]].append(value)
        serial = (n for (_, n), v in traits.items() if len(v) >= FEWEST and _rises(v))
        return Moving(frozenset(changing), frozenset(rising), frozenset(serial))


def _numbers(path: Path, target: Any) -> Iterator[tuple[str, float, bool]]:
    """The name of each number in an object, its value, and whether it is a length."""
    if isinstance(target, _CONTAINERS) and path[-1] != "__globals__":
        items = target.values() if isinstance(target, dict) else target
        numbers = filter(is_number, itertools.islice(items, FEW))
        yield _last_name(path), len(target), True
        yield _last_name(path), sum(n for n in numbers if n == n), False
    elif len(found := members(target)) <= MAX_MEMBERS:
        for key, value in found.items():
            if is_number(value) and value == value:
                yield _last_name((*path, key)), value, False


def _last_name(path: Path) -> str:
    return next((s for s in path[::-1] if _is_name(s)), "")


def _is_name(step: Any) -> bool:
    return type(step) is str and step.isidentifier() and step != "cell_contents"


def _rises(values: Collection[Any]) -> bool:
    if not all(map(is_number, values)) or len(set(values)) < 2:
        return False
    return all(a <= b for a, b in itertools.pairwise(values))
