"""Recording the seeds that a run sets, and changing some to see what they decide."""

from __future__ import annotations

import collections
import contextlib
import random
import re
import sys
import threading
import types
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from desim.core import global_state
from desim.core.errors import OWN_CODE
from desim.core.introspection.user_code import is_installed
from desim.core.streams import derive_seed

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_GLOBAL = {"random.seed": random.seed, "numpy.random.seed": np.random.seed}
_SEEDERS: dict[str, Any] = _GLOBAL | {
    name: getattr(np.random, name)
    for name in ("default_rng", "RandomState", "SeedSequence", *_BIT_GENERATORS)
}
_SEED_ARGUMENT = re.compile("seed|random_state|rng")

_THREAD = threading.local()


class SeedCall(NamedTuple):
    """A call that set a seed, and whether the user's own code chose that seed.

    Its ``place`` is the file and line, and how many such calls that line had made before.
    """

    function: str
    seed: str
    by_user: bool
    place: tuple[str, int, int]

    @property
    def is_global(self) -> bool:
        """Whether it seeds the generator that a whole module draws from."""
        return self.function in _GLOBAL

    def __str__(self) -> str:
        return f"{self.function}({self.seed})"


@contextlib.contextmanager
def watching_seeds(
    namespaces: Iterable[dict[str, Any]], changing: Collection[SeedCall] = ()
) -> Iterator[set[SeedCall]]:
    """Yield the calls that set a seed in a block. Those in ``changing`` get another.

    ``namespaces`` are the modules that may have imported a seeding function by name.

    >>> with watching_seeds([]) as calls:
    ...     _ = np.random.default_rng(42)
    >>> calls  # doctest: +ELLIPSIS
    {SeedCall(function='default_rng', seed='42', ...)}
    """
    patched = [
        (namespace, name, value)
        for namespace in (vars(random), vars(np.random), *namespaces)
        for name, value in list(namespace.items())
        if id(value) in _WATCHERS
    ]
    python: Any = random.Random
    method, calls = python.seed, set[SeedCall]()
    _THREAD.watch = calls, changing, collections.Counter()
    try:
        python.seed = _watched("Random", method, skip=1)
        for namespace, name, value in patched:
            namespace[name] = _WATCHERS[id(value)]
        yield calls
    finally:
        _THREAD.watch, python.seed = None, method
        for namespace, name, value in patched:
            namespace[name] = value


def _watched(name: str, original: Any, skip: int = 0) -> Callable[..., Any]:
    """``original``, whose seed is the first argument after ``skip`` others."""

    def seeder(*args: Any, **kwargs: Any) -> Any:
        keyword = next((k for k in ("seed", "entropy", "a") if k in kwargs), None)
        spawn_key = kwargs.get("spawn_key")
        if keyword:
            kwargs[keyword] = _noted(name, kwargs[keyword], spawn_key)
        elif len(args) > skip:
            args = (
                *args[:skip],
                _noted(name, args[skip], spawn_key),
                *args[skip + 1 :],
            )
        return original(*args, **kwargs)

    return seeder


def _watched_class(name: str, original: Any) -> type:
    """A subclass that notes its seed, and that ``isinstance`` takes for the original."""

    class Meta(type):
        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, original)

    return Meta(name, (original,), {"__init__": _watched(name, original.__init__, 1)})


def _noted(name: str, seed: Any, spawn_key: Any) -> Any:
    """Record a seed, and return the one to use."""
    watch = getattr(_THREAD, "watch", None)
    if watch is None or not isinstance(seed, int | np.integer | str | list | tuple):
        return seed
    caller = sys._getframe(2)
    while caller.f_back and _passes_seeds_on(caller):
        caller = caller.f_back
    file = caller.f_code.co_filename
    if file.startswith(OWN_CODE):
        return seed
    calls, changing, counts = watch
    line = file, caller.f_lineno
    text = f"{seed}, spawn_key={spawn_key}" if spawn_key else str(seed)
    call = SeedCall(name, text, _is_from_user(seed, caller), (*line, counts[line]))
    calls.add(call)
    counts[line] += 1
    return derive_seed(0, seed) % 2**32 if call in changing else seed


def _is_from_user(seed: Any, frame: types.FrameType) -> bool:
    """Whether the user's code set a seed, or passed it as in ``rvs(random_state=1)``."""
    library = None
    while not (file := frame.f_code.co_filename).startswith(OWN_CODE):
        if not is_installed(file):
            return library is None or _was_passed(seed, frame, library)
        if frame.f_back is None:
            break
        library, frame = frame, frame.f_back
    return False


def _was_passed(seed: Any, user: types.FrameType, library: types.FrameType) -> bool:
    """Whether a library's function holds the seed, in a call that names a seed."""
    holders = [name for name, value in library.f_locals.items() if value is seed]
    # Code keeps the keywords of its calls among its constants, in tuples.
    keywords = [each for each in user.f_code.co_consts if isinstance(each, tuple)]
    return bool(holders and _SEED_ARGUMENT.search(repr([holders, keywords])))


def _passes_seeds_on(frame: types.FrameType) -> bool:
    module, function = frame.f_globals.get("__name__"), frame.f_code.co_name
    return module == "random" or (module, function) == (global_state.__name__, "seed")


_WATCHERS = {
    id(seeder): (_watched_class if isinstance(seeder, type) else _watched)(name, seeder)
    for name, seeder in _SEEDERS.items()
}
