"""A problem whose scores come from a surrogate."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.model import Model
from desim.core.samples import Failure
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.budget import Exhausted
from desim.optimize.problem.expressions import estimates_of
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem

BATCH = 4096
FALLBACK_RUNS = 30  # for a design that a guarded surrogate hands to the simulator


class PredictedProblem(Problem):
    """Scores are deterministic, so each design is asked about once.

    Attributes:
        cautious: Whether a constraint must hold over the surrogate's whole interval.
    """

    cautious = True

    def __post_init__(self) -> None:
        super().__post_init__()
        # For each design: its statistics, how far off the constraints may be, its cost.
        self._known: dict[bytes, Array] = {}
        self._seconds_each = np.inf
        self._fallback = int(
            np.clip(self.budget.replications_left // 80, 2, FALLBACK_RUNS)
        )

    def evaluate(self, designs: Array, n: int | None = None) -> Scores:
        self.stop_if_stalled()
        keys = [design.tobytes() for design in designs]
        waiting = [key for key in dict.fromkeys(keys) if key not in self._known]
        while waiting:
            size = self._batch_size()
            self._ask(np.array([np.frombuffer(key) for key in waiting[:size]]))
            waiting = waiting[size:]
        return self._scores(keys)

    def observe(self, designs: Array, n: int, *, common: bool = True) -> Array:
        return np.repeat(self.evaluate(designs).estimates[:, None], n, axis=1)

    def seen(self) -> tuple[Array, Scores]:
        designs = np.array([np.frombuffer(key) for key in self._known])
        return designs, self._scores(list(self._known))

    def set_margins(self, margins: Array) -> None:
        """Change the margins, and with them which design is best."""
        self.margins = margins
        designs, scores = self.seen()
        self.recommend(designs[scores.order()[0]])

    def fallback_runs(self) -> int | None:
        """The ``n`` to ask with, in case the evaluator simulates some designs."""
        if getattr(self.evaluator, "simulates", True) is False:
            return None
        return self._fallback

    def _batch_size(self) -> int:
        """The most designs that fit every limit, even if all of them are simulated."""
        size = min(BATCH, self.budget.evaluations_left)
        if runs := self.fallback_runs():
            size = min(size, self.budget.replications_left // runs)
        if (seconds := self.budget.seconds_left) < np.inf:
            if seconds <= 0 and self._known:
                raise Exhausted
            size = min(size, max(16, int(seconds / self._seconds_each / 2)))
        if size < 1:
            raise Exhausted
        return size

    def _ask(self, designs: Array) -> None:
        began, goal = time.perf_counter(), self.goal
        models = self.models(designs)
        made = [i for i, model in enumerate(models) if model is not None]
        table = np.full((3, len(designs), len(goal.statistics)), np.nan)
        before = self.evaluator.simulated
        try:
            if made:
                table[:, made] = self._estimate([m for m in models if m is not None])
        finally:
            runs = self.evaluator.simulated - before
            self.budget.spend(replications=runs, evaluations=len(designs))
        value, low, high = (goal.split(part)[1] for part in table)
        uncertainty = np.where(goal.senses > 0, value - low, high - value)
        # A design whose interval is unknown or unbounded ranks behind any that has one.
        uncertainty = np.where(np.isfinite(uncertainty), uncertainty, 1e6 * goal.scales)
        costs = self.costs(designs)
        keys = [design.tobytes() for design in designs]
        rows = np.column_stack([table[0], uncertainty, costs])
        self._known.update(zip(keys, rows, strict=True))
        self._seconds_each = (time.perf_counter() - began) / len(designs)
        scores = self._scores(keys)
        self.history.add(designs, scores, costs, 0, self.budget)
        first = scores.order()[0]
        held = None if self.best is None else self.best.tobytes()
        if held not in self._known or scores[first].beats(self._scores([held]))[0]:
            self.recommend(designs[first])

    def _estimate(self, models: Sequence[Model]) -> Array:
        """Values and both ends, of shape (3, m, statistics)."""
        seed, runs = derive_seed(self.seed, "search"), self.fallback_runs()
        try:
            found = estimates_of(
                self.evaluator, models, self.goal.statistics, n=runs, seed=seed
            )
        except SimulationError as error:
            self.first_error = self.first_error or error
            affordable = self.budget.replications_left >= 2 * len(models) * (runs or 0)
            if len(models) > 1 and affordable:
                return np.hstack([self._estimate([model]) for model in models])
            self.failures.append(Failure(0, models[0], 0, seed, str(error)))
            return np.full((3, len(models), len(self.goal.statistics)), np.nan)
        return np.array([[e.value, e.low, e.high] for e in found]).transpose(1, 2, 0)

    def _scores(self, keys: Sequence[Any]) -> Scores:
        k = len(self.goal.statistics)
        rows = np.array([self._known[key] for key in keys])
        rows = rows.reshape(len(keys), k + len(self.margins) + 1)
        margins = self.margins + self.cautious * rows[:, k:-1]
        return self.goal.score(rows[:, :k], rows[:, -1], margins=margins)
