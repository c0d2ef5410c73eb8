"""Copies of the objects that a part can reach, and how they have changed since."""

from __future__ import annotations

import collections
import contextlib
import functools
import operator
import types
from collections.abc import Callable, Collection, Iterator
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
        self.reach, self.keys, self.is_stale = reach, list[Any](), False
        self._live = [self._view(target) for _, target in reach.changeable]
        self._links = [*zip(*reach.links, strict=True)] or [(), (), ()]
        self._sizes = [*map(len, reach.opened)]

    def is_current(self) -> bool:
        """Whether the paths still lead to the same objects, and to no new ones."""
        containers, keys, items = self._links
        try:
            same = all(map(operator.is_, map(_ITEM, containers, keys), items))
        except LookupError:
            return False
        return (
            same and not self.is_stale and self._sizes == [*map(len, self.reach.opened)]
        )

    def take(self, keys: Collection[Any]) -> list[Any]:
        """Copies, for an entity with these keys."""
        self.keys[:] = keys
        return [*map(_COPY, self._live)]

    def changes(self, before: list[Any], but: Collection[int] = ()) -> Iterator[Change]:
        """What has changed since some copies were taken, but for objects with some ids."""
        if are_equal(self._live, before):
            return
        for (path, target), live, old in zip(
            self.reach.changeable, self._live, before, strict=True
        ):
            if not (are_equal(live, old) or id(target) in but):
                yield from _changes(path, target, old, live.copy())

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
    """Those of an item, and those of its server, which are kept for the next item.

    An object that both can reach counts as the item's.
    """

    def __init__(self, item: Snapshots, server: Snapshots) -> None:
        self._item, self._server, self.is_stale = item, server, False
        own, other = item.reach, server.reach
        rest = [each for each in other.changeable if id(each[1]) not in own.paths]
        self.reach = Reach(
            other.paths | own.paths,
            own.objects + other.objects,
            own.changeable + rest,
            has_frames=own.has_frames or other.has_frames,
        )

    def is_current(self) -> bool:
        """Whether both are."""
        return (
            not self.is_stale and self._item.is_current() and self._server.is_current()
        )

    def take(self, keys: Collection[Any]) -> list[Any]:
        """Copies, for an entity with these keys."""
        return [self._item.take(keys), self._server.take(keys)]

    def changes(self, before: list[Any]) -> Iterator[Change]:
        """What has changed since some copies were taken."""
        yield from self._item.changes(before[0])
        yield from self._server.changes(before[1], self._item.reach.paths)


_COPY, _ITEM = operator.methodcaller("copy"), operator.getitem


class _Computed:
    def __init__(self, copy: Callable[[], Any]) -> None:
        self.copy = copy

    def __eq__(self, other: object) -> Any:
        return self.copy() == other


def are_equal(one: Any, other: Any) -> bool:
    """Whether two copies are known to be equal."""
    with contextlib.suppress(Exception):  # an array cannot say if it is equal
        return bool(one == other)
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
    pairs = enumerate(zip(old, now, strict=False))
    moved = [(index, a, b) for index, (a, b) in pairs if a is not b]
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
