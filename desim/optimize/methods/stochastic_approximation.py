"""Stochastic approximation: Robbins-Monro, Kiefer-Wolfowitz and SPSA."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from desim.core.errors import Unsupported, whole_number
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.budget import Exhausted
from desim.optimize.method import Method
from desim.optimize.problem import gradients
from desim.optimize.problem.problem import Problem
from desim.optimize.space.params import Params
from desim.optimize.space.variables import Real


@dataclasses.dataclass(frozen=True, kw_only=True)
class Approximation(Method):
    """Projected steps against a noisy gradient, with gains that tune themselves.

    A step is divided by the recent size of the gradient, so units do not matter. It
    shrinks only when the gradient turns back (Kesten 1958), and the answer is an
    average of the later iterates (Polyak and Juditsky 1992).

    Args:
        steps: The most iterations. A larger budget gives each more replications.
        gain: The first step, as a share of each variable's range.
    """

    steps: int = 500
    gain: float = 0.1

    _handles = (Real,)
    _takes_constraints = False
    _selects = True

    def __post_init__(self) -> None:
        whole_number("steps", self.steps, least=1)
        if not 0 < self.gain <= 1:
            raise ValueError(f"gain is {self.gain!r}; it must lie between 0 and 1")

    def _search(self, problem: Problem) -> None:
        design, d = _start(problem), int(problem.space.continuous.sum())
        if not d:
            return
        affordable = max(int(0.95 * problem.left) // self._designs_a_step(d), 1)
        steps = int(np.clip(affordable // least_runs(problem.goal), 1, self.steps))
        n = affordable // steps if problem.noisy else 1
        average, last, square, turns = design, np.zeros(d), 0.0, 0
        for k in range(1, steps + 1):
            slope = self._slope(problem, design, k, n)
            turns += bool(slope @ last < 0)
            square = square or float(slope @ slope)
            # The size leaves out this slope, or skewed noise would bias the answer.
            step = np.clip(slope / (np.sqrt(square / d) or 1.0), -3, 3)
            square += max(1 / k, 0.05) * (float(slope @ slope) - square)
            gain = self.gain / (1 + turns / 4) ** 0.7
            design, last = gradients.moved(problem, design, -gain * step[None]), slope
            average = design + (1 - 4 / (k + 3)) * (average - design)
            if problem.noisy or k % 10 == 0 or k == steps:
                inside = problem.space.snap(average)
                problem.propose(
                    (inside if problem.space.allows(inside)[0] else design)[0]
                )

    def _designs_a_step(self, d: int) -> int:
        return 2

    def _slope(self, problem: Problem, design: Array, k: int, n: int) -> Array:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, kw_only=True)
class SPSA(Approximation):
    """Two designs a step, however many variables there are (Spall 1992)."""

    def _slope(self, problem: Problem, design: Array, k: int, n: int) -> Array:
        return gradients.by_spsa(problem, design, _width(problem, k), n).value[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class KieferWolfowitz(Approximation):
    """Central differences: two designs a step for each variable (1952)."""

    def _designs_a_step(self, d: int) -> int:
        return 2 * d

    def _slope(self, problem: Problem, design: Array, k: int, n: int) -> Array:
        return gradients.by_differences(problem, design, _width(problem, k), n).value[0]


@dataclasses.dataclass(frozen=True)
class RobbinsMonro(Approximation):
    """Steps along an unbiased gradient (1951): the user's, or else the surrogate's.

    Args:
        gradient: ``gradient(params, rng)`` gives one noisy gradient of the statistic,
            without the cost: a mapping from each variable's name to its derivative, or
            all of them in order. A call counts as one replication.
    """

    gradient: Callable[[Params, np.random.Generator], Any] | None = None

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if self.gradient is None and not gradients.has_autograd(problem):
            raise Unsupported(
                f"{type(problem.evaluator).__name__} has no gradient; pass "
                'RobbinsMonro(gradient=...), or use method="spsa"'
            )

    def _designs_a_step(self, d: int) -> int:
        return 1 if self.gradient else 2

    def _slope(self, problem: Problem, design: Array, k: int, n: int) -> Array:
        if self.gradient is None:
            return gradients.by_autograd(problem, design).value[0]
        if problem.left < n or problem.budget.seconds_left <= 0:
            raise Exhausted
        space, params = problem.space, problem.space.params(design[0])
        found = [_flat(problem, self.gradient(params, problem.rng)) for _ in range(n)]
        problem.budget.spend(**{"replications" if problem.noisy else "evaluations": n})
        slope = (np.mean(found, axis=0) * (space.high - space.low))[space.continuous]
        return problem.goal.sign * slope + gradients.cost_slopes(problem, design)[0]


def _start(problem: Problem) -> Array:
    """The best of a few designs, as a batch of one."""
    n = least_runs(problem.goal)
    designs = problem.initial(int(np.clip(problem.left // (20 * n), 1, 20)))
    return designs[problem.evaluate(designs, n).order()[:1]]


def _width(problem: Problem, k: int) -> float:
    return (0.08 if problem.noisy else 0.005) / k ** (1 / 6)


def _flat(problem: Problem, found: Any) -> Array:
    space = problem.space
    if isinstance(found, Mapping):
        found = np.concatenate([np.ravel(Params(found)[k]) for k in space.variables])
    flat = np.ravel(np.asarray(found, dtype=float))
    if len(flat) != space.width or not np.isfinite(flat).all():
        raise ValueError(
            f"gradient gave {found!r}; it must give {space.width} finite numbers"
        )
    return flat
