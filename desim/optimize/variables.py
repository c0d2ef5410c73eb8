"""The kinds of decision variable, and how each is written as a row of numbers."""

from __future__ import annotations

import itertools
import json
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desim.core.errors import unknown_name, whole_number
from desim.core.values import freeze, value_key

Array = NDArray[np.float64]

MAX_WIDTH = 10_000


class Variable:
    """One decision. Its *code* is a row of ``width`` numbers within ``limits``."""

    limits: Array  # shape (2, width): the least and the greatest code
    ordered = False  # whether nearby codes mean similar designs

    @property
    def width(self) -> int:
        """The length of its code."""
        return self.limits.shape[1]

    @property
    def count(self) -> float:
        """How many values it can take."""
        return math.prod(int(high - low) + 1 for low, high in self.limits.T)

    def value(self, code: Array) -> Any:
        """What the model is given for a code."""
        raise NotImplementedError

    def code(self, value: Any) -> Array:
        """The code of a value. Raises ValueError if the variable cannot take it."""
        raise NotImplementedError

    def from_unit(self, unit: Array) -> Array:
        """Codes for points of the unit cube, of shape (m, width)."""
        low, high = self.limits
        return np.minimum(low + np.floor(unit * (high - low + 1)), high)

    def every_code(self) -> Iterable[tuple[int, ...]]:
        """All the codes of a variable with a finite count."""
        return itertools.product(*(range(int(a), int(b) + 1) for a, b in self.limits.T))

    def features(self, codes: Array) -> Array:
        """Numbers in [0, 1] for a regression, one row for each code."""
        low, high = self.limits
        return (codes - low) / np.where(high > low, high - low, 1.0)

    def arguments(self) -> dict[str, Any]:
        """The arguments that make this variable again."""
        raise NotImplementedError

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Variable) or type(other) is not type(self):
            return NotImplemented
        return value_key(self.arguments()) == value_key(other.arguments())

    def __hash__(self) -> int:
        return hash(value_key(self.arguments()))

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in self.arguments().items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"


class _Range(Variable):
    ordered = True
    _type: type = float

    def __init__(
        self, low: ArrayLike, high: ArrayLike, size: int | None = None
    ) -> None:
        what = f"{type(self).__name__}({low!r}, {high!r})"
        if size is not None:
            size = _width(whole_number("size", size, least=1))
        try:
            ends = np.broadcast_arrays(low, high, np.zeros(size or ()))[:2]
            limits = np.array(ends, dtype=float)
        except (TypeError, ValueError):
            limits = np.empty(0)
        if not limits.size or limits.ndim > 2:
            raise ValueError(f"{what}: each bound is a number, or a list of `size`")
        if not np.isfinite(limits).all():
            raise ValueError(f"{what}: the bounds must be finite numbers")
        if (limits[0] > limits[1]).any():
            raise ValueError(f"{what}: low is above high; the bounds are reversed")
        if self._type is int and ((limits % 1).any() or abs(limits).max() > 2**53):
            raise ValueError(f"{what}: the bounds must be whole numbers below 2**53")
        self.size = limits.shape[1] if limits.ndim == 2 else None
        self.limits = limits.reshape(2, -1)
        self.low: Any = np.array(low, dtype=self._type).tolist()
        self.high: Any = np.array(high, dtype=self._type).tolist()

    def value(self, code: Array) -> Any:
        return self._type(code[0]) if self.size is None else code.astype(self._type)

    def code(self, value: Any) -> Array:
        code = np.asarray(value, dtype=float).reshape(-1)
        low, high = self.limits
        fits = len(code) == self.width and ((low <= code) & (code <= high)).all()
        if not fits or (self._type is int and (code % 1).any()):
            raise ValueError(f"{value!r} is not a value of {self}")
        return code

    def arguments(self) -> dict[str, Any]:
        return {"low": self.low, "high": self.high, "size": self.size}


class Real(_Range):
    """A number from ``low`` to ``high``, or an array of ``size`` of them.

    A bound may be a list, with one number for each element.

    >>> Real(0, [1, 5])
    Real(low=0.0, high=[1.0, 5.0], size=2)
    """

    @property
    def count(self) -> float:
        return math.inf if (self.limits[0] < self.limits[1]).any() else 1

    def from_unit(self, unit: Array) -> Array:
        low, high = self.limits
        return np.minimum(low + unit * (high - low), high)

    def every_code(self) -> Iterable[tuple[int, ...]]:
        return [tuple(self.limits[0])]


class Integer(_Range):
    """A whole number from ``low`` to ``high``, both included, or an array of them."""

    _type = int


