"""Taking back a part's changes to an object, while the part goes on seeing them."""

from __future__ import annotations

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from desim.substitution.effects.paths import APPEND, FEW, ItemKey, Path, path_text
from desim.substitution.effects.reach import own_attributes
from desim.substitution.effects.snapshots import (
    MANY,
    MANY_CELLS,
    are_equal,
    changed_cells,
)
from desim.substitution.recording.attributes import ABSENT, assign

KEPT = 200  # of the items that the part has appended, which it goes on seeing


class HiddenChanges:
    """An object that the part can reach, and the part's own version of it."""

    def __init__(self, target: Any) -> None:
        self.target = target
        self.grows = isinstance(target, list | collections.deque)
        self._items: list[Any] = []
        self._values: dict[Any, Any] = {}

    def open(self) -> None:
        """Remember what the rest of the model sees, and show the part its changes."""
        target = self.target
        self.size = len(target) if self.grows or isinstance(target, dict | set) else 0
        is_long = self.size > MANY or (
            isinstance(target, np.ndarray) and target.size > MANY_CELLS
        )
        self.seen: Any = None if is_long else self._read()
        if self._items:
            target.extend(self._items)
        for key, value in self._values.items():
            if not self.grows or key < len(target):
                assign(target, key, value)

    def close(self, path: Path, is_kept: Callable[[Path], bool]) -> list[str]:
        """Take back the changes at the paths that are not kept; say what they were."""
        target, seen = self.target, self.seen
        self._items, self._values = [], {}
        is_resized = self.grows and len(target) != self.size
        if not is_resized and seen is not None and are_equal(self._read(), seen):
            return []  # as at most steps
        name = repr(path_text(path))
        if is_resized:
            if len(target) < self.size or is_kept((*path, APPEND)):
                return []
            added = [target.pop() for _ in range(len(target) - self.size)]
            self._items = added[:KEPT][::-1]
            return [f"appends to {name}"]
        if seen is None:  # too long to copy at each step, so only growth shows
            added_keys = (
                len(target) - self.size if isinstance(target, dict | set) else 0
            )
            if added_keys <= 0 or is_kept(path):
                return []
            for _ in range(added_keys):
                (target.popitem if isinstance(target, dict) else target.pop)()
            return [f"adds to {name}"]
        now = self._read()
        if isinstance(target, np.ndarray):
            old, changed = changed_cells(target, seen)
            if all(
                is_kept((*path, *map(ItemKey, index))) for index in changed.tolist()
            ):
                return []
            target[...] = old
            return [f"changes {name}"]
        if isinstance(target, set):
            target &= seen
            return [f"adds to {name}"] if now - seen else []
        if self.grows:
            now, seen = dict(enumerate(now)), dict(enumerate(seen))
        is_item = isinstance(target, dict | list) and path[-1] != "__globals__"
        hidden = {
            key: value
            for key, value in now.items()
            if value is not seen.get(key, ABSENT)
            and not is_kept((*path, ItemKey(key) if is_item else key))
        }
        for key in hidden:
            assign(target, key, seen.get(key, ABSENT))
        self._values = dict([*hidden.items()][-FEW:])
        if len(hidden) > 5 or not all(isinstance(key, str) for key in hidden):
            return [f"changes {name}"]
        return [f"sets {path_text((*path, key))!r}" for key in hidden]

    def _read(self) -> Any:
        target = self.target
        if isinstance(target, np.ndarray):
            return target.tobytes()
        if isinstance(target, set):
            return set(target)
        return list(target) if self.grows else own_attributes(target)
