"""Gradient descent through a surrogate, from many starts in one batch."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.problem import gradients
from desim.optimize.problem.problem import Problem
from desim.optimize.space.variables import Real

PENALTY = 12.0  # the penalty parameter of the augmented Lagrangian


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientDescent(Method):
    """Adam on the real variables, with autograd as in Cen and Haas (2023).

    An evaluator without a gradient gets SPSA's. Constraints enter through an augmented
    Lagrangian. Half of the starts are dropped after each third of the steps.

    Args:
        starts: How many descents run side by side.
        steps: Their length: by default 45 with autograd and up to 450 without.
    """

    starts: int = 8
    steps: int | None = None

    _handles = (Real,)

    def __post_init__(self) -> None:
        whole_number("starts", self.starts, least=1)
        if self.steps is not None:
            whole_number("steps", self.steps, least=3)

    def _search(self, problem: Problem) -> None:
        least = 2 * least_runs(problem.goal) if problem.noisy else 1
        steps = self.steps or (45 if gradients.has_autograd(problem) else 450)
        starts = int(np.clip(problem.left // (3 * least * steps), 1, self.starts))
        designs = problem.initial(
            min(4 * starts, problem.left // problem.runs // 8 + 1)
        )
        designs = designs[problem.evaluate(designs).order()[:starts]]
        if not problem.space.continuous.any():
            return
        descent = Descent(problem, designs)
        rates = np.geomspace(0.15, 0.003, 4)
        for third in range(3):
            with problem.budget.stage((0.35, 0.45, 0.8)[third]):
                pairs = max(problem.left // (2 * len(descent.designs)), 1)
                count = max(min(steps // 3, pairs // least), 1)
                n = max(pairs // count, 1) if problem.noisy else 1
                for rate in np.geomspace(rates[third], rates[third + 1], count):
                    descent.step(rate, n)
                    if problem.noisy:
                        problem.recommend(descent.designs[0])
            order = problem.evaluate(descent.designs).order()
            descent.keep(order[: -(-len(order) // 2)])
            problem.propose(descent.designs[0])
        if problem.goal.constraints:
            problem.evaluate(descent.across_the_bound())


class Descent:
    """The state of Adam, and of the multipliers, for a batch of designs."""

    def __init__(self, problem: Problem, designs: Array) -> None:
        self.problem, self._seen = problem, 0
        m, d = len(designs), int(problem.space.continuous.sum())
        c = len(problem.goal.constraints)
        self._multipliers, self._normals = np.zeros((m, c)), np.zeros((m, c, d))
        self._sizes = np.zeros((m, 1 + c))
        self.restart(designs)

    def restart(self, designs: Array) -> None:
        """Go on from as many other designs, with what is known of the constraints."""
        self.designs, self._steps = designs, 0
        shape = (2, len(designs), int(self.problem.space.continuous.sum()))
        self._mean, self._square = np.zeros(shape)

    def step(self, rate: float, n: int) -> None:
        """Move each variable by about ``rate`` of its range; SPSA takes ``n`` runs."""
        problem, exact = self.problem, gradients.has_autograd(self.problem)
        if exact:
            slopes = gradients.by_autograd(problem, self.designs)
        else:
            width = 0.03 if problem.noisy else 0.001
            slopes = gradients.by_spsa(problem, self.designs, width, n)
        self._steps += 1
        slope = self._lagrangian(slopes) if problem.goal.constraints else slopes.value
        memory = 0.8 if exact else 0.95
        self._mean += 0.5 * (slope - self._mean)
        self._square += (1 - memory) * (slope**2 - self._square)
        size = np.sqrt(self._square / (1 - memory**self._steps))
        direction = self._mean / (1 - 0.5**self._steps) / np.maximum(size, 1e-300)
        self.designs = gradients.moved(problem, self.designs, -rate * direction)

    def keep(self, rows: NDArray[np.intp]) -> None:
        """Go on with some of the designs."""
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[rows])

    def across_the_bound(self) -> Array:
        """Designs on a line from the first, which ends near a bound but seldom on it."""
        normal = (self._multipliers[0] + 1e-9) @ self._normals[0]
        lengths = [0.002, -0.002, 0.006, 0.015, -0.015, 0.04, 0.1, 0.25]
        steps = np.outer(lengths, normal / (np.linalg.norm(normal) or 1.0))
        return gradients.moved(self.problem, np.tile(self.designs[0], (8, 1)), steps)

    def _lagrangian(self, slopes: gradients.Slopes) -> Array:
        """The gradient of the augmented Lagrangian, with each term scaled by its own norm."""
        both = np.concatenate([slopes.value[:, None], slopes.slack], axis=1)
        self._seen += 1
        weight = max(1 / self._seen, 0.1)
        self._sizes += weight * (np.linalg.norm(both, axis=2) - self._sizes)
        sizes = np.maximum(self._sizes, 1e-12)
        both = both / sizes[..., None]
        self._normals += weight * (both[:, 1:] - self._normals)
        violation = np.clip(-slopes.scores.slack / sizes[:, 1:], -0.2, 0.2)
        updated = np.maximum(self._multipliers + PENALTY * violation, 0)
        self._multipliers += 0.2 * (updated - self._multipliers)
        return both[:, 0] - np.einsum("mc,mcd->md", updated, both[:, 1:])
