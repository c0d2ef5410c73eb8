"""Sequential search by upper confidence bounds on a neural tangent kernel."""

from __future__ import annotations

import dataclasses

import numpy as np
import torch

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.optimize.allocation import least_runs
from desim.optimize.method import Method
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem
from desim.optimize.space.sampling import distinct
from surrogate.gp.fitting import tuned
from surrogate.gp.kernels import NeuralTangent
from surrogate.gp.regression import GaussianProcess
from surrogate.nn.training import one_thread
from surrogate.policies.local_search import centred, scatter

ROUNDS = 40
MAX_DESIGNS = 2_000  # the work grows with their cube
TUNING_DESIGNS, TUNING_STEPS = 120, 18


@dataclasses.dataclass(frozen=True, kw_only=True)
class NTKUCB(Method):
    """Try next the design whose confidence bound is best (Haas 2024).

    The bounds come from the Gaussian process of an infinitely wide network (Jacot,
    Gabriel and Hongler 2018), on the variables with subsets and options as binaries.
    Each constraint has a process too, and is judged by its optimistic bound.

    Args:
        designs: The most designs to try. A simulator's budget is shared among them.
        exploration: The width of the bounds in standard deviations. It falls to 0 as
            the budget runs out.
        depth: The network's hidden layers.
    """

    designs: int = 200
    exploration: float = 2.0
    depth: int = 2

    def __post_init__(self) -> None:
        if whole_number("designs", self.designs, least=5) > MAX_DESIGNS:
            raise ValueError(f"designs is {self.designs}; the limit is {MAX_DESIGNS}")
        whole_number("depth", self.depth, least=1)
        if not self.exploration >= 0:
            raise ValueError(
                f"exploration is {self.exploration!r}; it cannot be negative"
            )

    def _search(self, problem: Problem) -> None:
        space = problem.space
        n = max(problem.runs, problem.left // self.designs, least_runs(problem.goal))
        n = min(n, max(problem.left // 5, 1)) if problem.noisy else 1
        total = min(self.designs, problem.left // n)
        first = min(2 * space.width + 6, max(total // 4, 3))
        designs = distinct(problem.initial(first))
        scores = problem.evaluate(designs, n)
        processes = [
            _Regression(NeuralTangent(self.depth), centred(space, designs).shape[1])
            for _ in range(1 + len(problem.goal.constraints))
        ]
        batch, last_tuned = max(1, total // ROUNDS), 0
        while len(designs) < total:
            tune = len(designs) > 1.3 * last_tuned
            last_tuned = len(designs) if tune else last_tuned
            with one_thread():
                for process, values in zip(processes, _targets(scores), strict=True):
                    process.fit(centred(space, designs), values, tune=tune)
                done = max(len(designs) / total, problem.budget.progress)
                width = self.exploration * (1 - done)
                new = _next(problem, processes, designs, scores, width, batch)
            if not len(new):
                return
            new = new[: total - len(designs)]
            scores = Scores.join([scores, problem.evaluate(new, n)])
            designs = np.vstack([designs, new])


class _Regression:
    """A Gaussian process of one score, whose settings carry over from round to round."""

    def __init__(self, kernel: NeuralTangent, features: int) -> None:
        self._kernel, self._settings = kernel, kernel.initial(features)

    def fit(self, features: Array, values: Array, *, tune: bool) -> None:
        """Condition on data; with ``tune``, choose the settings again first."""
        self._shift, self._scale = values.mean(), values.std() or 1.0
        labels = torch.tensor((values - self._shift) / self._scale)
        self._process = GaussianProcess(
            self._kernel, torch.tensor(features), labels, 0 * labels, self._settings
        )
        if tune:
            rows = torch.linspace(0, len(values) - 1, TUNING_DESIGNS).long().unique()
            self._process = tuned(self._process, rows, TUNING_STEPS)
            self._settings = self._process.settings

    def predict(self, features: Array) -> Array:
        """The mean and the standard deviation, of shape (2, m)."""
        mean, sd = self._process.predict(torch.tensor(features))
        return np.stack(
            [self._shift + self._scale * mean.numpy(), self._scale * sd.numpy()]
        )


def _targets(scores: Scores) -> list[Array]:
    """The value and each shortfall, compressed so that outliers do not flatten the rest."""
    targets = []
    for j, column in enumerate([scores.value, *-scores.slack.T]):
        good = np.isfinite(column)
        column = np.where(good, column, column[good].max() if good.any() else 1.0)
        column = column - (0.0 if j else column[scores.order()[0]])
        targets.append(np.arcsinh(column / (np.median(np.abs(column)) or 1.0)))
    return targets


def _next(
    problem: Problem,
    processes: list[_Regression],
    designs: Array,
    scores: Scores,
    width: float,
    batch: int,
) -> Array:
    """New designs with the best bounds. Each has its own width, so that they differ."""
    space, rng = problem.space, problem.rng
    widths = width * (np.linspace(0, 2, batch) if batch > 1 else 2 * rng.random(1))
    centres = designs[scores.order()[:8]]
    seen = {design.tobytes() for design in designs}
    candidates, picks = problem.draw(100), np.empty((0, space.width))
    for radius in (0.2, 0.06, 0.02):
        near = scatter(
            space, centres, radius, 160 // len(centres) + 1, rng, sparse=True
        )
        candidates = distinct(np.vstack([candidates, *near]))
        candidates = candidates[[each.tobytes() not in seen for each in candidates]]
        candidates = candidates[space.allows(candidates)]
        if not len(candidates):
            continue
        features = centred(space, candidates)
        means, spreads = np.stack(
            [each.predict(features) for each in processes], axis=1
        )
        chosen: list[int] = []
        for each in widths[: len(candidates)]:
            bounds = means - each * spreads
            order = np.lexsort((bounds[0], np.maximum(bounds[1:], 0).sum(axis=0)))
            chosen.append(next(i for i in order if i not in chosen))
        centres = candidates = picks = candidates[chosen]
    return picks
