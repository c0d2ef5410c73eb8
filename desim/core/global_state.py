"""Seeding the global generators for a run, and the lock that guards global state."""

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

from desim.core.streams import derive_seed

# Re-entrant, because a traced run may be of a substituted, wrapped model.
GLOBAL_STATE = threading.RLock()

_NOW = threading.local()
# Modules that ask for a seed on behalf of their caller.
_GO_BETWEENS = ("random", "desim.running.seed_calls")


def holds_global_state() -> bool:
    """Whether this thread is inside a run or a trace."""
    return bool(GLOBAL_STATE._is_owned())  # type: ignore[attr-defined]


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed ``random`` and ``numpy.random`` for a block, alone, and restore them.

    Generators that the block makes without a seed follow from ``seed`` too.

    >>> def draw():
    ...     with seeded_globals(1):
    ...         return np.random.default_rng().random()
    >>> draw() == draw()
    True
    """
    with GLOBAL_STATE:
        python_state, numpy_state = random.getstate(), np.random.get_state()
        outer = getattr(_NOW, "run", None)
        with contextlib.nullcontext() if outer else _without_entropy():
            try:
                seed_globals(seed)
                yield
            finally:
                _NOW.run = outer
                random.setstate(python_state)
                np.random.set_state(numpy_state)


def seed_globals(seed: int) -> None:
    """Inside ``seeded_globals``, begin again from another seed."""
    random.seed(seed)
    np.random.seed(seed)
    _NOW.run = seed, collections.Counter()


@contextlib.contextmanager
def _without_entropy() -> Iterator[None]:
    """Give numpy and ``random.Random`` our seeds where they would ask the system."""
    numpy: Any = np.random.bit_generator
    python: Any = random.Random
    randbits, seed = numpy.randbits, python.seed
    numpy.randbits = lambda bits: _next_seed() or randbits(bits)
    python.seed = _with_default(seed)
    try:
        yield
    finally:
        numpy.randbits, python.seed = randbits, seed


@functools.lru_cache(maxsize=1)
def _with_default(original: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(original)
    def seed(self: random.Random, a: Any = None, version: int = 2) -> None:
        original(self, _next_seed() if a is None else a, version)

    return seed


def _next_seed() -> int | None:
    """A seed for a generator that has none; None if it is not the run's."""
    if not (run := getattr(_NOW, "run", None)):  # another thread
        return None
    caller = sys._getframe(2)
    while caller.f_back and caller.f_globals.get("__name__") in _GO_BETWEENS:
        caller = caller.f_back
    module = str(caller.f_globals.get("__name__"))
    if module == "tempfile":  # its names must differ between processes
        return None
    # Counted by caller, so that a library's first import shifts no other seed.
    seed, made = run
    made[module] += 1
    return derive_seed(seed, "unseeded", module, made[module])
