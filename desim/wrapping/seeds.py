"""Different random numbers in each replication, for code that fixes its seed."""

from __future__ import annotations

import collections
import contextlib
import functools
import random
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from desim.core.global_state import seeded_globals
from desim.core.streams import derive_seed

# Each way to seed, with the place of the seed among its arguments and its keyword.
_SEEDERS: list[Any] = [
    (random, "seed", 0, "a"),
    (np.random, "seed", 0, "seed"),
    (random.Random, "seed", 1, "a"),
    (np.random, "default_rng", 0, "seed"),
]
_NOW = threading.local()


@contextlib.contextmanager
def reseeded(seed: int) -> Iterator[None]:
    """Mix ``seed`` into every seed that the block sets, and into those it leaves open.

    Generators that had equal seeds still agree, and those that differed still differ.

    >>> def draw(seed):
    ...     with reseeded(seed):
    ...         random.seed(42)
    ...         return random.random()
    >>> draw(1) == draw(1) != draw(2)
    True
    """
    with seeded_globals(seed):
        originals = [getattr(owner, name) for owner, name, *_ in _SEEDERS]
        outer = getattr(_NOW, "state", None)
        _NOW.state = seed, collections.Counter()
        for (owner, name, *where), original in zip(_SEEDERS, originals, strict=True):
            setattr(owner, name, _mixing(original, *where))
        try:
            yield
        finally:
            _NOW.state = outer
            for (owner, name, *_), original in zip(_SEEDERS, originals, strict=True):
                setattr(owner, name, original)


def mixed_seed(given: Any = None) -> Any:
    """A seed with that of the ``reseeded`` block mixed in, if there is one."""
    if getattr(_NOW, "state", None) is None:
        return given
    return _mixed(given, sys._getframe(1))


def _mixing(original: Callable[..., Any], place: int, keyword: str) -> Any:
    @functools.wraps(original)
    def seeder(*args: Any, **kwargs: Any) -> Any:
        # A module that imported this by name keeps it after the block has ended.
        if getattr(_NOW, "state", None) is None:
            return original(*args, **kwargs)
        given = args[place] if len(args) > place else kwargs.pop(keyword, None)
        mixed = _mixed(given, sys._getframe(1))
        return original(*args[:place], mixed, *args[place + 1 :], **kwargs)

    return seeder


def _mixed(given: Any, caller: Any) -> Any:
    seed, unseeded = _NOW.state
    if isinstance(given, np.random.Generator | np.random.BitGenerator):
        return given
    if isinstance(given, np.random.SeedSequence):
        given = given.generate_state(4)
    elif given is None:
        # Counted by caller, so that a library's first import shifts no other seed.
        while caller.f_back and caller.f_globals.get("__name__") == "random":
            caller = caller.f_back
        module = caller.f_globals.get("__name__")
        unseeded[module] += 1
        given = ("unseeded", module, unseeded[module])
    return derive_seed(seed, given) % 2**32
