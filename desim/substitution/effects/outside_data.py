"""Finding data that a part reads, beyond its entity's own arguments and attributes.

A size that is looked up in a table ties a delay to whatever else uses that size. A replay
draws the delay afresh, and cuts the tie. So samples are taken of the values that the
part's code names. Those that vary, and are not its own results, are outside data.
"""

from __future__ import annotations

import collections
import itertools
import zlib
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from desim.substitution.effects.paths import (
    APPEND,
    LAST_ROW,
    TAKEN,
    Path,
    path_text,
    plain_step,
)
from desim.substitution.effects.reach import Reach, Roots
from desim.substitution.effects.searches import Searches
from desim.substitution.recording.attributes import members
from desim.substitution.recording.itinerary import category, is_plain

TABLE = 30  # items; a longer list has one for each entity, and is no list of settings
VARIES = -1  # in place of a digest


class DataRead(NamedTuple):
    """What a part could read in one Environment, but for its own results.

    Attributes:
        first: By path, a digest of each value and argument as the first entity found it.
        outside: By name, those that are no traits; ``VARIES`` if later ones differed.
    """

    first: dict[str, int]
    outside: dict[str, int]


class OutsideData:
    """The samples of one run, taken as the first, second, fourth, ... entity enters."""

    def __init__(self, searches: Searches) -> None:
        self._searches, self._entered = searches, collections.Counter[Any]()
        self._samples: list[tuple[Any, int, Path, int, int]] = []

    def entered(self, env: Any, roots: Roots, reach: Reach) -> None:
        """An entity enters with some arguments, from which it can reach some objects."""
        count = self._entered[env] = self._entered[env] + 1
        if count & (count - 1):
            return
        named = self._named()
        found = [
            (path, 0, _digest([value])) for path, value in roots if is_plain(value)
        ]
        for path, target in reach.changeable:
            found += [(at, id(target), v) for at, v in _values(path, target, named)]
        self._samples += [(env, count, *each) for each in found]

    def found(
        self, traits: Collection[str], writes: Collection[Path]
    ) -> dict[Any, DataRead]:
        """By Environment. The results are what is written at some paths, rows included."""
        results = _written(writes)
        rows = tuple(f"{path_text(path)}[" for path in writes if path[-1] == APPEND)
        traits = {*traits, *(name.removesuffix(".0") for name in traits)}  # short lists
        first: dict[Any, int] = {}
        found: dict[Any, DataRead] = collections.defaultdict(lambda: DataRead({}, {}))
        for env, count, path, identity, value in self._samples:
            if (name := path_text(path)) in results or name.startswith(rows):
                continue
            if count == 1:
                found[env].first[repr(tuple(map(plain_step, path)))] = value
            if name not in traits:
                owner = identity if identity in self._searches.lasting else None
                found[env].outside.setdefault(name, value)
                if first.setdefault((env, path, owner), value) != value:
                    found[env].outside[name] = VARIES
        return found

    def _named(self) -> set[str]:
        """A constructor names every attribute, so the special methods do not count."""
        codes = (c for c in self._searches.search.codes if c.co_name[-2:] != "__")
        return {
            name
            for code in codes
            for name in (*code.co_names, *code.co_freevars, *code.co_consts)
            if isinstance(name, str)
        }


def _values(path: Path, target: Any, named: set[str]) -> Iterator[tuple[Path, int]]:
    if path[0] in (LAST_ROW, TAKEN):
        return
    steps = [s for s in path[1:] if isinstance(s, str) and not s.startswith("__")]
    if not named.issuperset(steps[:-1] if path[-1] == "cell_contents" else steps):
        return
    is_dict = isinstance(target, dict) and path[-1] != "__globals__"
    if is_dict or isinstance(target, list | set | collections.deque | np.ndarray):
        items = target.values() if is_dict else getattr(target, "flat", target)
        items = sorted(map(repr, items)) if isinstance(target, set) else items
        some = [*itertools.islice(items, TABLE + 1)]
        values = [category(item) if is_plain(item) else id(item) for item in some]
        is_table = len(some) > TABLE and len(set(values)) > 1
        yield path, VARIES if is_table else _digest([*filter(is_plain, some)])
        return
    for key, value in members(target).items():
        if is_plain(value) and (key in named or key == "cell_contents"):
            yield (*path, key), _digest([value])


def _digest(values: Iterable[Any]) -> int:
    """One that is the same in every process."""
    return zlib.crc32(repr([category(each) for each in values]).encode())


def _written(paths: Iterable[Path]) -> set[str]:
    """The names of what is written at some paths, and of the containers that hold it."""
    return {
        path_text(path[:size])
        for path in paths
        for size in range(1, len(path) + 1)
        if size == len(path) or not isinstance(path[size], str) or path[size][:1] == "<"
    }
