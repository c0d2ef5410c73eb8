"""Searching from each entity's variables, without searching the model again each time.

Most of what an entity can reach is *lasting*: other entities reach it too. A search stops
at such objects, and what lies behind them is kept from an earlier search.
"""

from __future__ import annotations

import types
from collections.abc import Collection
from typing import Any

from desim.substitution.effects.paths import ItemKey, Path
from desim.substitution.effects.reach import (
    Lead,
    Reach,
    ReachSearch,
    Roots,
    leads_from,
    own_keys,
)
from desim.substitution.effects.snapshots import JoinedSnapshots, Snapshots
from desim.substitution.recording.itinerary import is_plain

LASTING = 10  # entities; an item that is handed down a line meets a few
REUSES = 100  # of one search; its containers may have grown long by then
NESTED = 3  # long containers within each other
KEPT = 256  # searches of lasting objects


class Searches:
    """Gives the snapshots of all that some roots lead to, for the entities of one run."""

    def __init__(self) -> None:
        self.search = ReachSearch()
        self.lasting: set[int] = set()
        # An object, the latest entity to meet it, and how many have.
        self._met: dict[int, tuple[Any, Any, int]] = {}
        self._kept: dict[Any, tuple[Snapshots, int]] = {}  # with their uses
        self._latest: tuple[Any, JoinedSnapshots, int] = None, JoinedSnapshots([]), 0

    def __call__(
        self, entity: Any, roots: Roots, server: Roots, keys: Collection[Any]
    ) -> JoinedSnapshots:
        """Those of an entity with some keys, and of the server that works on it."""
        identity = len(self.search.names), id(server), *map(_identity, roots)
        known, found, uses = self._latest
        if identity == known and uses < REUSES and found.is_current():
            self._latest = known, found, uses + 1
            return found
        found = self._searched(entity, roots, server, keys)
        # The roots stay alive in what was found, so no other object can have their ids.
        self._latest = None if found.reach.long else identity, found, 0
        return found

    def _searched(
        self, entity: Any, roots: Roots, server: Roots, keys: Collection[Any]
    ) -> JoinedSnapshots:
        while True:
            count = len(self.search.names)
            own = self.search(leads_from(roots), self.lasting)
            self._meet(own, entity)
            starts = own.border, leads_from(server)
            pieces = [Snapshots(own), *map(self._behind, filter(None, starts))]
            found = JoinedSnapshots(pieces)
            for _ in range(NESTED):
                if not (items := _items_for(keys, found.reach)):
                    break
                more = self.search(leads_from(items), found.reach.paths)
                found = JoinedSnapshots(pieces := [*pieces, Snapshots(more)])
            if len(self.search.names) == count:
                return found

    def _meet(self, reach: Reach, entity: Any) -> None:
        for identity, value in zip(reach.paths, reach.objects, strict=True):
            _, latest, count = self._met.get(identity, (None, None, 0))
            self._met[identity] = (
                value,
                entity,
                (count := count + (latest is not entity)),
            )
            if count >= LASTING:
                self.lasting.add(identity)

    def _behind(self, leads: list[Lead]) -> Snapshots:
        key = len(self.search.names), *((each.path, id(each.value)) for each in leads)
        found, uses = self._kept.pop(key, (None, 0))
        if found is None or uses >= REUSES or not found.is_current():
            found, uses = Snapshots(self.search(leads)), 0
        if len(self._kept) >= KEPT:
            del self._kept[next(iter(self._kept))]
        self._kept[key] = found, uses + 1
        return found


def _identity(root: tuple[Path, Any]) -> Any:
    """Each call has a new function for its scope, which stands for its variables."""
    path, value = root
    if type(value) is types.FunctionType:
        return (
            path,
            id(value.__globals__),
            value.__code__,
            *map(id, value.__closure__ or ()),
        )
    return None if is_plain(value) else (path, id(value))


def _items_for(keys: Collection[Any], reach: Reach) -> Roots:
    """In a long container, only an entity's own keys are looked up."""
    return [
        ((*path, ItemKey(key)), item)
        for path, container in reach.long
        for key in own_keys(container, keys)
        if not is_plain(item := container[key]) and id(item) not in reach.paths
    ]
