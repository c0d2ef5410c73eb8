"""Noting what the code of one entity changes, step by step."""

from __future__ import annotations

import dataclasses
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import simpy

from desim.substitution.effects import frames, rows
from desim.substitution.effects.overwrites import Overwrites
from desim.substitution.effects.paths import (
    APPEND,
    CELL,
    FEW,
    FIELD,
    LAST_ROW,
    NEW,
    REPEATABLE,
    SIGNAL,
    TAKEN,
    TRAIT,
    ItemKey,
    Path,
    is_same_key,
    kind_of,
)
from desim.substitution.effects.reach import Reach, Roots
from desim.substitution.effects.searches import Searches
from desim.substitution.effects.signals import RENEW, SUCCEED
from desim.substitution.effects.snapshots import (
    OTHER,
    Change,
    JoinedSnapshots,
)
from desim.substitution.recording.attributes import ABSENT, OPAQUE, values_of
from desim.substitution.recording.itinerary import is_plain


@dataclasses.dataclass(slots=True)
class Note:
    """One plain value that was written, after ``position`` steps of a passage.

    ``root`` has the path and the ``id`` of the object in which a copy showed the change.
    ``station`` is set if the note belongs to an exchange there.
    """

    position: int
    path: Path
    key: Any
    value: Any
    before: Any = ABSENT
    root: Any = None
    station: Any = None


