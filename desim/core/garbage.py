"""Helping Python's garbage collector: to run less often, and to free a finished run."""

from __future__ import annotations

import functools
import gc
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

NEW_OBJECTS = 200_000  # between collections; Python's default is 700

_P = ParamSpec("_P")
_R = TypeVar("_R")


def seldom_collected(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Decorate a function that makes many objects, and keeps most of them."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        before = gc.get_threshold()
        if 0 < before[0] < NEW_OBJECTS:
            gc.set_threshold(NEW_OBJECTS, *before[1:])
        try:
            return function(*args, **kwargs)
        finally:
            gc.set_threshold(*before)

    return call


def cached_by_class(function: Callable[[Any], _R]) -> Callable[[Any], _R]:
    """Cache a function of a class, without keeping the class alive.

    A script makes its classes anew in each run, and they hold all of its variables.
    """
    cached = functools.lru_cache(maxsize=1024)(lambda kind: function(kind()))
    return functools.wraps(function)(lambda kind: cached(weakref.ref(kind)))
