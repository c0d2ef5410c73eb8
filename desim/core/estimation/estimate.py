"""A number with its interval."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

_PER_MODEL = ("value", "low", "high", "n", "missing", "constant")
_TYPES = {"n": int, "missing": int, "constant": bool}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An estimate and its interval. For a list of models each field is an array.

    Attributes:
        value: The point estimate.
        low: The interval's lower end: infinite if unbounded, NaN if unknown.
        high: Its upper end.
        n: The replications behind it; 0 for a surrogate's answer.
        level: The interval's confidence level.
        missing: The replications that failed or gave NaN, and are not in ``n``.
        constant: Whether every run gave the same value. The runs then show no noise,
            so ``half_width`` is 0; but nor do they show what a rare run would give,
            so there is no confidence interval. The ends are that value, or NaN if it is 0.
        among: What a probability is a share of: runs, or the values in a path.

    >>> Estimate(10.0, 9.5, 10.5, n=30)
    10.00 (95% interval 9.50 to 10.50, n=30)
    """

    value: Any
    low: Any
    high: Any
    n: Any = 0
    level: float = 0.95
    missing: Any = 0
    constant: Any = dataclasses.field(default=False, kw_only=True)
    among: str = dataclasses.field(default="", kw_only=True)

    def __post_init__(self) -> None:
        shape = np.shape(self.value)
        # An allowance for rare runs gives a constant output a real interval.
        constant = self.constant & ~np.less(self.low, self.high)
        object.__setattr__(self, "constant", constant)
        for name in _PER_MODEL:
            kind = _TYPES.get(name, float)
            array: Any = np.asarray(getattr(self, name), dtype=kind)
            if array.shape != shape:
                array = np.broadcast_to(array, shape).copy()
            object.__setattr__(self, name, array if shape else kind(array))

    @property
    def half_width(self) -> Any:
        """(high - low) / 2, whether or not the interval is symmetric."""
        with np.errstate(invalid="ignore"):
            half = np.where(self.constant, 0.0, (self.high - self.low) / 2)
        return half if half.ndim else float(half)

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain numbers, or lists of them."""
        names = (*_PER_MODEL, "half_width", "level")
        return {name: np.asarray(getattr(self, name)).tolist() for name in names}

    def __getitem__(self, index: Any) -> Estimate:
        if not np.ndim(self.value):
            raise TypeError(
                "this is the estimate of one model; use .value, .low or .high"
            )
        picked = {name: getattr(self, name)[index] for name in _PER_MODEL}
        return dataclasses.replace(self, **picked)

    def __float__(self) -> float:
        return float(self.value)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimate):
            return NotImplemented
        return self.level == other.level and all(
            np.array_equal(getattr(self, name), getattr(other, name), equal_nan=True)
            for name in _PER_MODEL
        )

    def __repr__(self) -> str:
        if np.ndim(self.value):
            lines = [f"{i}: {self[i]!r}" for i in range(min(len(self.value), 20))]
            return "\n".join(lines + ["..."] * (len(self.value) > 20))
        # Show the digits that the interval makes meaningful.
        digits = ".4g"
        if 1e-9 < self.half_width < 1e9:
            digits = f".{max(0, 1 - math.floor(math.log10(self.half_width)))}f"
        ends = f"{self.low:{digits}} to {self.high:{digits}}"
        notes = f"{self.level * 100:g}% interval {ends}"
        notes += f", n={self.n}" if self.n else ""
        if self.constant:
            runs = self.n or "training"
            notes = f"no interval: all {runs} runs agree, but a rare one may not"
        notes += f", {self.missing} missing" if self.missing else ""
        among = f" of {self.among}" if self.among else ""
        return f"{self.value:{digits}}{among} ({notes})"


def estimate_of_runs(
    bounds: tuple[Any, Any, Any], n: Any, level: float, missing: Any = 0
) -> Estimate:
    """The estimate whose bounds come from the spread of ``n`` runs, if they have any.

    Runs that are all zero are just what an event gives that is too rare to have shown.
    Its size could be anything, so the ends are then unknown.

    >>> none_lost = estimate_of_runs((0.0, 0.0, 0.0), 100, 0.95)
    >>> none_lost
    0 (no interval: all 100 runs agree, but a rare one may not)
    >>> none_lost.high, none_lost.half_width
    (nan, 0.0)
    """
    value, low, high = bounds
    constant = np.equal(low, high)
    low, high = np.where(constant & (value == 0), np.nan, [low, high])
    return Estimate(value, low, high, n, level, missing, constant=constant)


def shifted(estimate: Estimate, amount: Any) -> Estimate:
    """An estimate plus a known amount, such as a cost."""
    moved = {n: getattr(estimate, n) + amount for n in ("value", "low", "high")}
    return dataclasses.replace(estimate, **moved)


def with_rows(estimate: Estimate, rows: Sequence[int], other: Estimate) -> Estimate:
    """An estimate of many models, with those at ``rows`` taken from ``other``."""
    fields = {name: getattr(estimate, name).copy() for name in _PER_MODEL}
    for name, values in fields.items():
        values[rows] = getattr(other, name)
    return Estimate(**fields, level=estimate.level, among=estimate.among)
