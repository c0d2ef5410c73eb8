"""Random numbers keyed by seed, replication and name."""

from __future__ import annotations

import collections
import functools
import secrets
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import whole_number
from desim.core.introspection.values import name_fingerprint

_31_BITS = 2**31 - 1


class Streams:
    """The random number generators of one replication, one for each name.

    Designs that draw their arrivals from ``streams["arrivals"]`` see the same
    arrivals, whatever else they draw.

    >>> a, b = Streams(1), Streams(1)
    >>> _ = a["service"].random()
    >>> a["arrivals"].random() == b["arrivals"].random()
    True
    """

    def __init__(self, seed: int | None, replication: int = 0) -> None:
        self.seed = resolve_seed(seed)
        self.replication = whole_number("replication", replication)
        self._generators: dict[Hashable, np.random.Generator] = {}

    def __getitem__(self, name: Hashable) -> np.random.Generator:
        try:
            return self._generators[name]
        except KeyError:
            key = derive_seed(self.seed, self.replication, name)
            return self._generators.setdefault(name, np.random.default_rng(key))

    __iter__ = None  # any key is valid, so a loop over streams would never end

    def __repr__(self) -> str:
        return f"Streams({self.seed}, replication={self.replication})"


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw a fresh one for None."""
    return secrets.randbits(48) if seed is None else whole_number("seed", seed)


def derive_seed(seed: int, *purpose: Any) -> int:
    """A 63-bit seed, independent of ``seed`` and of those for other purposes."""
    return name_fingerprint((seed, *purpose)) >> 1


def own_seeds(models: Sequence[Any], seed: int) -> list[int]:
    """Independent seeds for models. They follow from values, not from positions."""
    seen: collections.Counter[int] = collections.Counter()
    seeds = []
    for model in models:
        own = derive_seed(seed, model)
        seeds.append(derive_seed(own, seen[own]) if seen[own] else own)
        seen[own] += 1
    return seeds


def replication_normals(
    seed: int, start: int, n: int, width: int
) -> NDArray[np.float64]:
    """Standard normals of shape (n, width), with row r the same however it is asked."""
    block = max(1, 4096 // max(width, 1))
    drawn = [
        np.random.default_rng(derive_seed(seed, "normals", b)).standard_normal(
            (block, width)
        )
        for b in range(start // block, (start + n - 1) // block + 1)
    ]
    return np.concatenate(drawn)[start % block :][:n]


def integer_seed(streams: Streams) -> int:
    """A seed below 2**31 for foreign code. No two replications share one."""
    mixed = (_offset(streams.seed) + streams.replication) & _31_BITS
    # Each step permutes the 31-bit numbers. Neighbours must end far apart, because
    # foreign code often seeds its streams with seed + 1, seed + 2 and so on.
    for multiplier in (0x7FEB352D, 0x046CA68B):
        mixed = ((mixed ^ (mixed >> 15)) * multiplier) & _31_BITS
    return mixed ^ (mixed >> 16)


def replication_keys(seed: int, start: int, n: int) -> NDArray[np.uint64]:
    """One well-mixed 64-bit key a replication (SplitMix64), for compiled code."""
    z = np.arange(start, start + n, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    z += np.uint64(_offset(seed))
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@functools.lru_cache(maxsize=64)
def _offset(seed: int) -> int:
    return derive_seed(seed, "replications")
