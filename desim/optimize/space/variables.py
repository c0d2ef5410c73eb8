"""The kinds of decision variable."""

from __future__ import annotations

import itertools
import json
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desim.core.errors import unknown_name, whole_number
from desim.core.introspection.values import freeze, value_key

MAX_WIDTH = 10_000


class Variable:
    """One decision. Its attributes are the arguments that make it again."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return value_key(vars(self)) == value_key(vars(other))

    def __hash__(self) -> int:
        return hash(value_key(vars(self)))

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None)
        return f"{type(self).__name__}({', '.join(given)})"


class _Range(Variable):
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
        self.low: Any = np.array(low, dtype=self._type).tolist()
        self.high: Any = np.array(high, dtype=self._type).tolist()
        self.size = limits.shape[1] if limits.ndim == 2 else None


class Real(_Range):
    """A number from ``low`` to ``high``, or an array of ``size`` of them.

    A bound may be a list, with one number for each element.

    >>> Real(0, [1, 5])
    Real(low=0.0, high=[1.0, 5.0], size=2)
    """


class Integer(_Range):
    """A whole number from ``low`` to ``high``, both included, or an array of them."""

    _type = int


class Choice(Variable):
    """One of some options. Options that are all numbers are searched in order."""

    def __init__(self, options: Iterable[Any]) -> None:
        listed = _distinct("Choice", options)
        self.options = tuple(sorted(listed)) if all_numbers(listed) else listed


class Subset(Variable):
    """Any of some items, from none to all: a tuple, in the order given here."""

    def __init__(self, items: Iterable[Any]) -> None:
        self.items = _distinct("Subset", items)


class Permutation(Variable):
    """All of some items, in any order: a tuple. Items may repeat."""

    def __init__(self, items: Iterable[Any]) -> None:
        self.items = _distinct("Permutation", items, repeats=True)


def all_numbers(options: Iterable[Any]) -> bool:
    """Whether some options have an order."""
    return all(isinstance(each, numbers.Real) for each in options)


def variable_to_dict(variable: Variable) -> dict[str, Any]:
    """A variable as JSON data. Its options must be numbers, text or lists of them."""
    try:
        arguments = json.loads(json.dumps(vars(variable)))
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
