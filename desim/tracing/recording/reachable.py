"""The objects that a running function shares with other code."""

from __future__ import annotations

import collections
import itertools
from collections.abc import Iterator
from types import FrameType
from typing import Any

from simpy import Event
from simpy.resources.base import BaseResource

from desim.tracing.naming import Path, members

MOST_OBJECTS = 100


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
