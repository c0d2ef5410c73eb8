"""Distributions of any kind, scaled or as sorted samples."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.types import Array
from desim.inputs.adapters import Foreign, durations
from desim.inputs.distributions import (
    Constant,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Triangular,
    Uniform,
)

_DRAWS = 4000
_IN_HOURS = Constant, Exponential, Gamma, Lognormal, Triangular, Uniform  # each field


def scaled(distribution: Distribution, factor: float) -> Distribution:
    """A distribution's values, times a factor."""
    if factor in (0, 1):
        return distribution if factor else Constant(0)
    if isinstance(distribution, Empirical):
        values = np.multiply(distribution.values, factor)
        return Empirical(values, weights=distribution.weights)
    if type(distribution) in _IN_HOURS:
        fields = dataclasses.asdict(distribution)  # type: ignore[call-overload]
        return type(distribution)(**{name: x * factor for name, x in fields.items()})
    return Foreign(_Scaled(distribution, factor))


def sorted_sample(distribution: Distribution) -> Array:
    """Equally likely values in order, which stand for a distribution."""
    return _sorted_sample(_IdentityKey(distribution))


def same_quantiles(
    values: Sequence[float], old: Distribution, new: Distribution
) -> Array:
    """The values of a new distribution at the quantiles that these have in an old one.

    A value that the old one takes often gets the new one's mean over those quantiles.
    """
    before, after = sorted_sample(old), sorted_sample(new)
    low = np.searchsorted(before, values, "left") / len(before)
    high = np.searchsorted(before, values, "right") / len(before)
    low, high = (
        (low - 0.5 / len(before)).clip(0),
        (high + 0.5 / len(before)).clip(max=1),
    )
    areas = np.append(0, after.cumsum()) / len(after)
    grid = np.linspace(0, 1, len(areas))
    means = (np.interp(high, grid, areas) - np.interp(low, grid, areas)) / (high - low)
    return np.asarray(means.clip(after[0], after[-1]))


@dataclasses.dataclass(frozen=True)
class _Scaled:
    source: Distribution
    factor: float

    def stream(self, rng: np.random.Generator) -> Iterator[float]:
        return (self.factor * x for x in durations(self.source, rng, "a service time"))


class _IdentityKey:
    """A cache key by identity: hashing a distribution may read all its values."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: Any) -> bool:
        return bool(self.target is other.target)


@functools.lru_cache(maxsize=4096)
def _sorted_sample(key: _IdentityKey) -> Array:
    source = key.target
    if isinstance(source, Constant):
        return np.array([source.value])
    if isinstance(source, Empirical) and source.weights is None:
        return np.sort(source.values)
    draws = durations(source, np.random.default_rng(0), "a duration")
    return np.sort(np.fromiter(draws, float, _DRAWS))
