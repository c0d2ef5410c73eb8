"""Hearing when the user's code looks at a station, as in ``len(desk.queue)``."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any

import simpy

from desim.tracing.patching import Patches

# Given a station, an attribute's name and its value, it returns what the code is to see.
Answer = Callable[[Any, str, Any], Any]

_READINGS = [
    (simpy.Resource, ["queue", "put_queue", "users", "count"]),
    (simpy.Store, ["items", "put_queue", "get_queue"]),
    (simpy.Container, ["level", "put_queue", "get_queue"]),
]
_MACHINERY = ("simpy.", "desim.substitution.", "desim.tracing.", "surrogate.")


def answer_readings(patches: Patches, answer: Answer) -> None:
    """Pass each such reading through ``answer``, for as long as the patches last."""
    for kind, names in _READINGS:
        for name in names:
            patches.wrap(kind, name, functools.partial(_Reading, name, answer, patches))


class _Reading:
    def __init__(self, name: str, answer: Answer, patches: Patches, inner: Any) -> None:
        self.name, self.answer, self.patches, self.inner = name, answer, patches, inner

    def __get__(self, station: Any, owner: Any = None) -> Any:
        if station is None:
            return self
        frame = sys._getframe(1)
        value = self._value(station)
        if frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            return value
        return self._answered(station, value, frame)

    def fget(self, station: Any) -> Any:
        """For a hook that takes this for SimPy's own property, and adds a frame."""
        frame, value = sys._getframe(2), self._value(station)
        if frame.f_globals.get("__name__", "").startswith(_MACHINERY):
            return value
        return self._answered(station, value, frame)

    def _value(self, station: Any) -> Any:
        if self.inner is None:
            try:
                return station.__dict__[self.name]
            except KeyError:
                raise AttributeError(self.name) from None
        if isinstance(self.inner, _Reading):
            return self.inner._value(station)
        return self.inner.__get__(station)

    def _answered(self, station: Any, value: Any, frame: Any) -> Any:
        if isinstance(self.inner, _Reading):
            value = self.inner._answered(station, value, frame)
        # A subclass that runs the queue in its own way needs the real lists.
        is_machinery = frame.f_code.co_name.startswith(
            ("_do_", "_trigger_", "__init__")
        )
        if self.patches.undone or (
            is_machinery and frame.f_locals.get("self") is station
        ):
            return value
        return self.answer(station, self.name, value)

    def __set__(self, station: Any, value: Any) -> None:
        station.__dict__[self.name] = value
