"""Distributions of durations, given by their mean, spread or bounds."""

from __future__ import annotations

import dataclasses
import functools
import math
import numbers
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike, NDArray

Size = int | tuple[int, ...] | None


class Distribution:
    """A frozen value with a ``mean``, an ``sd`` and ``sample(rng, size=None)``."""

    if TYPE_CHECKING:  # fields of some subclasses, properties of others

        @property
        def mean(self) -> float: ...
        @property
        def sd(self) -> float: ...

    def sample(self, rng: Generator, size: Size = None) -> Any:
        """Draw one float, or an array of shape ``size``."""
        raise NotImplementedError

    def _check(self, *names: str, positive: bool = False) -> None:
        for name in names:
            label = f"{type(self).__name__}: {name}"
            self.__dict__[name] = amount(label, self.__dict__[name], positive=positive)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exponential(Distribution):
    """Memoryless durations. As gaps between arrivals, a Poisson process.

    >>> Exponential(mean=3).sample(np.random.default_rng(0), 5).shape
    (5,)
    """

    mean: float

    def __post_init__(self) -> None:
        self._check("mean", positive=True)

    @property
    def sd(self) -> float:
        """The standard deviation, which equals the mean."""
        return self.mean

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return rng.exponential(self.mean, size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lognormal(Distribution):
    """Right-skewed durations, by their own mean and sd and not their logarithm's.

    >>> stays = Lognormal(mean=10, sd=5).sample(np.random.default_rng(0), 100_000)
    >>> print(f"{stays.mean():.1f} {stays.std():.1f}")
    10.0 5.0
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._check("mean", positive=True)
        self._check("sd")

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return rng.lognormal(*log_moments(self), size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Gamma(Distribution):
    """Gamma durations. Erlang with k phases has ``sd = mean / sqrt(k)``."""

    mean: float
    sd: float

    def __post_init__(self) -> None:
        self._check("mean", "sd", positive=True)

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return rng.gamma(*shape_and_scale(self), size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Triangular(Distribution):
    """An expert's least, likeliest and greatest duration.

    >>> Triangular(low=1, mode=2, high=6).mean
    3.0
    """

    low: float
    mode: float
    high: float

    def __post_init__(self) -> None:
        self._check("low", "mode", "high")
        if not self.low <= self.mode <= self.high or self.low == self.high:
            raise ValueError(f"{self} needs low <= mode <= high, and low < high")

    @property
    def mean(self) -> float:
        """The mean."""
        return (self.low + self.mode + self.high) / 3

    @property
    def sd(self) -> float:
        """The standard deviation."""
        rise, width = self.mode - self.low, self.high - self.low
        return math.sqrt((rise**2 + width**2 - rise * width) / 18)

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return rng.triangular(self.low, self.mode, self.high, size)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Uniform(Distribution):
    """Any duration between two bounds, all equally likely."""

    low: float
    high: float

    def __post_init__(self) -> None:
        self._check("low", "high")
        if self.low > self.high:
            raise ValueError(f"{self} needs low <= high")

    @property
    def mean(self) -> float:
        """The mean."""
        return (self.low + self.high) / 2

    @property
    def sd(self) -> float:
        """The standard deviation."""
        return (self.high - self.low) / math.sqrt(12)

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return rng.uniform(self.low, self.high, size)


@dataclasses.dataclass(frozen=True)
class Constant(Distribution):
    """The same duration every time."""

    value: float

    def __post_init__(self) -> None:
        self._check("value")

    @property
    def mean(self) -> float:
        """The value."""
        return self.value

    @property
    def sd(self) -> float:
        """Zero."""
        return 0.0

    def sample(self, rng: Generator, size: Size = None) -> Any:
        return self.value if size is None else np.full(size, self.value)


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class Empirical(Distribution):
    """Observed values, drawn with replacement, equally often or by ``weights``.

    >>> Empirical([1, 2, 6]).mean, Empirical([1, 5], weights=[3, 1]).mean
    (3.0, 2.0)
    """

    values: tuple[float, ...]
    weights: tuple[float, ...] | None

    def __init__(self, values: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        observed = amounts("Empirical: values", values)
        if not len(observed):
            raise ValueError("Empirical: values is empty; pass at least one")
        self.__dict__.update(values=tuple(observed.tolist()), weights=None)
        if weights is not None:
            given = amounts("Empirical: weights", weights)
            if len(given) != len(observed) or not given.any():
                raise ValueError(
                    f"Empirical: pass {len(observed)} weights, one for each value and "
                    "not all zero"
                )
            self.__dict__["weights"] = tuple(given.tolist())

    @functools.cached_property
    def mean(self) -> float:
        """The mean."""
        return float(np.average(self._array, weights=self.weights))

    @functools.cached_property
    def sd(self) -> float:
        """The standard deviation of a draw."""
        squares = (self._array - self.mean) ** 2
        return math.sqrt(np.average(squares, weights=self.weights))

    @functools.cached_property
    def _array(self) -> NDArray[np.float64]:
        return np.array(self.values)

    @functools.cached_property
    def _cumulative(self) -> NDArray[np.float64]:
        return cumulative_shares(self)

    def sample(self, rng: Generator, size: Size = None) -> Any:
        drawn = self._array[self._cumulative.searchsorted(rng.random(size), "right")]
        return float(drawn) if size is None else drawn

    def __repr__(self) -> str:
        return f"Empirical(<{len(self.values)} values, mean {self.mean:.4g}>)"


def cumulative_shares(empirical: Empirical) -> NDArray[np.float64]:
    """The chance of drawing each value or one that is listed before it."""
    total = np.cumsum(empirical.weights or np.ones(len(empirical.values)))
    return total / total[-1]


def log_moments(lognormal: Lognormal) -> tuple[float, float]:
    """The mean and the standard deviation of the logarithm."""
    sigma = math.sqrt(math.log1p((lognormal.sd / lognormal.mean) ** 2))
    return math.log(lognormal.mean) - sigma**2 / 2, sigma


def shape_and_scale(gamma: Gamma) -> tuple[float, float]:
    """The textbook's k and theta."""
    return (gamma.mean / gamma.sd) ** 2, gamma.sd**2 / gamma.mean


def amount(name: str, value: Any, *, positive: bool = False) -> float:
    """Return ``value`` as a finite float that is not negative, or say why it is not."""
    if not isinstance(value, float | int | numbers.Real):
        raise TypeError(f"{name} is {value!r:.60}; it must be a number")
    if not 0 <= float(value) < math.inf or (positive and value == 0):
        need = "above zero" if positive else "not negative"
        raise ValueError(f"{name} is {value}; it must be finite and {need}")
    return float(value)


def amounts(name: str, values: Any) -> NDArray[np.float64]:
    """Return ``values`` as a 1-D array of finite floats that are not negative."""
    if hasattr(values, "iloc") and values.ndim == 1 and values.dtype.kind not in "mM":
        from desim.tables.numbers import as_numbers  # pandas is loaded already

        values = as_numbers(values)
    try:
        given = np.asarray(values if hasattr(values, "shape") else list(values))
        array = given.astype(float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {values!r:.60}; pass a list of numbers") from None
    if given.dtype.kind in "mM":  # they would turn into nanoseconds
        raise TypeError(
            f"{name} holds dates or time spans; convert them to numbers in the "
            "model's unit, for example by dividing by pandas.Timedelta(minutes=1)"
        )
    if array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}; pass a flat list of numbers")
    for index in np.flatnonzero(~((array >= 0) & (array < math.inf)))[:1]:
        amount(f"{name}[{index}]", float(array[index]))
    return array
