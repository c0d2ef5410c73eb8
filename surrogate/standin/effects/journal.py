"""What one entity has written so far, so that it can be taken back and written anew."""

from __future__ import annotations

import math
from typing import Any

from desim.substitution.effects import frames
from desim.substitution.effects.paths import step_into
from desim.substitution.recording.attributes import ABSENT, assign
from desim.substitution.recording.itinerary import is_number


class Journal:
    """A row that is written anew keeps its place in its list, so lists stay in order."""

    def __init__(self) -> None:
        self._sets: list[tuple[Any, Any, bool, Any, Any]] = []
        self._rows: list[tuple[Any, int, Any]] = []  # a list, an index and the row
        self._vacant: list[tuple[Any, int, Any]] = []

    def note_set(self, owner: Any, key: Any, adds: bool, old: Any, new: Any) -> None:
        """A key has been set."""
        if new is not old:
            self._sets.append((owner, key, adds, old, new))

    def append(self, items: Any, row: Any) -> None:
        """Append a row, or put it in the place of one that was taken back."""
        for number, (other, index, old) in enumerate(self._vacant):
            if other is items:
                del self._vacant[number]
                # Others may have emptied the list since, as at the end of a warm-up.
                if (index := _index_of(items, index, old)) >= 0:
                    items[index] = row
                    self._rows.append((items, index, row))
                return
        self._rows.append((items, len(items), row))
        items.append(row)

    def take_back(self) -> None:
        """Undo what was set. Rows stay until they are replaced, or until ``settle``."""
        while self._sets:
            owner, key, adds, old, new = self._sets.pop()
            is_cell = isinstance(owner, frames.Cells)
            now = (
                frames.cell(owner.frame, owner.label, key)
                if is_cell
                else step_into(owner, key)
            )
            if adds and is_number(now):  # others may have added to it since
                is_known = is_number(old) and old == old
                old = old if now == new else now - new + (old if is_known else 0)
            elif not (now is new or (is_number(now) and now == new)):
                continue
            if not is_cell:
                assign(owner, key, old)
            elif old is not ABSENT or is_number(now):
                frames.write_row(
                    owner.frame, owner.label, {key: math.nan if old is ABSENT else old}
                )
        self._vacant, self._rows = self._vacant + self._rows, []

    def settle(self) -> None:
        """Remove the rows that were taken back and not replaced."""
        while self._vacant:
            items, index, row = self._vacant.pop()
            if (index := _index_of(items, index, row)) >= 0:
                del items[index]


def _index_of(items: Any, latest: int, row: Any) -> int:
    """Where a row is now, or -1. It can only have moved towards the front."""
    first = min(latest, len(items) - 1)
    return next((i for i in range(first, -1, -1) if items[i] is row), -1)
