"""Optimisation that learns a surrogate as it goes."""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from typing import Any, cast

import numpy as np

from desim.core.errors import DesimWarning, Unsupported, fraction, whole_number
from desim.core.estimation.statistics import Mean, Probability, Statistic
from desim.core.model import Model
from desim.core.samples import Samples, pooled
from desim.core.types import Array
from desim.optimize.method import Method
from desim.optimize.methods.evolution import evolve
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from surrogate.encoding.parameters import Design
from surrogate.metamodels.ggmm import GGMM
from surrogate.metamodels.gmm import GMM

MIN_DESIGNS, FIRST_DESIGNS, MAX_NEW = 16, 150, 40
FINALISTS = 6


@dataclasses.dataclass(frozen=True, kw_only=True)
class Guided(Method):
    """Learn a surrogate, search it, simulate the promising designs, and update it.

    A design is promising if the optimistic end of its interval is good. The surrogate's
    best designs are then simulated side by side, and those runs choose among them.

    Attributes:
        rounds: How often the surrogate is updated.
        first: The share of the runs that goes to a space-filling start.
    """

    rounds: int = 5
    first: float = 0.35

    _takes_arithmetic = False

    def __post_init__(self) -> None:
        whole_number("rounds", self.rounds, least=1)
        fraction("first", self.first)

    def _check(self, problem: Problem) -> None:
        """Refuse a surrogate as the evaluator, and a budget too small to learn from."""
        super()._check(problem)
        if not problem.noisy:
            raise Unsupported("Guided trains its own surrogate; give it the simulator")
        if problem.left * self.first < 2 * MIN_DESIGNS:
            raise ValueError(
                f"the budget leaves {problem.left} runs to search, too few to train "
                'on; raise it, or use method="auto"'
            )

    def _search(self, problem: Problem) -> None:
        """Spend most of the runs on rounds of learning, and the rest on the finalists."""
        assert isinstance(problem, SimulatedProblem)
        start = int(problem.left * self.first)
        each_round = int((0.85 * problem.left - start) / self.rounds)
        learner = _Learner(problem)
        count = int(np.clip(start // 4, MIN_DESIGNS, FIRST_DESIGNS))
        learner.run(problem.initial(count), start)
        if len(learner.samples.models) < MIN_DESIGNS:  # nothing to learn: try them all
            finalists = np.unique(learner.designs, axis=0)
        else:
            for _ in range(self.rounds if each_round >= 4 else 0):
                learner.fit()
                problem.recommend(learner.best(1, optimism=0.0)[0])
                count = int(np.clip(each_round // 4, 2, MAX_NEW))
                learner.run(learner.best(count, optimism=1.0), each_round)
            learner.fit()
            finalists = learner.best(FINALISTS, optimism=0.0)
            problem.recommend(finalists[0])
        problem.evaluate(finalists, max(2, problem.left // len(finalists)))


class _Learner:
    """The runs so far, and the surrogate of them over the space's variables."""

    def __init__(self, problem: SimulatedProblem) -> None:
        self.problem = problem
        self.designs = np.empty((0, problem.space.width))
        self.parts: list[Samples] = []
        self.net: Any = None
        self.margins: Any = 0.0
        self._worst: dict[str, list[Any]] = {}

    @property
    def samples(self) -> Samples:
        return pooled(self.parts)

    def run(self, designs: Array, runs: int) -> None:
        """Simulate designs. One that mostly fails gets the labels of the worst that ran."""
        problem = self.problem
        fresh = problem.fresh_runs(designs, runs // len(designs), common=False)
        seen = np.array([problem.observations(each) for each in fresh])
        scores, ran = problem.score(designs, seen), np.isfinite(seen).all(axis=2)
        rows = [
            {k: list(itertools.compress(v, good)) for k, v in outputs.items()}
            for outputs, good in zip(fresh, ran, strict=True)
        ]
        sound = np.isfinite(scores.value) & ran.any(axis=1)
        if sound.any() and not self.parts:
            self._worst = rows[next(i for i in scores.order()[::-1] if sound[i])]
        if not self._worst:
            raise problem.nothing_ran()
        rows = [row if ok else self._worst for row, ok in zip(rows, sound, strict=True)]
        outputs = {name: [row[name] for row in rows] for name in sorted(self._worst)}
        self.parts.append(Samples(self._described(designs), outputs))
        self.designs = np.vstack([self.designs, designs])

    def fit(self) -> None:
        problem, samples = self.problem, self.samples
        statistics = cast(list[Statistic], problem.goal.statistics)  # no arithmetic
        seed = int(problem.rng.integers(2**31))
        with warnings.catch_warnings(action="ignore", category=DesimWarning):
            if all(
                isinstance(each, Mean | Probability)
                or samples.table(each.output).ndim == 3
                for each in statistics
            ):
                self.net = GMM.fit(samples, statistics, seed=seed)
            else:
                self.net = GGMM.fit(samples, seed=seed)
            # The confirmation needs room, which depends on how runs near the best vary.
            last = [each.of(self.parts[-1], level=0.68) for each in statistics]
        # An interval is stretched on one side for skew; the other shows the noise.
        errors = [
            np.minimum(e.high - e.value, e.value - e.low) * e.n**0.5 for e in last
        ]
        spreads = np.array([[np.nanmedian(each) for each in errors]])
        self.margins = problem.margins_for(
            problem.goal.split(np.nan_to_num(spreads, posinf=0))[1]
        )

    def best(self, count: int, *, optimism: float) -> Array:
        """The best designs when each estimate is improved by ``optimism`` half-widths."""
        problem, goal = self.problem, self.problem.goal

        def score(designs: Array) -> Scores:
            with warnings.catch_warnings(action="ignore", category=DesimWarning):
                found = self.net.estimate(
                    self._described(designs), goal.statistics, level=0.7
                )
            values = np.transpose([each.value for each in found])
            widths = np.nan_to_num(
                np.transpose([each.half_width for each in found]), posinf=0
            )
            scores = goal.score(
                values, problem.costs(designs), errors=widths, margins=self.margins
            )
            return dataclasses.replace(
                scores,
                value=scores.value - optimism * scores.error,
                slack=scores.slack + optimism * scores.slack_error,
            )

        pool = np.unique(np.vstack([self.designs, problem.draw(500)]), axis=0)
        evolved, _ = evolve(
            problem.space, score, pool, problem.rng, size=30, patience=4, generations=25
        )
        # A converged population is one point, so the rest come from the wider pool.
        ranked = pool[score(pool).order()]
        chosen = np.vstack([evolved[: 1 + count // 4], ranked])
        _, first = np.unique(chosen, axis=0, return_index=True)
        return chosen[np.sort(first)[:count]]

    def _described(self, designs: Array) -> list[Model]:
        return [
            Design(values={"x": row})
            for row in self.problem.space.features(designs).tolist()
        ]