class Tracker:
    """Follows what can be reached from an entity's variables.

    Attributes:
        roots: Where the search starts: the entity's arguments and scope.
        keys: What the steps that differ between entities stand for, for this one.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self.roots: Roots = [((name,), value) for name, value in arguments.items()]
        self._server: Roots = ()
        self.keys: dict[Any, Any] = {
            (TRAIT, name): value
            for name, value in values_of(arguments).items()
            if value is not None
            and (
                is_plain(value)
                or (name in arguments and type(value).__hash__ is object.__hash__)
            )
        }
        self.snapshots: JoinedSnapshots | None = None
        self._row: Roots = ()
        self._taken: Roots = ()
        self._before: list[Any] | None = None
        self._told: list[Change] = []  # what hooks saw, where no copy would show it
        self._added, self._has_new_row = 0, False

    def serve_from(self, roots: Roots) -> None:
        """The entity has come to a server that has these variables."""
        if roots is not self._server:
            self._server, self.snapshots = roots, None

    def take(self, item: Any) -> None:
        """The entity has got an item from a store."""
        self._taken = [((TAKEN,), item)]
        if not is_plain(item):
            self.snapshots = None

    def reach(self, searches: Searches) -> Reach:
        """What its code can reach now."""
        if self._has_new_row or not (self.snapshots and self.snapshots.is_current()):
            roots = [*self._row, *self.roots, *self._taken]
            self.snapshots = searches(self, roots, self._server, [*self.keys.values()])
            self._has_new_row = False
        assert self.snapshots is not None
        return self.snapshots.reach

    def look(self, searches: Searches) -> Reach:
        """Take copies, before the part's code runs."""
        reach = self.reach(searches)
        assert self.snapshots is not None
        self._before = self.snapshots.take(self.keys.values())
        return reach

    def path_to(self, target: Any) -> Path | None:
        """How the entity's variables lead to an object, if they do."""
        return self.snapshots.reach.paths.get(id(target)) if self.snapshots else None

    def function_with(self, code: types.CodeType) -> Any:
        """The function with some code, if the entity's variables lead to one."""
        found = self.snapshots.reach.objects if self.snapshots else ()
        functions = (each for each in found if type(each) is types.FunctionType)
        return next((each for each in functions if each.__code__ is code), None)

    def tell(self, change: Change) -> None:
        """Note a signal, or a write to a DataFrame."""
        self._told.append(change)

    def tell_row(self, path: Path, row: frames.Row | None) -> None:
        """Note a write to a DataFrame."""
        self._told += self._cells(path, row)

    def notes(self, position: int, point: Any, overwrites: Overwrites) -> list[Note]:
        """What has been written since ``look``, at a point in the code."""
        before, self._before = self._before, None
        if before is None or self.snapshots is None:
            return []
        changes = self.snapshots.changes(before)
        changes += overwrites.unseen(point, changes, self.snapshots, self.keys)
        if not (changes or self._told):
            return []
        snapshots, told, self._told = self.snapshots, self._told, []
        counts: dict[Any, int] = {}
        found = []
        for change in _with_renewals(told, changes):
            owner = snapshots.object_at(change.path)
            root = None if owner is None else (change.path, id(owner))
            for path, key, old, new in self._simple(change):
                note = Note(position, path, key, new, old, root)
                found += self._fields(note, snapshots, counts)
        return found

    def _simple(self, change: Change) -> Iterator[Change]:
        """A change, or the changes to the contents of a container that it put there."""
        path, key, old, new = change
        if type(key) is ItemKey and old is ABSENT:
            self._note_new(key.value)
        inner, was_empty = (*path, key), old is ABSENT or is_plain(old)
        if kind_of(key) or (self.path_to(new) and (was_empty or self.path_to(old))):
            yield change
        elif frames.is_frame(new) and frames.is_frame(old) and len(new) > len(old):
            for row in frames.added_rows(old, new):
                yield from self._cells(inner, row)
        elif type(new) is dict and was_empty and len(new) <= FEW:
            for name, value in new.items():
                yield from self._simple(Change(inner, ItemKey(name), ABSENT, value))
        elif (type(new) is list and was_empty) or _extends(new, old):
            items = new[0 if was_empty else len(old) :][:FEW]
            yield from (Change(inner, APPEND, ABSENT, item) for item in items)
        elif new is ABSENT:
            yield change
        elif isinstance(old, list | dict | np.ndarray) or frames.is_frame(old):
            yield Change(inner, OTHER, None, None)
        else:
            yield change
        is_object = not (is_plain(new) or isinstance(new, simpy.Event))
        if self.snapshots and is_object and key != APPEND and not self.path_to(new):
            self.snapshots.expire(path)

    def _cells(self, path: Path, row: frames.Row | None) -> list[Change]:
        if row is None:
            return [Change(path, OTHER, None, None)]
        if not row.old:
            self._note_new(row.label)
        inner = (*path, ItemKey(row.label))
        return [
            Change(inner, (CELL, name), row.old.get(name, ABSENT), value)
            for name, value in row.new.items()
        ]

    def _note_new(self, key: Any) -> None:
        if is_plain(key) and not any(
            step[0] == NEW and is_same_key(key, own) for step, own in self.keys.items()
        ):
            self.keys[NEW, self._added] = key
            self._added += 1

    def _fields(
        self, note: Note, snapshots: JoinedSnapshots, counts: dict[Any, int]
    ) -> list[Note]:
        """A note for each plain value in a row."""
        key, value = note.key, note.value
        repeats = kind_of(key) in REPEATABLE
        if key == OTHER or (is_plain(value) and not repeats):
            return [dataclasses.replace(note, value=OPAQUE) if key == OTHER else note]
        try:
            form, values = rows.describe(value, snapshots.reach.paths)
        except rows.NoForm:
            return [dataclasses.replace(note, value=OPAQUE)]
        if key == APPEND and form[0] in ("fields", "list"):
            self._row, self._has_new_row = [((LAST_ROW,), value)], True
        number = counts[note.path, key] = counts.get((note.path, key), -1) + 1
        return [
            Note(
                note.position,
                note.path,
                (FIELD, key, number, form, i),
                v,
                root=note.root,
            )
            for i, v in enumerate(values)
        ]


def _extends(new: Any, old: Any) -> bool:
    """Whether a list or an array has been replaced by itself and a few more items."""
    if type(new) is not type(old) or type(new) not in (list, np.ndarray):
        return False
    return len(old) < len(new) <= len(old) + FEW and getattr(new, "ndim", 1) == 1


def _with_renewals(told: list[Change], changes: list[Change]) -> list[Change]:
    """All the changes, signals last. A new event in a triggered one's place is one act."""
    renewed = {
        (*each.path, each.key): each
        for each in changes
        if type(each.new) is simpy.Event
    }
    for index, each in enumerate(told):
        if each.key == (SIGNAL, SUCCEED) and each.path in renewed:
            told[index] = each._replace(key=(SIGNAL, RENEW))
            changes = [other for other in changes if other is not renewed[each.path]]
    return changes + told
