"""Different random numbers in each replication, for code that fixes its seed."""

from __future__ import annotations

import collections
import contextlib
import functools
import random
import secrets
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from desim.core.errors import OWN_CODE
from desim.core.global_state import seeded_globals
from desim.core.streams import derive_seed
from desim.wrapping.fixed_seeds import SeedWatch

# A seed this close to the replication's was made from it, as `seed + 1` is.
_NEAR = 2**16
_CLASSES = ("RandomState", "PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
_NOW = threading.local()

Namespace = dict[str, Any]


@contextlib.contextmanager
def reseeded(
    seed: int, namespace: Namespace | None = None, watch: SeedWatch | None = None
) -> Iterator[None]:
    """Mix ``seed`` into every seed that the block fixes, and into those it leaves open.

    Generators that had equal seeds still agree, and those that differed still differ.
    ``namespace`` holds the globals of the code, in case no loaded module does. A ``watch``
    is told of the seeds, and decides which of the fixed ones are mixed.

    >>> def draw(seed):
    ...     with reseeded(seed):
    ...         random.seed(42)
    ...         return random.random()
    >>> draw(10**8) == draw(10**8) != draw(2 * 10**8)
    True
    """
    with seeded_globals(seed):
        outer = getattr(_NOW, "state", None)
        _NOW.state = seed, collections.Counter(), watch
        try:
            with contextlib.nullcontext() if outer else _seeders_replaced(namespace):
                yield
                if watch:
                    watch.check()
        finally:
            _NOW.state = outer


@contextlib.contextmanager
def _seeders_replaced(namespace: Namespace | None) -> Iterator[None]:
    """Replace each way to seed, under every name that it has been imported by."""
    python: Any = random.Random
    method, own = python.seed, list(_variables([namespace or {}]))
    python.seed = _mixing(method, 1, "a")
    _rebind([*_imported_seeders(), *own], _REPLACEMENTS)
    seed_functions = random.seed, np.random.seed
    try:
        yield
    finally:
        random.seed, np.random.seed = seed_functions  # after a slip like `seed = 10`
        _rebind([*_imported_seeders(), *own], _ORIGINALS)
        python.seed = method


def _rebind(variables: Iterable[tuple[Namespace, str]], new: dict[int, Any]) -> None:
    for namespace, name in variables:
        if id(namespace.get(name)) in new:
            namespace[name] = new[id(namespace[name])]


def _variables(namespaces: Iterable[Namespace]) -> Iterator[tuple[Namespace, str]]:
    for namespace in namespaces:
        for name, value in list(namespace.items()):
            if id(value) in _REPLACEMENTS or id(value) in _ORIGINALS:
                yield namespace, name


_SEARCHED: set[str] = set()
_IMPORTED: list[tuple[Namespace, str]] = []


def _imported_seeders() -> list[tuple[Namespace, str]]:
    """The module variables that hold a way to seed. Each module is searched once."""
    if len(_SEARCHED) != len(sys.modules):
        loaded = dict(sys.modules)
        _IMPORTED[:] = [v for v in _IMPORTED if v[0].get("__name__") in loaded]
        _IMPORTED.extend(
            _variables(
                object.__getattribute__(module, "__dict__")  # which loads no lazy one
                for name, module in loaded.items()
                if name not in _SEARCHED
                and issubclass(type(module), types.ModuleType)
                and not name.startswith("numpy.random.")
            )
        )
        _SEARCHED.clear()
        _SEARCHED.update(loaded)
    return _IMPORTED


@functools.lru_cache(maxsize=32)
def _mixing(original: Callable[..., Any], place: int, keyword: str) -> Any:
    """``original``, with its seed mixed. That is at ``place``, or is ``keyword``."""

    @functools.wraps(original, updated=())
    def seeder(*args: Any, **kwargs: Any) -> Any:
        if getattr(_NOW, "state", None) is None or "key" in kwargs:
            return original(*args, **kwargs)
        given = args[place] if len(args) > place else kwargs.pop(keyword, None)

        def make(seed: Any) -> Any:
            return original(*args[:place], seed, *args[place + 1 :], **kwargs)

        if watch := _NOW.state[2]:
            watch.before_seeding(original)
        return _seeded(make, given)

    return seeder


def _mixing_class(original: type) -> type:
    """A class that makes ``original`` with a mixed seed, and serves in ``isinstance``."""
    make = _mixing(original, 0, "seed")

    class Meta(type):
        def __call__(cls, *args: Any, **kwargs: Any) -> Any:
            return (make if cls is proxy else super().__call__)(*args, **kwargs)

        def __instancecheck__(cls, value: Any) -> bool:
            return issubclass(type(value), cls)

        def __subclasscheck__(cls, kind: type) -> bool:
            return type.__subclasscheck__(original if cls is proxy else cls, kind)

    proxy = Meta(original.__name__, (original,), {})
    return proxy


def _seeded(make: Callable[[Any], Any], given: Any) -> Any:
    """Call ``make`` with the seed that takes the place of ``given``."""
    seed, unseeded, watch = _NOW.state
    caller = sys._getframe()
    while caller.f_back and caller.f_globals.get("__name__") in ("random", __name__):
        caller = caller.f_back
    module = caller.f_globals.get("__name__")
    if given is None:
        if module == "tempfile":  # its names must differ between processes
            return make(secrets.randbits(32))
        # Counted by caller, so that a library's first import shifts no other seed.
        unseeded[module] += 1
        if watch and not watch.varies:
            watch.varies = watch.place() is not None
        return make(derive_seed(seed, ("unseeded", module, unseeded[module])) % 2**32)
    if caller.f_code.co_filename.startswith(OWN_CODE) or _follows(given, seed):
        return make(given)
    is_sequence = isinstance(given, np.random.SeedSequence)
    value = given.generate_state(4) if is_sequence else given
    mixed = derive_seed(seed, value) % 2**32
    if watch is None:
        return make(mixed)
    if (place := watch.place()) is None:
        return make(given)
    made = make(mixed if watch.mixes else given)
    watch.seeded(place, derive_seed(0, value), made)
    return made


def _follows(given: Any, seed: int) -> bool:
    """Whether this is a generator, or a seed that was made from the replication's."""
    if isinstance(given, np.random.SeedSequence):
        return _follows(given.entropy, seed)
    if isinstance(given, list | tuple):
        return any(_follows(part, seed) for part in given)
    if isinstance(given, int | np.integer):
        return abs(int(given) - seed) < _NEAR
    generators = np.random.Generator, np.random.BitGenerator, np.random.RandomState
    return isinstance(given, generators)


_PAIRS = [
    (random.seed, _mixing(random.seed, 0, "a")),
    *((f, _mixing(f, 0, "seed")) for f in (np.random.seed, np.random.default_rng)),
    *((c, _mixing_class(c)) for c in (getattr(np.random, n) for n in _CLASSES)),
]
_REPLACEMENTS = {id(original): new for original, new in _PAIRS}
_ORIGINALS = {id(new): original for original, new in _PAIRS}
