"""Numbers, SciPy distributions and learned models, used as distributions."""

from __future__ import annotations

import dataclasses
import functools
import inspect
import itertools
import math
import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

from desim.inputs.distributions import Constant, Distribution, Size, amount

_PILOT_DRAWS = 4096
_BLOCK = 64


@dataclasses.dataclass(frozen=True)
class Foreign(Distribution):
    """A SciPy distribution, an object with ``sample``, or a function of ``rng``."""

    source: Any

    @property
    def mean(self) -> float:
        """The mean: the source's own, or else that of a pilot sample."""
        return self._moments[0]

    @property
    def sd(self) -> float:
        """The standard deviation: the source's own, or else a pilot sample's."""
        return self._moments[1]

    @functools.cached_property
    def _moments(self) -> tuple[float, float]:
        if is_scipy(self.source):
            spread = getattr(self.source, "std", None) or self.source.standard_deviation
            return float(self.source.mean()), float(spread())
        mean, sd = getattr(self.source, "mean", None), getattr(self.source, "sd", None)
        if isinstance(mean, numbers.Real) and isinstance(sd, numbers.Real):
            return float(mean), float(sd)
        values = self.stream(np.random.default_rng(0))
        pilot = np.fromiter(itertools.islice(values, _PILOT_DRAWS), float)
        return float(pilot.mean()), float(pilot.std())

    def sample(self, rng: Generator, size: Size = None) -> Any:
        source = self.source
        if hasattr(source, "rvs"):
            drawn = source.rvs(size=size, random_state=rng)
        elif is_scipy(source):
            drawn = source.sample(() if size is None else size, rng=rng)
        elif size is None:
            draw = getattr(source, "sample", source)
            drawn = draw(rng) if callable(draw) else next(self.stream(rng))
        else:
            drawn = np.fromiter(self.stream(rng), float, np.prod(size)).reshape(size)
        return float(drawn) if size is None else np.asarray(drawn, dtype=float)

    def stream(self, rng: Generator) -> Iterator[float]:
        """Successive values, from a fresh state if the source keeps one."""
        if hasattr(self.source, "stream"):
            yield from map(float, self.source.stream(rng))
            return
        while True:
            if is_scipy(self.source):  # a call costs far more than a value
                yield from self.sample(rng, _BLOCK).tolist()
            else:
                yield self.sample(rng)

    def __repr__(self) -> str:
        source = self.source
        if is_scipy(source) and hasattr(source, "kwds"):
            given = [
                *map(str, source.args),
                *(f"{k}={v}" for k, v in source.kwds.items()),
            ]
            return f"scipy.stats.{source.dist.name}({', '.join(given)})"
        return str(getattr(source, "__name__", type(source).__name__))


def as_distribution(value: Any, name: str = "the duration") -> Distribution:
    """Convert whatever may stand for a distribution. ``name`` is used in errors.

    That is a number, a SciPy distribution, a function of a numpy Generator, or an
    object with ``sample(rng)``. An object whose values depend on earlier ones also
    has ``stream(rng)``, an endless iterator that starts from a fresh state.

    >>> as_distribution(2)
    Constant(value=2.0)
    """
    if isinstance(value, Distribution):
        return value
    if isinstance(value, numbers.Real):
        return Constant(amount(name, value))
    if is_scipy(value):
        return _from_scipy(value, name)
    data = hasattr(value, "to_numpy")  # a Series has a sample method of another kind
    draws = callable(value) or hasattr(value, "sample") or hasattr(value, "stream")
    if data or isinstance(value, type) or not draws:
        raise TypeError(
            f"{name} is {value!r:.60}; pass a number or a distribution, such as "
            "desim.Exponential(mean=3) or desim.Empirical(observed_values)"
        )
    if not hasattr(value, "stream") and not _takes_rng(getattr(value, "sample", value)):
        raise TypeError(
            f"{name} is {Foreign(value)}, which does not take a random generator, so "
            "no seed could repeat it; write it as in lambda rng: rng.exponential(3)"
        )
    return Foreign(value)


def durations(distribution: Any, rng: Generator, name: str) -> Iterator[float]:
    """Draw values one after another, and refuse any that cannot be a duration.

    >>> next(durations(2, np.random.default_rng(0), "service"))
    2.0
    """
    distribution = as_distribution(distribution, name)
    if isinstance(distribution, Foreign):
        values = distribution.stream(rng)
    else:
        blocks = (distribution.sample(rng, _BLOCK).tolist() for _ in itertools.count())
        values = itertools.chain.from_iterable(blocks)
    for value in values:
        yield checked_duration(value, distribution, name)
    raise ValueError(f"{name}: {distribution} ran out of values")


def checked_duration(value: float, distribution: Distribution, name: str) -> float:
    """Return a value that was drawn, unless it cannot be a duration."""
    if not 0 <= value < math.inf:
        raise ValueError(
            f"{name}: {distribution} gave {value}; a duration must be finite and "
            "not negative. Truncate the distribution, or use desim.Lognormal"
        )
    return value


def is_scipy(value: Any) -> bool:
    """Whether this is a distribution of SciPy's, without importing SciPy."""
    return any(b.__module__.startswith("scipy.stats") for b in type(value).__mro__)


def _takes_rng(draw: Any) -> bool:
    try:
        bound = inspect.signature(draw).bind(None)
    except TypeError:
        return False
    except ValueError:  # it has no signature to read
        return True
    # Other libraries' distributions take a number of values, or the time.
    return bound.arguments.keys().isdisjoint(("size", "t"))


def _from_scipy(value: Any, name: str) -> Distribution:
    if not hasattr(value, "support"):
        raise TypeError(
            f"{name} is a {type(value).__name__}, not a distribution of one number; "
            "pass a function of rng that draws from it, or desim.Empirical(values)"
        )
    if callable(value) and hasattr(value, "rvs"):
        from scipy.stats import rv_histogram

        if not (hasattr(value, "xk") or isinstance(value, rv_histogram)):
            raise TypeError(
                f"{name} is the family scipy.stats.{value.name}; call it with its "
                "parameters, as in scipy.stats.gamma(2, scale=3)"
            )
        value = value()  # made from data, it has no parameters to give
    distribution = Foreign(value)
    if np.ndim(value.support()[0]) or np.isnan(value.support()[0]):
        raise ValueError(f"{name} is {distribution}, whose parameters are not valid")
    return distribution
