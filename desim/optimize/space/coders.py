"""How each kind of variable is written as a row of numbers."""

from __future__ import annotations

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from desim.core.errors import unknown_name
from desim.core.introspection.values import value_key
from desim.core.types import Array
from desim.optimize.space.variables import (
    Choice,
    Integer,
    Permutation,
    Real,
    Subset,
    Variable,
    all_numbers,
)


class Coder:
    """Converts between one variable's values and their *codes*: ``width`` numbers.

    Attributes:
        limits: The least and the greatest code, of shape (2, width).
        ordered: Whether nearby codes mean similar designs.
    """

    ordered = False

    def __init__(self, low: ArrayLike, high: ArrayLike, width: int) -> None:
        self.width = width
        self.limits = np.array([np.full(width, end, float) for end in (low, high)])

    @property
    def count(self) -> float:
        """How many codes there are."""
        return math.prod(int(high - low) + 1 for low, high in self.limits.T)

    @property
    def feature_width(self) -> int:
        """How many features a code has."""
        return self.features(self.limits).shape[1]

    def decode(self, code: Array) -> Any:
        """What the model is given for a code."""
        raise NotImplementedError

    def encode(self, value: Any) -> Array:
        """The code of a value. Raises ValueError if the variable cannot take it."""
        raise NotImplementedError

    def from_unit(self, unit: Array) -> Array:
        """Codes for points of the unit cube, of shape (m, width)."""
        low, high = self.limits
        return np.minimum(low + np.floor(unit * (high - low + 1)), high)

    def every(self) -> Iterable[tuple[float, ...]]:
        """All the codes, if their count is finite."""
        return itertools.product(*(range(int(a), int(b) + 1) for a, b in self.limits.T))

    def features(self, codes: Array) -> Array:
        """Numbers in [0, 1] for a regression, one row for each code."""
        low, high = self.limits
        return (codes - low) / np.where(high > low, high - low, 1.0)


class NumberCoder(Coder):
    """Numbers are their own code."""

    ordered = True
    kind: type

    def __init__(self, variable: Real | Integer) -> None:
        super().__init__(variable.low, variable.high, variable.size or 1)
        self.size, self._variable = variable.size, variable

    def decode(self, code: Array) -> Any:
        return self.kind(code[0]) if self.size is None else code.astype(self.kind)

    def encode(self, value: Any) -> Array:
        code = np.asarray(value, dtype=float).reshape(-1)
        low, high = self.limits
        fits = len(code) == self.width and ((low <= code) & (code <= high)).all()
        if not fits or (self.kind is int and (code % 1).any()):
            raise ValueError(f"{value!r} is not a value of {self._variable}")
        return code


class IntegerCoder(NumberCoder):
    kind = int


class RealCoder(NumberCoder):
    kind = float

    @property
    def count(self) -> float:
        return math.inf if (self.limits[0] < self.limits[1]).any() else 1

    def from_unit(self, unit: Array) -> Array:
        low, high = self.limits
        return np.minimum(low + unit * (high - low), high)

    def every(self) -> Iterable[tuple[float, ...]]:
        return [tuple(self.limits[0])]


class ChoiceCoder(Coder):
    """The position of the option."""

    def __init__(self, variable: Choice) -> None:
        super().__init__(0, len(variable.options) - 1, 1)
        self.options, self.ordered = variable.options, all_numbers(variable.options)

    def decode(self, code: Array) -> Any:
        return self.options[int(code[0])]

    def encode(self, value: Any) -> Array:
        return _positions(self.options, [value], "option")

    def features(self, codes: Array) -> Array:
        if self.ordered:
            return super().features(codes)
        return (codes == np.arange(len(self.options))).astype(float)


class SubsetCoder(Coder):
    """A 1 for each item that is chosen, and a 0 for the others."""

    def __init__(self, variable: Subset) -> None:
        super().__init__(0, 1, len(variable.items))
        self.items = variable.items

    def decode(self, code: Array) -> tuple[Any, ...]:
        return tuple(itertools.compress(self.items, code.tolist()))

    def encode(self, value: Any) -> Array:
        chosen = _positions(self.items, value, "item")
        return np.isin(np.arange(self.width), chosen).astype(float)


class PermutationCoder(Coder):
    """For each place, the position among the items of the one that is there.

    Items may repeat. Codes that are listed or drawn keep equal ones in their order.
    """

    def __init__(self, variable: Permutation) -> None:
        super().__init__(0, len(variable.items) - 1, len(variable.items))
        self.items = variable.items
        keys = [value_key(item) for item in self.items]
        firsts = {key: i for i, key in reversed(list(enumerate(keys)))}
        self._kinds = np.array([firsts[key] for key in keys])

    @property
    def count(self) -> float:
        repeats = np.bincount(self._kinds).tolist()
        return math.factorial(self.width) // math.prod(map(math.factorial, repeats))

    def decode(self, code: Array) -> tuple[Any, ...]:
        return tuple([self.items[i] for i in code.astype(int).tolist()])

    def encode(self, value: Any) -> Array:
        code = _positions(self.items, value, "item")
        if len(code) != self.width:
            raise ValueError(f"{value!r} does not hold all of {self.items!r:.200}")
        return code

    def from_unit(self, unit: Array) -> Array:
        return self._codes(self._kinds[np.argsort(unit, axis=1)])

    def every(self) -> Iterable[tuple[float, ...]]:
        orders = np.array(list(_orders(sorted(self._kinds.tolist()))))
        return map(tuple, self._codes(orders).tolist())

    def features(self, codes: Array) -> Array:
        return super().features(np.argsort(codes, axis=1).astype(float))

    def _codes(self, orders: NDArray[np.intp]) -> Array:
        """Codes for rows that say which kind of item is in each place."""
        codes, places = (
            np.empty(orders.shape),
            np.argsort(orders, axis=1, kind="stable"),
        )
        positions = np.argsort(self._kinds, kind="stable")[None]
        np.put_along_axis(codes, places, positions, axis=1)
        return codes


_CODERS: dict[type, Any] = {
    Real: RealCoder,
    Integer: IntegerCoder,
    Choice: ChoiceCoder,
    Subset: SubsetCoder,
    Permutation: PermutationCoder,
}


def coder_of(variable: Variable) -> Coder:
    """The coder for a variable's kind."""
    kind = next(kind for kind in _CODERS if isinstance(variable, kind))
    return _CODERS[kind](variable)


def _orders(kinds: list[int]) -> Iterator[list[int]]:
    """Each different order of some sorted numbers, in dictionary order."""
    while True:
        yield kinds
        rises = (i for i in range(len(kinds) - 2, -1, -1) if kinds[i] < kinds[i + 1])
        if (i := next(rises, None)) is None:
            return
        rest = sorted(kinds[i:])
        larger = rest.pop(bisect.bisect_right(rest, kinds[i]))
        kinds = [*kinds[:i], larger, *rest]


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
