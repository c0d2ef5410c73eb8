"""Keeping Python's garbage collector from going over the same records again and again."""

from __future__ import annotations

import contextlib
import gc
from collections.abc import Iterator

NEW_OBJECTS = 200_000  # between collections; Python's default is 700


@contextlib.contextmanager
def seldom_collected() -> Iterator[None]:
    """For code that makes many objects and keeps most. It serves as a decorator too."""
    before = gc.get_threshold()
    if not 0 < before[0] < NEW_OBJECTS:
        yield
        return
    gc.set_threshold(NEW_OBJECTS, *before[1:])
    try:
        yield
    finally:
        gc.set_threshold(*before)
