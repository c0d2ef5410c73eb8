"""Temporary changes to classes and modules, undone in the right order."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

_ABSENT = object()
_LOCK = threading.Lock()
_APPLIED: list[tuple[Patches, Any, str, Any]] = []


class Patches:
    """A set of attributes that ``undo`` puts back.

    Sets may nest, and may overlap in different threads. One that ends under a later
    one stays until that ends too, so a hook must do nothing once ``undone`` is true.
    """

    def __init__(self) -> None:
        self.undone = False

    def wrap(self, owner: Any, name: str, make: Callable[[Any], Any]) -> None:
        """Set ``owner.name`` to ``make(what it is now)``."""
        with _LOCK:
            _APPLIED.append((self, owner, name, vars(owner).get(name, _ABSENT)))
            setattr(owner, name, make(getattr(owner, name, None)))

    def set(self, owner: Any, name: str, value: Any) -> None:
        """Set ``owner.name`` to a value."""
        self.wrap(owner, name, lambda _: value)

    def undo(self) -> None:
        """Restore what was there."""
        with _LOCK:
            self.undone = True
            while _APPLIED and _APPLIED[-1][0].undone:
                _, owner, name, before = _APPLIED.pop()
                if before is _ABSENT:
                    delattr(owner, name)
                else:
                    setattr(owner, name, before)