class Choice(Variable):
    """One of some options. Options that are all numbers are searched in order."""

    def __init__(self, options: Iterable[Any]) -> None:
        self.options = _distinct("Choice", options)
        self.ordered = all(isinstance(each, numbers.Real) for each in self.options)
        if self.ordered:
            self.options = tuple(sorted(self.options))
        self.limits = np.array([[0.0], [len(self.options) - 1.0]])

    def value(self, code: Array) -> Any:
        return self.options[int(code[0])]

    def code(self, value: Any) -> Array:
        return _positions(self.options, [value], "option")

    def features(self, codes: Array) -> Array:
        if self.ordered:
            return super().features(codes)
        return (codes == np.arange(len(self.options))).astype(float)

    def arguments(self) -> dict[str, Any]:
        return {"options": self.options}


class Subset(Variable):
    """Any of some items, from none to all: a tuple, in the order given here."""

    def __init__(self, items: Iterable[Any]) -> None:
        self.items = _distinct("Subset", items)
        self.limits = np.repeat([[0.0], [1.0]], len(self.items), axis=1)

    def value(self, code: Array) -> tuple[Any, ...]:
        return tuple(itertools.compress(self.items, code.tolist()))

    def code(self, value: Any) -> Array:
        chosen = _positions(self.items, value, "item")
        return np.isin(np.arange(self.width), chosen).astype(float)

    def arguments(self) -> dict[str, Any]:
        return {"items": self.items}


class Permutation(Variable):
    """All of some items, in any order: a tuple."""

    def __init__(self, items: Iterable[Any]) -> None:
        self.items = _distinct("Permutation", items, repeats=True)
        last = len(self.items) - 1.0
        self.limits = np.repeat([[0.0], [last]], len(self.items), axis=1)

    @property
    def count(self) -> float:
        return math.factorial(self.width)

    def value(self, code: Array) -> tuple[Any, ...]:
        return tuple([self.items[i] for i in code.astype(int).tolist()])

    def code(self, value: Any) -> Array:
        code = _positions(self.items, value, "item")
        if len(code) != self.width:
            raise ValueError(f"{value!r} does not hold every item of {self}")
        return code

    def from_unit(self, unit: Array) -> Array:
        return np.argsort(unit, axis=1).astype(float)

    def every_code(self) -> Iterable[tuple[int, ...]]:
        return itertools.permutations(range(self.width))

    def features(self, codes: Array) -> Array:
        return super().features(np.argsort(codes, axis=1).astype(float))

    def arguments(self) -> dict[str, Any]:
        return {"items": self.items}


def variable_to_dict(variable: Variable) -> dict[str, Any]:
    """A variable as JSON data. Its options must be numbers, text or lists of them."""
    try:
        arguments = json.loads(json.dumps(variable.arguments()))
    except TypeError:
        raise ValueError(
            f"{variable} cannot be saved: use numbers, text or tuples as its options"
        ) from None
    return {"type": type(variable).__name__, **arguments}


def variable_from_dict(data: Mapping[str, Any]) -> Variable:
    """The variable that ``variable_to_dict`` wrote."""
    every = (Real, Integer, Choice, Subset, Permutation)
    kinds: dict[str, Any] = {kind.__name__: kind for kind in every}
    if data["type"] not in kinds:
        raise unknown_name("kind of variable", data["type"], kinds)
    return kinds[data["type"]](**{k: freeze(v) for k, v in data.items() if k != "type"})


def _width(width: int) -> int:
    if width > MAX_WIDTH:
        raise ValueError(f"a variable has at most {MAX_WIDTH:,} elements")
    return width


def _distinct(kind: str, items: Any, *, repeats: bool = False) -> tuple[Any, ...]:
    if isinstance(items, str) or not isinstance(items, Iterable):
        raise TypeError(f"{kind} takes a list, not {items!r}")
    if isinstance(items, set | frozenset):  # whose order differs between processes
        items = sorted(items, key=lambda item: repr(value_key(item)))
    listed = [
        item.item() if isinstance(item, np.generic) else item
        for item in itertools.islice(items, MAX_WIDTH + 1)
    ]
    if not _width(len(listed)):
        raise ValueError(f"{kind} is empty; give it at least one value")
    if not repeats and len({value_key(item) for item in listed}) < len(listed):
        raise ValueError(f"{kind} lists a value twice: {listed!r:.200}")
    return tuple(listed)


def _positions(items: tuple[Any, ...], values: Iterable[Any], what: str) -> Array:
    unused: dict[Any, list[int]] = {}
    for position, item in enumerate(items):
        unused.setdefault(value_key(item), []).append(position)
    found = []
    for value in values:
        if not unused.get(value_key(value)):
            raise unknown_name(what, value, items)
        found.append(unused[value_key(value)].pop(0))
    return np.array(found, dtype=float)
