"""The record of a search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from desim.optimize.budget import Budget
from desim.optimize.goal import Goal, Scores
from desim.optimize.space import Space
from desim.optimize.variables import Array

if TYPE_CHECKING:
    import pandas as pd


class History:
    """Every score that a search saw, in order, and who was in the lead."""

    def __init__(self, space: Space, goal: Goal) -> None:
        self._space, self._goal = space, goal
        self._designs: list[Array] = []
        self._scores: list[Scores] = []
        self._counts: list[Array] = []
        self._leaders: dict[int, bytes] = {}
        self._rows = 0

    def add(
        self, designs: Array, scores: Scores, costs: Array, n: int, budget: Budget
    ) -> None:
        """Note the scores of designs, each of which rests on ``n`` replications."""
        counts = np.tile(
            [0.0, n, budget.replications, budget.evaluations], (len(costs), 1)
        )
        counts[:, 0] = costs
        self._designs.append(designs.copy())
        self._scores.append(scores)
        self._counts.append(counts)
        self._rows += len(designs)

    def lead(self, design: Array) -> None:
        """Note that a design is now the best so far."""
        self._leaders[max(self._rows - 1, 0)] = design.tobytes()

    def latest(self, design: Array) -> tuple[Scores, int] | None:
        """The last score of a design and its replications, if it was ever scored."""
        for i in reversed(range(len(self._designs))):
            rows = np.flatnonzero((self._designs[i] == design).all(axis=1))
            if len(rows):
                return self._scores[i][rows[-1]], int(self._counts[i][0, 1])
        return None

    def any_finite(self) -> bool:
        """Whether any design had a usable score."""
        return any(np.isfinite(scores.value).any() for scores in self._scores)

    def to_frame(self) -> pd.DataFrame:
        """One row a score. A variable named like another column gets an underscore."""
        import pandas as pd

        designs, scores = np.vstack(self._designs), Scores.join(self._scores)
        cost, *counts = np.vstack(self._counts).T
        value = np.where(np.isinf(scores.value), np.nan, self._goal.sign * scores.value)
        names = ("n", "replications", "evaluations")
        columns: dict[str, Any] = {"value": value, "cost": cost}
        statistics = map(str, self._goal.statistics)
        columns |= dict(zip(statistics, scores.estimates.T, strict=True))
        columns["feasible"] = (scores.violation == 0) & ~np.isnan(value)
        columns["best"] = self._leading_values(designs, value)
        columns |= {k: v.astype(int) for k, v in zip(names, counts, strict=True)}
        params = [self._space.params(design) for design in designs]
        variables = {
            name + "_" * (name in columns): [each[name] for each in params]
            for name in self._space.variables
        }
        return pd.DataFrame(variables | columns)

    def _leading_values(self, designs: Array, values: Array) -> Array:
        latest: dict[bytes, float] = {}
        leader, shown, result = b"", np.nan, np.empty(len(values))
        for row, (design, value) in enumerate(zip(designs, values, strict=True)):
            latest[design.tobytes()] = value
            leader = self._leaders.get(row, leader)
            result[row] = shown = latest.get(leader, shown)
        return result

    def __len__(self) -> int:
        return self._rows
