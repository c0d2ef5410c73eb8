"""The objects that a running function shares with other code."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from queue import PriorityQueue, Queue
from types import FrameType, ModuleType, SimpleNamespace
from typing import Any

from simpy import Environment, Event
from simpy.resources.base import BaseResource

from desim.core.introspection.user_code import is_users, is_users_class
from desim.tracing.naming import Path, members

MOST_OBJECTS = 100
MOST_ITEMS = 12  # of a list or a dict that may hold counters
_SIZED = (list, dict, set, collections.deque, collections.defaultdict)


def reachable(frame: FrameType, width: int) -> Iterator[tuple[Any, Path, Any]]:
    """Each object that a frame shares, nearest first, with its holder and its path.

    Of a list, only the first ``width`` items are followed.
    """
    code = frame.f_code
    shared = {*code.co_varnames[: code.co_argcount], *code.co_freevars}
    variables = {k: frame.f_globals[k] for k in code.co_names if k in frame.f_globals}
    queue: collections.deque[tuple[Any, Path, Any]] = collections.deque()
    for name, value in (variables | dict(frame.f_locals)).items():
        if name in shared or name in variables or type(value) is not list:
            queue.append((value if name in code.co_varnames else None, (name,), value))
    seen = set()
    while queue:
        home, path, value = queue.popleft()
        if id(value) not in seen and not isinstance(value, int | float | str):
            seen.add(id(value))
            yield home, path, value
            if not isinstance(value, Event | BaseResource):  # their lists are SimPy's
                most = width if isinstance(value, list | collections.deque) else 200
                inside = itertools.islice(members(value), most)
                queue.extend((value, (*path, step), member) for step, member in inside)


def shared_lists(frame: FrameType) -> Iterator[Any]:
    """The plain lists and deques among the nearest objects that a frame shares."""
    for _, _, value in itertools.islice(reachable(frame, 8), MOST_OBJECTS):
        if type(value) in (list, collections.deque):
            yield value


def shared_amounts(frame: FrameType) -> dict[Any, float]:
    """The whole numbers near a frame, and the lengths of its lists, dicts and sets."""
    found: dict[Any, float] = {}
    public = [item for item in frame.f_globals.items() if item[0][:2] != "__"]
    holders = [(0, list(frame.f_locals.items())), (1, public)]
    seen = set()
    for holder, items in holders:
        for name, value in items:
            if type(value) in (int, bool):
                found[holder, name] = value
            elif type(value) in _SIZED:
                found[holder, name] = len(value)
            is_new = id(value) not in seen and len(holders) < MOST_OBJECTS
            if is_new and (inside := _inside(value)):
                seen.add(id(value))
                holders.append((id(value), inside))
    return found


def _inside(value: Any) -> list[tuple[Any, Any]]:
    kind = type(value)
    if issubclass(kind, dict) or kind is list:
        items = enumerate(value) if kind is list else value.items()
        return list(items) if len(value) <= MOST_ITEMS else []
    if kind is ModuleType:
        is_own = is_users(vars(value))
    else:
        owner = value if issubclass(kind, type) else kind
        is_own = owner in (SimpleNamespace, Queue, PriorityQueue) or is_users_class(
            owner
        )
    is_simpy = issubclass(kind, BaseResource | Event | Environment)
    fields = getattr(value, "__dict__", {}).items() if is_own and not is_simpy else ()
    return [field for field in fields if field[0][:2] != "__"]
