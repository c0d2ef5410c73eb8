"""Copies of the objects that a part can reach, and how they have changed since."""

from __future__ import annotations

import collections
import functools
import itertools
import operator
import types
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from simpy import Environment
from simpy.resources.base import BaseResource

from desim.substitution.effects.paths import APPEND, FEW, REMOVE, ItemKey, Path
from desim.substitution.effects.reach import Reach, own_attributes, own_keys
from desim.substitution.recording.attributes import ABSENT, members, own_dict

MANY = 1_000  # of a longer container, only its growth and an entity's own keys are seen
MANY_CELLS = 20_000  # the same for an array
OTHER = "<other>"  # the key of a change that is neither a setting nor an append

_LENGTH = "<length>"


class Change(NamedTuple):
    """A key of the object at ``path`` has a new value, or ``APPEND`` has added one."""

    path: Path
    key: Any
    old: Any
    new: Any


class Snapshots:
    """Takes and compares copies of all that a reach may change.

    This runs at each step of a recording, so the usual case, in which nothing has
    changed, loops only in C.
    """

    def __init__(self, reach: Reach) -> None:
        self.reach, self.is_stale = reach, False
        self.keys: Collection[Any] = ()
        self._live = [self._view(target) for _, target in reach.changeable]
        self._links = [*zip(*reach.links, strict=True)] or [(), (), ()]
        self._sizes = [*map(len, reach.opened)]
        self.objects = dict(reach.changeable)

    def is_current(self) -> bool:
        """Whether the paths still lead to the same objects, and to no new ones."""
        containers, keys, items = self._links
        if self.is_stale or self._sizes != [*map(len, self.reach.opened)]:
            return False
        try:
            return all(map(operator.is_, map(_ITEM, containers, keys), items))
        except LookupError:
            return False

    def take(self, keys: Collection[Any]) -> list[Any]:
        """Copies, for an entity with these keys."""
        self.keys = keys
        return [*map(_COPY, self._live)]

    def changes(self, before: list[Any], paths: Mapping[int, Path]) -> list[Change]:
        """What has changed since some copies were taken, of the objects at these paths."""
        try:
            differ = [*map(operator.ne, self._live, before)]
        except Exception:
            differ = [not same for same in map(are_equal, self._live, before)]
        found: list[Change] = []
        for index in itertools.compress(itertools.count(), differ):
            path, target = self.reach.changeable[index]
            if paths[id(target)] is path:
                found += _changes(path, target, before[index], self._live[index].copy())
        return found

    def _view(self, target: Any) -> Any:
        """Something that has ``copy``, and equals a copy until the target changes."""
        if isinstance(target, np.ndarray):
            if target.size > MANY_CELLS:
                return _Computed(functools.partial(self._own_rows, target))
            return _Computed(target.tobytes)
        if isinstance(target, dict | list | set | collections.deque):
            if len(target) > MANY:
                return _Computed(functools.partial(self._own_items, target))
            if type(target) in (dict, list, set):
                return target
            plain = dict if isinstance(target, dict) else list
            return _Computed(functools.partial(plain, target))
        if type(target) is types.CellType:
            return _Computed(functools.partial(members, target))
        is_simpy = isinstance(target, BaseResource | Environment)
        if is_simpy or own_dict(target) is None:
            return _Computed(functools.partial(own_attributes, target))
        return vars(target)

    def _own_items(self, target: Any) -> dict[Any, Any]:
        keys = () if isinstance(target, set) else own_keys(target, self.keys)
        return {key: target[key] for key in keys} | {_LENGTH: len(target)}

    def _own_rows(self, array: Any) -> dict[Any, bytes]:
        return {key: array[key].tobytes() for key in own_keys(array, self.keys)}


