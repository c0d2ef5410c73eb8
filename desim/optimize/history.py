"""The record of a search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.types import Array
from desim.optimize.budget import Budget
from desim.optimize.problem.objective import Goal, Scores
from desim.optimize.space.coding import CodedSpace

if TYPE_CHECKING:
    import pandas as pd


class History:
    """Every score that a search saw, in order, and who was in the lead."""

    def __init__(self, space: CodedSpace, goal: Goal) -> None:
        self._space, self._goal = space, goal
        self._designs: list[Array] = []
        self._scores: list[Scores] = []
        self._counts: list[Array] = []
        self._leaders: dict[int, tuple[bytes, float | None]] = {}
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

    def lead(self, design: Array, value: float | None) -> None:
        """Note that a design is now the best so far."""
        shown = None if value is None else self._goal.sign * value
        self._leaders[max(self._rows - 1, 0)] = design.tobytes(), shown

    def nearest(self, design: Array) -> tuple[Array, int]:
        """A design's statistics and their runs, from its row with the most runs.

        For a design that never ran, they are those of the nearest that did, with 0.
        """
        if not self._rows:
            return np.full(len(self._goal.statistics), np.nan), 0
        features = self._space.features(np.vstack([design, *self._designs]))
        distances = np.linalg.norm(features[1:] - features[0], axis=1)
        runs = np.vstack(self._counts)[:, 1]
        row = np.lexsort((-runs, distances))[0]
        n = 0 if distances[row] else int(runs[row])
        return Scores.join(self._scores).estimates[row], n

    def any_finite(self) -> bool:
        """Whether any design had a usable score."""
        return any(np.isfinite(scores.value).any() for scores in self._scores)

    def by_design(self) -> tuple[Array, Array, Array]:
        """The designs, their costs, and their statistics averaged over rows by runs.

        A design that has failed is left out.
        """
        counts, found = np.vstack(self._counts), Scores.join(self._scores).estimates
        designs, first, owner = np.unique(
            np.vstack(self._designs), axis=0, return_index=True, return_inverse=True
        )
        owner, weights = owner.ravel(), np.maximum(counts[:, 1], 1)
        totals = np.array([np.bincount(owner, weights * each) for each in found.T])
        means = (totals / np.bincount(owner, weights)).T
        ran = np.isfinite(means).all(axis=1)
        return designs[ran], counts[first, 0][ran], means[ran]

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
        """The method's own figure for its leader, or else the leader's last score.

        A leader that never ran, such as an average of iterates, shows the recent mean.
        """
        latest: dict[bytes, float] = {}
        leader, given, recent = b"", None, np.nan
        result = np.full(len(values), np.nan)
        for row, (design, value) in enumerate(zip(designs, values, strict=True)):
            latest[design.tobytes()] = value
            if not np.isnan(value):
                recent = value if np.isnan(recent) else 0.97 * recent + 0.03 * value
            leader, given = self._leaders.get(row, (leader, given))
            if leader:
                result[row] = latest.get(leader, recent) if given is None else given
        return result

    def __len__(self) -> int:
        return self._rows
