"""Finding data that a part reads, beyond its entity's own arguments and attributes.

A size that is looked up in a table ties a delay to whatever else uses that size. A replay
draws the delay afresh, and cuts the tie. So samples are taken of the values that the
part's code names. Those that vary, and are not its own results, are outside data.
"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import numpy as np

from desim.substitution.effects.paths import APPEND, LAST_ROW, TAKEN, Path, path_text
from desim.substitution.effects.reach import Reach
from desim.substitution.effects.searches import Searches
from desim.substitution.recording.attributes import members
from desim.substitution.recording.itinerary import category, is_plain

TABLE = 30  # items; a longer list has one for each entity, and is no list of settings
VARIES = "<varies>"


class OutsideData:
    """The samples of one run, taken as the first, second, fourth, ... entity enters."""

    def __init__(self, searches: Searches) -> None:
        self._searches, self._entered = searches, collections.Counter[Any]()
        self._samples: list[tuple[Any, Path, int, Any]] = []

    def entered(self, env: Any, reach: Reach) -> None:
        """An entity enters that can reach some objects."""
        count = self._entered[env] = self._entered[env] + 1
        if count & (count - 1) == 0:
            named = self._named()
            for path, target in reach.changeable:
                for where, value in _values(path, target, named):
                    self._samples.append((env, where, id(target), value))

    def found(
        self, traits: Collection[str], writes: Collection[Path]
    ) -> dict[Any, dict[str, Any]]:
        """By Environment and name, each value as it first was, or ``VARIES``.

        Left out are the traits, what is written at some paths, and the rows appended there.
        """
        known = {*traits, *_written(writes)}
        known |= {name.removesuffix(".0") for name in traits}  # a short list
        rows = tuple(f"{path_text(path)}[" for path in writes if path[-1] == APPEND)
        first: dict[Any, Any] = {}
        found: dict[Any, dict[str, Any]] = collections.defaultdict(dict)
        for env, path, identity, value in self._samples:
            if not ((name := path_text(path)) in known or name.startswith(rows)):
                owner = identity if identity in self._searches.lasting else None
                found[env].setdefault(name, value)
                if first.setdefault((env, name, owner), value) != value:
                    found[env][name] = VARIES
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


def _values(path: Path, target: Any, named: set[str]) -> Iterator[tuple[Path, Any]]:
    if path[0] in (LAST_ROW, TAKEN):
        return
    steps = [s for s in path[1:] if isinstance(s, str) and not s.startswith("__")]
    if not named.issuperset(steps[:-1] if path[-1] == "cell_contents" else steps):
        return
    is_dict = isinstance(target, dict) and path[-1] != "__globals__"
    if is_dict or isinstance(target, list | set | collections.deque | np.ndarray):
        items = target.values() if is_dict else getattr(target, "flat", target)
        some = [*itertools.islice(items, TABLE + 1)]
        values = [category(item) if is_plain(item) else id(item) for item in some]
        is_table = len(some) > TABLE and len(set(values)) > 1
        plain = tuple(category(item) for item in some if is_plain(item))
        yield path, VARIES if is_table else hash(plain)
        return
    for key, value in members(target).items():
        if is_plain(value) and (key in named or key == "cell_contents"):
            yield (*path, key), category(value)


def _written(paths: Iterable[Path]) -> set[str]:
    """The names of what is written at some paths, and of the containers that hold it."""
    return {
        path_text(path[:size])
        for path in paths
        for size in range(1, len(path) + 1)
        if size == len(path) or not isinstance(path[size], str) or path[size][:1] == "<"
    }
