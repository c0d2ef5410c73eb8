"""Making a run depend on its seed alone, even if it does not draw from its streams."""

from __future__ import annotations

import collections
import contextlib
import copy
import dataclasses
import enum
import random
import types
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.global_state import seed_globals
from desim.core.introspection.user_code import OURS
from desim.core.introspection.values import (
    GENERATORS,
    NUMPY_GLOBAL,
    PYTHON_GLOBAL,
    FrozenDict,
)
from desim.core.model import Model
from desim.core.streams import Streams, derive_seed, integer_seed
from desim.running.dependencies import ATOMS, CODE, Dependencies, Path

_UNCHANGING = (*CODE, types.BuiltinFunctionType, enum.Enum, np.generic, np.ufunc)

Generators = list[tuple[Path, Any]]


class GeneratorSearch:
    """Finds the generators that models keep in fields, classes and modules."""

    def __init__(self) -> None:
        self._in_code: dict[tuple[Any, ...], Generators] = {}

    def __call__(self, model: Model) -> Generators:
        """Each generator once, with a name that no other has."""
        values = Dependencies([model], quick=True, code=False)
        found = generators_in(values)
        code = tuple(values.skipped)
        if code not in self._in_code:
            self._in_code[code] = generators_in(Dependencies(code, quick=True))
        named: dict[int, tuple[Path, Any]] = {}
        uses: collections.Counter[Path] = collections.Counter()
        for path, generator in found + self._in_code[code]:
            named.setdefault(id(generator), ((*path, uses[path]), generator))
            uses[path] += 1
        return list(named.values())


def generators_in(walk: Dependencies) -> Generators:
    """Those that a walk meets, but for the global ones."""
    return [
        (path, value)
        for path, value, _ in walk
        if type(value) in GENERATORS and value not in (PYTHON_GLOBAL, NUMPY_GLOBAL)
    ]


@contextlib.contextmanager
def isolated(model: Model, own: Generators) -> Iterator[Callable[[Streams], Model]]:
    """Yield a function that readies one replication, and gives the model to run.

    It seeds the global generators, which the caller must restore, and the model's
    ``own``. If a field holds something that a run could change, it makes a copy.
    """
    shared = {id(PYTHON_GLOBAL): PYTHON_GLOBAL, id(NUMPY_GLOBAL): NUMPY_GLOBAL}
    needs_copy = _can_change(model, shared)

    def ready(streams: Streams) -> Model:
        seed_globals(integer_seed(streams))
        for path, generator in own:
            reseed(generator, derive_seed(streams.seed, streams.replication, path))
        return copy.deepcopy(model, dict(shared)) if needs_copy else model

    states = [state_of(generator) for _, generator in own]
    try:
        yield ready
    finally:
        for (_, generator), state in zip(own, states, strict=True):
            set_state(generator, state)


def _can_change(value: Any, shared: dict[int, Any]) -> bool:
    """Whether a run could change ``value``. What it cannot goes into ``shared``."""
    if type(value) in ATOMS or id(value) in shared:
        return False
    shared[id(value)] = value
    parts = _parts_if_frozen(value)
    if parts is None:
        try:
            copy.deepcopy(value, {k: v for k, v in shared.items() if v is not value})
        except Exception:  # a connection or a lock: all runs must share it
            return False
    elif not sum(_can_change(part, shared) for part in parts):
        return False
    del shared[id(value)]
    return True


def _parts_if_frozen(value: Any) -> Sequence[Any] | None:
    kind = type(value)
    if isinstance(value, tuple | frozenset):
        return () if ATOMS.issuperset(map(type, value)) else list(value)
    if kind is FrozenDict:
        return list(value.values())
    if isinstance(value, _UNCHANGING) or kind is object:
        return ()
    if isinstance(value, np.ndarray):
        return None if value.flags.writeable else ()
    ours = kind.__module__.partition(".")[0] in OURS
    if isinstance(value, Model):
        held = value.__getstate__()
        return [v for k, v in held.items() if k in kind._fields or isinstance(v, Model)]
    if dataclasses.is_dataclass(value) and kind.__dataclass_params__.frozen:
        return [getattr(value, f.name, None) for f in dataclasses.fields(value)]
    return () if ours or kind.__module__.startswith("scipy.stats") else None


def _bits(generator: Any) -> Any:
    return getattr(generator, "bit_generator", None) or generator._bit_generator


def reseed(generator: Any, seed: int) -> None:
    """Seed one of Python's or NumPy's generators in place."""
    if isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        set_state(generator, state_of(type(generator)(type(_bits(generator))(seed))))


def state_of(generator: Any) -> Any:
    """What ``set_state`` needs to put a generator back."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return generator.get_state(legacy=False)
    return generator.bit_generator.state


def set_state(generator: Any, state: Any) -> None:
    """Put a generator in a state that ``state_of`` gave."""
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        generator.bit_generator.state = state
