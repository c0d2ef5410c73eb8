"""What a method is given: a space, a goal, a budget, and a way to score designs."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.evaluator import Evaluator
from desim.core.model import Model
from desim.core.samples import Failure
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.budget import Budget, Exhausted
from desim.optimize.history import History
from desim.optimize.problem.objective import Goal, Scores
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.sampling import fill

IDLE_CALLS = 300  # in a row without spending: the method has nothing new to ask


class _BuildFailure(Failure):
    """A design that failed before it could run."""

    def __str__(self) -> str:
        return self.error


@dataclasses.dataclass(eq=False, repr=False)
class Problem:
    """One search in progress. It always minimises; see ``Goal.sign``.

    Attributes:
        starts: The designs that the user suggested, of shape (k, width); often none.
        rng: The method's only source of randomness.
        best: The best design so far, which is the answer if the search stops now.
        notes: What the method wants on the result, such as ``{"gap": 0.0}``.
        noisy: Whether scores come from simulation, and not from a surrogate.
        runs: The replications that ``evaluate`` gives a design by default.
        margins: What a surrogate's search keeps clear of each constraint's bound, in
            the statistic's units.
    """

    space: CodedSpace
    goal: Goal
    evaluator: Evaluator
    budget: Budget
    seed: int
    starts: Array
    history: History
    failures: list[Failure] = dataclasses.field(default_factory=list)
    notes: dict[str, Any] = dataclasses.field(default_factory=dict)

    noisy = False
    piloted = False  # whether the surrogate traces each model, so gradients are slow

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(derive_seed(self.seed, "method"))
        self.best: Array | None = None
        self.runs = 1
        self.margins = np.zeros(len(self.goal.constraints))
        self.first_error: Exception | None = None
        self._idle = (0, 0)

    @property
    def left(self) -> int:
        """What remains of the budget: replications if ``noisy``, else evaluations."""
        budget = self.budget
        return budget.replications_left if self.noisy else budget.evaluations_left

    def evaluate(self, designs: Array, n: int | None = None) -> Scores:
        """Score designs of shape (m, width). Asking again is free.

        On a simulator the scores rest on the first ``n`` replications, which all
        designs share. If the budget ends, this raises ``Exhausted`` after it has
        scored as many as it can.
        """
        raise NotImplementedError

    def observe(self, designs: Array, n: int, *, common: bool = True) -> Array:
        """Run ``n`` new replications of each design, on random numbers not yet used.

        Returns shape (m, n, statistics), NaN where a run failed. The mean over the
        runs estimates each statistic. A surrogate gives its one answer ``n`` times.
        """
        raise NotImplementedError

    def seen(self) -> tuple[Array, Scores]:
        """Every design that ``evaluate`` has scored, with the scores."""
        raise NotImplementedError

    def recommend(self, design: Array, value: float | None = None) -> None:
        """Make a design the best so far. ``value`` is the method's own score of it."""
        self.best = np.array(design, dtype=float)
        self.history.lead(self.best, value)

    def propose(self, design: Array, value: float | None = None) -> None:
        """Offer a design that has no score: accepted as it is if ``noisy``, else scored."""
        if self.noisy:
            self.recommend(design, value)
        else:
            self.evaluate(design[None])

    def margins_for(self, spreads: Array) -> Array:
        """The room to keep to each bound, given the spread of one run."""
        return self.margins

    def initial(self, n: int) -> Array:
        """``n`` designs to begin from: the best so far, the user's, and even ones."""
        known = [self.starts] if self.best is None else [self.best[None], self.starts]
        return np.vstack([*known, self.draw(n)])[:n]

    def draw(self, n: int) -> Array:
        """``n`` designs spread over the space."""
        return fill(self.space, n, self.rng, self.starts)

    def costs(self, designs: Array) -> Array:
        """The known cost of each design."""
        if self.goal.cost is None:
            return np.zeros(len(designs))
        return np.array([self.goal.cost_of(self.space.params(d)) for d in designs])

    def models(self, designs: Sequence[Array] | Array) -> list[Model | None]:
        """Each design's model, or None with a listed failure if it cannot be built."""
        models: list[Model | None] = []
        for design in designs:
            try:
                models.append(self.space.model(design))
            except (ValueError, ArithmeticError) as error:
                self.first_error = self.first_error or error
                text = f"{self.space.params(design)} makes no model: {error}"
                self.failures.append(_BuildFailure(0, Model(), 0, self.seed, text))
                models.append(None)
        return models

    def nothing_ran(self) -> Exception:
        """The error for a search in which every design failed."""
        if self.first_error is not None:
            return self.first_error
        outputs = sorted(self.goal.outputs)
        lacking = f"{outputs}{' with the cost' * (self.goal.cost is not None)}"
        cause = self.failures[0] if self.failures else f"{lacking} had no finite value"
        return SimulationError(f"every design that was tried failed: {cause}")

    def stop_if_stalled(self) -> None:
        """End a method that is out of time, or that only repeats itself."""
        spent = self.budget.replications + self.budget.evaluations
        calls = self._idle[1] + 1 if spent == self._idle[0] else 0
        self._idle = (spent, calls % IDLE_CALLS)
        late = spent and self.budget.seconds_left <= 0 and self.history
        if late or calls == IDLE_CALLS:
            raise Exhausted
