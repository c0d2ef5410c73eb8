"""A mixed-integer linear program, built step by step and solved by HiGHS."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import optimize, sparse

from desim.core.types import Array

Columns = NDArray[np.int64]

_OUT_OF_TIME, _INFEASIBLE = 1, 2  # statuses of scipy's milp
_ROUNDING = 1e-4  # widens tightened bounds; HiGHS errs if that is near its own 1e-6


@dataclasses.dataclass(frozen=True)
class Affine:
    """The values ``weights @ x[columns] + offset``, one for each row of weights."""

    columns: Columns
    weights: Array
    offset: Array

    @classmethod
    def of(cls, columns: ArrayLike) -> Affine:
        """The columns themselves."""
        listed = np.asarray(columns, dtype=np.int64)
        return cls(listed, np.eye(len(listed)), np.zeros(len(listed)))

    @classmethod
    def constant(cls, value: float) -> Affine:
        """One row that depends on no column."""
        return cls(np.empty(0, dtype=np.int64), np.empty((1, 0)), np.array([value]))

    @classmethod
    def stack(cls, parts: Sequence[Affine]) -> Affine:
        """The rows of all the parts."""
        columns = np.unique(np.concatenate([part.columns for part in parts]))
        blocks = [np.zeros((len(part), len(columns))) for part in parts]
        for part, block in zip(parts, blocks, strict=True):
            block[:, np.searchsorted(columns, part.columns)] = part.weights
        return cls(columns, np.vstack(blocks), np.hstack([p.offset for p in parts]))

    def mapped(self, weights: ArrayLike, offset: ArrayLike = 0.0) -> Affine:
        """``weights @ self + offset``."""
        matrix = np.atleast_2d(np.asarray(weights, dtype=float))
        shifted = matrix @ self.offset + np.asarray(offset, dtype=float)
        return Affine(self.columns, matrix @ self.weights, shifted)

    def divided(self, divisors: Array) -> Affine:
        """Each row over its divisor."""
        weights = self.weights / divisors[:, None]
        return Affine(self.columns, weights, self.offset / divisors)

    def __add__(self, other: Affine) -> Affine:
        return Affine.stack([self, other]).mapped(np.tile(np.eye(len(self)), 2))

    def at(self, x: Array) -> Array:
        """The values at a solution."""
        return self.weights @ x[self.columns] + self.offset

    def __len__(self) -> int:
        return len(self.offset)

    def __getitem__(self, row: int) -> Affine:
        return Affine(self.columns, self.weights[[row]], self.offset[[row]])


@dataclasses.dataclass(frozen=True)
class Solution:
    """The best point found, or None, and the proven bound on any point's value.

    The bound is infinite if the program is infeasible. ``error`` is the solver's
    message if it failed, which proves nothing about the program.
    """

    x: Array | None
    value: float
    bound: float
    optimal: bool
    error: str | None = None


class Program:
    """Bounded columns and linear rows.

    Tightening bounds takes at most ``tightening_time`` seconds from its creation.

    >>> program = Program()
    >>> x = program.add([0, 0], [3, 3], whole=True)
    >>> program.require(x.mapped([2, 3]), high=7)
    >>> program.minimize(x.mapped([-3, -4])).value
    -10.0
    """

    def __init__(self, tightening_time: float = math.inf) -> None:
        self._tightening_ends = time.monotonic() + tightening_time
        self.low, self.high = np.empty(0), np.empty(0)
        self.whole = np.empty(0, dtype=bool)
        self._rows: list[tuple[Affine, Array, Array]] = []

    def add(self, low: ArrayLike, high: ArrayLike, *, whole: bool = False) -> Affine:
        """Add columns with these bounds."""
        first = len(self.low)
        self.low, self.high = np.append(self.low, low), np.append(self.high, high)
        self.whole = np.append(self.whole, [whole] * (len(self.low) - first))
        return Affine.of(np.arange(first, len(self.low)))

    def binaries(self, n: int) -> Affine:
        """Add ``n`` columns that are 0 or 1."""
        return self.add(np.zeros(n), np.ones(n), whole=True)

    def require(
        self, rows: Affine, *, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        """Keep each of the rows between ``low`` and ``high``."""
        ends = np.subtract(low, rows.offset), np.subtract(high, rows.offset)
        self._rows.append((rows, *ends))

    def box(self, rows: Affine) -> tuple[Array, Array]:
        """The range of each row, from the columns' own bounds."""
        low, high = self.low[rows.columns], self.high[rows.columns]
        centre = rows.weights @ (low + high) / 2 + rows.offset
        spread = np.abs(rows.weights) @ (high - low) / 2
        return centre - spread, centre + spread

    def tightened(self, rows: Affine) -> tuple[Array, Array]:
        """The range of each row over the linear relaxation, if it may change sign.

        Once the time is up, a row keeps the wider range of ``box``.
        """
        low, high = self.box(rows)
        if not self._rows or time.monotonic() >= self._tightening_ends:
            return low, high
        constraints = self._constraints()
        for i in np.flatnonzero((low < 0) & (high > 0)).tolist():
            for sign, ends in ((1, low), (-1, high)):
                if (left := self._tightening_ends - time.monotonic()) <= 0:
                    return low, high
                found = optimize.milp(
                    sign * self._dense(rows[i]),
                    constraints=constraints,
                    bounds=optimize.Bounds(self.low, self.high),
                    options={"time_limit": left},
                )
                if found.success:
                    ends[i] = sign * (found.fun - _ROUNDING) + rows.offset[i]
        return low, high

    def relu(self, rows: Affine, *, minimised: ArrayLike = False) -> Affine:
        """``max(rows, 0)``, with one binary for each row that can change sign.

        This is the big-M form of Fischetti and Jo (2018), which is only as strong as
        the bounds on the rows; hence the tightening of Tjeng et al. (2019). A row
        is ``minimised`` if the program gains from its output being small. That output
        settles on the hinge by itself, and needs no binary.
        """
        # HiGHS has absolute tolerances, so each row goes in with a range of 1.
        low, high = self.box(rows)
        ranges = np.where(high > low, high - low, 1.0)
        rows = rows.divided(ranges)
        low, high = self.tightened(rows)
        settles = np.broadcast_to(minimised, len(rows))
        parts = []
        for i, (least, most) in enumerate(zip(low, high, strict=True)):
            if least >= 0 or most <= 0:
                parts.append(rows[i].mapped(float(least >= 0)))
                continue
            parts.append(output := self.add(0, most))
            if settles[i]:
                self.require(Affine.stack([output, rows[i]]).mapped([1, -1]), low=0)
                continue
            all_three = Affine.stack([output, rows[i], self.binaries(1)])
            self.require(
                all_three.mapped([[-1, 1, 0], [1, -1, -least], [1, 0, -most]]),
                high=[0, -least, 0],
            )
        return Affine.stack(parts).divided(1 / ranges)

    def minimize(
        self, objective: Affine, *, time_limit: float = math.inf, gap: float = 0.0
    ) -> Solution:
        """Minimise one row, until the relative ``gap`` is proven or time is up."""
        # A fixed column carries the constant, so that the gap is of the whole value.
        costs = np.append(self._dense(objective), objective.offset)
        found = optimize.milp(
            costs,
            constraints=self._constraints(spare=1),
            integrality=np.append(self.whole, False),
            bounds=optimize.Bounds(np.append(self.low, 1), np.append(self.high, 1)),
            options={"time_limit": max(time_limit, 0.05), "mip_rel_gap": gap},
        )
        # scipy gives that status to a model that HiGHS rejects, too.
        if found.status == _INFEASIBLE and "infeasible" in found.message.lower():
            return Solution(None, math.inf, math.inf, optimal=True)
        if found.x is None:
            error = None if found.status == _OUT_OF_TIME else found.message.strip(" ()")
            return Solution(None, math.inf, -math.inf, optimal=False, error=error)
        bound = found.fun if found.mip_dual_bound is None else found.mip_dual_bound
        return Solution(found.x[:-1], found.fun, bound, optimal=found.success)

    def _dense(self, row: Affine) -> Array:
        costs = np.zeros(len(self.low))
        costs[row.columns] = row.weights[0]
        return costs

    def _constraints(self, spare: int = 0) -> list[optimize.LinearConstraint]:
        if not self._rows:
            return []
        blocks, lows, highs = zip(*self._rows, strict=True)
        matrix = np.zeros((sum(map(len, blocks)), len(self.low) + spare))
        first = 0
        for block in blocks:
            matrix[first : first + len(block), block.columns] = block.weights
            first += len(block)
        ends = np.hstack(lows), np.hstack(highs)
        return [optimize.LinearConstraint(sparse.csr_array(matrix), *ends)]