class JoinedSnapshots:
    """Those of several searches. An object counts as the first one's that found it."""

    def __init__(self, pieces: Sequence[Snapshots]) -> None:
        self._pieces, self.reach = pieces, Reach()
        whole = self.reach
        for reach in (piece.reach for piece in pieces):
            if whole.paths.keys().isdisjoint(reach.paths):
                whole.changeable += reach.changeable
            else:
                whole.changeable += [
                    each for each in reach.changeable if id(each[1]) not in whole.paths
                ]
            whole.paths = reach.paths | whole.paths
            whole.objects += reach.objects
            whole.long += reach.long
            whole.has_frames |= reach.has_frames

    def is_current(self) -> bool:
        """Whether all are."""
        return all(map(Snapshots.is_current, self._pieces))

    def expire(self, path: Path) -> None:
        """The object at a path now leads to one that no search has met."""
        holders = [piece for piece in self._pieces if path in piece.objects]
        for piece in holders or self._pieces:
            piece.is_stale = True

    def object_at(self, path: Path) -> Any:
        """The object at a path, or None unless copies are taken of it."""
        for piece in self._pieces:
            if path in piece.objects:
                return piece.objects[path]
        return None

    def take(self, keys: Collection[Any]) -> list[Any]:
        """Copies, for an entity with these keys."""
        return [piece.take(keys) for piece in self._pieces]

    def changes(self, before: list[Any]) -> list[Change]:
        """What has changed since some copies were taken."""
        found = []
        for piece, copies in zip(self._pieces, before, strict=True):
            found += piece.changes(copies, self.reach.paths)
        return found


_COPY, _ITEM = operator.methodcaller("copy"), operator.getitem


class _Computed:
    def __init__(self, copy: Callable[[], Any]) -> None:
        self.copy = copy

    def __eq__(self, other: object) -> Any:
        return self.copy() == other


def are_equal(one: Any, other: Any) -> bool:
    """Whether two copies are known to be equal."""
    try:
        return bool(one == other)
    except Exception:  # an array cannot say if it is equal
        return False


def _changes(path: Path, target: Any, old: Any, now: Any) -> Iterator[Change]:
    if isinstance(target, np.ndarray):
        blocks = {(): old} if isinstance(old, bytes) else {(k,): old[k] for k in old}
        for row, data in blocks.items():
            yield from _cells((*path, *map(ItemKey, row)), target[(*row, ...)], data)
    elif isinstance(target, set):
        yield Change(path, OTHER, None, None)
    elif isinstance(old, list):
        yield from _list_changes(path, old, now, isinstance(target, list))
    else:
        is_item = isinstance(target, dict | list) and path[-1] != "__globals__"
        added = now.pop(_LENGTH, 0) - old.get(_LENGTH, 0)
        if added < 0:
            yield Change(path, OTHER, None, None)
            return
        if isinstance(target, dict):
            latest = zip(range(added), reversed(target.items()), strict=False)
            now |= dict(item for _, item in latest)
        else:
            for index in range(-added, 0):
                yield Change(path, APPEND, ABSENT, target[index])
        for key in old | now:
            before, after = old.get(key, ABSENT), now.get(key, ABSENT)
            is_appended = before is ABSENT and isinstance(target, list)
            if after is not before and key != _LENGTH and not is_appended:
                yield Change(path, ItemKey(key) if is_item else key, before, after)


def _list_changes(
    path: Path, old: list[Any], now: list[Any], may_set: bool
) -> Iterator[Change]:
    only_grew = are_equal(old, now[: len(old)])
    differ = () if only_grew else map(operator.is_not, old, now)
    places = itertools.compress(itertools.count(), differ)
    moved = [(index, old[index], now[index]) for index in places]
    first = moved[0][0] if moved else len(now)
    if len(now) == len(old) - 1 and all(
        map(operator.is_, old[first + 1 :], now[first:])
    ):
        yield Change(path, REMOVE, ABSENT, old[first])
        return
    is_shifted = moved and (len(now) > len(old) or not may_set or len(moved) > FEW)
    if len(now) < len(old) or is_shifted:
        yield Change(path, OTHER, None, None)
        return
    yield from (Change(path, ItemKey(index), a, b) for index, a, b in moved)
    yield from (Change(path, APPEND, ABSENT, item) for item in now[len(old) :])


def changed_cells(array: Any, data: bytes) -> tuple[Any, Any]:
    """An array as it was, from its bytes then, and the indices at which it now differs."""
    old = np.frombuffer(data, array.dtype).reshape(array.shape)
    return old, np.argwhere((old != array) & ((old == old) | (array == array)))


def _cells(path: Path, array: Any, data: bytes) -> Iterator[Change]:
    old, changed = changed_cells(array, data)
    if len(changed) > FEW:
        yield Change(path, OTHER, None, None)
        return
    for index in map(tuple, changed.tolist()):
        whole = (*path, *map(ItemKey, index))
        yield Change(whole[:-1], whole[-1], old[index].item(), array[index].item())
