"""An index from the items in a Store to their visits."""

from __future__ import annotations

import collections
from typing import Any

from desim.tracing.recording.tally import Visit


class StoredItems:
    """Visits by their item's identity. Of several with one item, the oldest is first.

    Items need not be hashable, and one object, such as the number 1, may be in a store
    many times.
    """

    def __init__(self) -> None:
        self.size = 0
        self._oldest: dict[int, Visit] = {}
        self._others: dict[int, collections.deque[Visit]] = {}

    def add(self, visit: Visit) -> None:
        """Add the visit of an item that has gone in."""
        self.size += 1
        key = id(visit.item)
        if self._oldest.setdefault(key, visit) is not visit:
            if key not in self._others:
                self._others[key] = collections.deque()
            self._others[key].append(visit)

    def take(self, item: Any) -> Visit | None:
        """Remove and return the oldest visit of this very item, if there is one."""
        key = id(item)
        visit = self._oldest.pop(key, None)
        if visit is not None:
            self.size -= 1
            if self._others and key in self._others:
                if self._others[key]:
                    self._oldest[key] = self._others[key].popleft()
                else:
                    del self._others[key]
        return visit

    def take_nearest(self, item: Any) -> Visit | None:
        """Take the visit of an item that wraps this, like ``(tag, item)``, or the oldest."""
        found = next(iter(self._oldest.values()), None)
        for visit in self._oldest.values():
            if isinstance(visit.item, tuple | list) and id(item) in map(id, visit.item):
                found = visit
                break
        return found and self.take(found.item)

    def remove(self, visit: Visit) -> None:
        """Remove one visit."""
        if self._oldest[id(visit.item)] is visit:
            self.take(visit.item)
        else:
            self._others[id(visit.item)].remove(visit)
            self.size -= 1

    def visits(self) -> list[Visit]:
        """All of them, oldest first."""
        others = (visit for each in self._others.values() for visit in each)
        return sorted([*self._oldest.values(), *others], key=lambda v: v.requested)
