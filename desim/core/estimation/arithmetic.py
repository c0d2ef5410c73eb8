"""Arithmetic on statistics, such as ``Mean("cost") / Mean("made")``."""

from __future__ import annotations

import dataclasses
import math
import numbers
import operator
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

if TYPE_CHECKING:
    from desim.core.estimation.statistics import Constraint, Statistic

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": np.divide,  # which gives infinity for a zero, where Python's would raise
}


class Arithmetic:
    """Gives statistics ``+``, ``-``, ``*`` and ``/``, with each other and numbers."""

    __array_ufunc__ = None  # so that a numpy number on the left defers to these too

    def __add__(self, other: Arithmetic | float) -> Expression:
        return Expression(self, "+", other)

    def __radd__(self, other: float) -> Arithmetic:
        return self if other == 0 else Expression(other, "+", self)  # sum() adds a 0

    def __sub__(self, other: Arithmetic | float) -> Expression:
        return Expression(self, "-", other)

    def __rsub__(self, other: float) -> Expression:
        return Expression(other, "-", self)

    def __mul__(self, other: Arithmetic | float) -> Expression:
        return Expression(self, "*", other)

    def __rmul__(self, other: float) -> Expression:
        return Expression(other, "*", self)

    def __truediv__(self, other: Arithmetic | float) -> Expression:
        return Expression(self, "/", other)

    def __rtruediv__(self, other: float) -> Expression:
        return Expression(other, "/", self)

    def __neg__(self) -> Expression:
        return Expression(-1, "*", self)


@dataclasses.dataclass(frozen=True, repr=False)
class Expression(Arithmetic):
    """Arithmetic on statistics: an objective or a constraint for a search.

    It combines the statistics, not the runs: ``Mean("a") / Mean("b")`` is the ratio of
    the two means.
    """

    left: Any
    symbol: str
    right: Any

    def __post_init__(self) -> None:
        for side in (self.left, self.right):
            is_number = isinstance(side, numbers.Real) and math.isfinite(side)
            if not is_number and not isinstance(side, Arithmetic):
                raise TypeError(
                    f"cannot use {side!r:.60} in arithmetic on statistics; write a "
                    "finite number, or a statistic like Mean('wait')"
                )
        if self.symbol == "/" and self.right == 0:
            raise ValueError(f"{self} divides by zero")

    def evaluate(self, values: Mapping[Statistic, Any]) -> Any:
        """The result, given a number or an array for each of its statistics."""
        left, right = (
            side.evaluate(values)
            if isinstance(side, Expression)
            else values.get(side, side)
            for side in (self.left, self.right)
        )
        with np.errstate(all="ignore"):
            return _OPERATIONS[self.symbol](left, right)

    @np.errstate(all="ignore")
    def bounds(self, ends: Mapping[Statistic, tuple[Any, Any]]) -> tuple[Any, Any]:
        """Bounds on the result while each statistic lies between its two ends."""
        left, right = (
            side.bounds(ends)
            if isinstance(side, Expression)
            else ends.get(side, (side, side))
            for side in (self.left, self.right)
        )
        operation = _OPERATIONS[self.symbol]
        corners = np.array([operation(a, b) for a in left for b in right])
        low, high = np.fmin.reduce(corners), np.fmax.reduce(corners)
        by_zero = (self.symbol == "/") & (right[0] <= 0) & (right[1] >= 0)
        return np.where(by_zero, -np.inf, low), np.where(by_zero, np.inf, high)

    # Constraint is defined beside the statistics, which import this file, so these
    # two take the constraint of a statistic and put the expression in it.

    def __le__(self, bound: float) -> Constraint:
        plain: Any = terms_of(self)[0] <= 0
        return dataclasses.replace(plain, statistic=self, bound=bound)

    def __ge__(self, bound: float) -> Constraint:
        plain: Any = terms_of(self)[0] >= 0
        return dataclasses.replace(plain, statistic=self, bound=bound)

    def __lt__(self, bound: float) -> NoReturn:
        raise TypeError("write a constraint with <= or >=, not < or >")

    __gt__ = __lt__

    def __repr__(self) -> str:
        left = _text(self.left, bracket="+-" if self.symbol in "*/" else "")
        inner = {"+": "", "-": "+-", "*": "+-", "/": "+-*/"}[self.symbol]
        return f"{left} {self.symbol} {_text(self.right, bracket=inner)}"


def terms_of(quantity: Any) -> list[Statistic]:
    """The different statistics in an expression. A statistic is its own only term."""
    if isinstance(quantity, Expression):
        both = [*terms_of(quantity.left), *terms_of(quantity.right)]
        return list(dict.fromkeys(both))
    return [] if isinstance(quantity, numbers.Real) else [quantity]


def _text(side: Any, *, bracket: str) -> str:
    """One side, in brackets if its own operation is one of ``bracket``."""
    if isinstance(side, Expression) and side.symbol in bracket:
        return f"({side})"
    return f"{side:g}" if isinstance(side, numbers.Real) else str(side)
