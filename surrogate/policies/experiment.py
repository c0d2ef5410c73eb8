"""The simulations behind a policy: groups of decisions, each group in one case."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from desim.core.errors import SimulationError
from desim.core.estimation.statistics import Mean, Quantile, Variance
from desim.core.evaluator import Evaluator
from desim.core.model import Model
from desim.core.samples import Samples
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize import allocation
from desim.optimize.budget import Budget
from desim.optimize.problem.objective import Goal
from desim.optimize.problem.observations import runs_of
from desim.optimize.problem.simulated import recording_errors
from desim.optimize.space.coding import CodedSpace
from desim.optimize.study import quietly
from desim.running.simulator import Simulator
from surrogate.encoding.domain import require_in_range
from surrogate.policies.local_search import best_allowed
from surrogate.policies.split import Split

POOL = 512  # decisions that are known to be allowed in some case
MAX_LISTED = 128  # up to this many decisions, all of them are compared
RUNS_A_CALL = 400_000
MAX_FAILING_MODELS = 100  # if the first so many all fail, the model itself is broken
FAILURE_PENALTY = 4  # in typical spreads of a case's values


class Experiment:
    """Scores decisions, to be minimised, and counts what that costs.

    Decisions in one case share their random numbers, so that their differences are
    precise. Cases do not, so that the noise averages out in a fit.

    Attributes:
        pool: Decisions spread over the space; all of them if ``listed``.
        fallback: The simulator of an evaluator that simulates only some designs.
        noisy: Whether the evaluator may simulate. Then each query is charged all the
            runs that it could make; otherwise it counts as one run.
        least_runs: The fewest runs that estimate the statistic without much bias.
        failed: The runs that raised or gave no finite value.
    """

    def __init__(
        self,
        space: CodedSpace,
        split: Split,
        goal: Goal,
        evaluator: Evaluator,
        seed: int,
    ) -> None:
        self.space, self.split, self.goal = space, split, goal
        self.evaluator, self.seed = evaluator, seed
        self.rng = np.random.default_rng(derive_seed(seed, "policy"))
        self.advance: Callable[[float], None] = lambda runs: None
        self.failed = self._failing = 0
        self.first_failure: Exception | None = None
        designs = space.draw(POOL, self.rng)
        every = split.decisions.every(MAX_LISTED)
        self.listed = every is not None
        self.pool = split.part(designs)[1] if every is None else every
        probe = Budget()
        with quietly():
            self.model = next(self._models(designs), None) or space.model(designs[0])
            require_in_range(evaluator, self._models(designs))
            simulates = allocation.simulates(evaluator, self.model, probe, seed)
        self.fallback = None if simulates else getattr(evaluator, "simulator", None)
        self.noisy = simulates or self.fallback is not None
        self.spent = probe.replications

    @property
    def least_runs(self) -> int:
        statistic = self.goal.statistic
        if self.noisy and isinstance(statistic, Quantile):
            return math.ceil(5 / min(statistic.q, 1 - statistic.q))
        return 4 if self.noisy and isinstance(statistic, Variance) else 1

    def runs_each(self, budget: float, models: int) -> int:
        """The runs for each of some models. Refuses a budget that has too few."""
        if (n := int(budget // models)) < self.least_runs:
            factor = math.ceil(self.least_runs * models / max(budget, 1))
            raise ValueError(
                "the budget is too small for this method and space; "
                f"make it at least {factor} times as large"
            )
        return n if self.noisy else 1

    def cases(self, n: int) -> tuple[Array, Array]:
        """``n`` cases spread over the conditions, and an allowed decision in each."""
        cases = self.split.conditions.draw(n, self.rng)
        pool = np.broadcast_to(self.pool, (n, *self.pool.shape))
        order = self.rng.random(pool.shape[:2])
        decisions, found = best_allowed(pool, order, self.split.allows(cases))
        if (infeasible := np.isinf(found)).any():
            others = self.space.draw(int(infeasible.sum()), self.rng)
            cases[infeasible], decisions[infeasible] = self.split.part(others)
        return cases, decisions

    def spread(self, cases: int, k: int) -> Array:
        """``k`` different decisions of the pool for each case, allowed or not."""
        order = self.rng.random((cases, len(self.pool))).argsort(axis=1)
        return self.pool[order[:, np.arange(k) % len(self.pool)]]

    def seeds(self, n: int) -> list[int]:
        """New random numbers for ``n`` cases."""
        return self.rng.integers(2**62, size=n).tolist()

    def run(
        self, cases: Array, decisions: Array, n: int, seeds: Sequence[int] | None = None
    ) -> Array:
        """The values of decisions (cases, k, width), of shape (cases, k).

        A value is NaN if the decision is not allowed, and infinite if any run failed.
        """
        seeds = self.seeds(len(cases)) if seeds is None else seeds
        values = np.full(decisions.shape[:2], np.nan)
        size = max(1, min(RUNS_A_CALL // n, 2_000) // decisions.shape[1])
        for first in range(0, len(cases), size):
            part = slice(first, first + size)
            values[part] = self._run(cases[part], decisions[part], n, seeds[part])
        return values

    def _run(
        self, cases: Array, decisions: Array, n: int, seeds: Sequence[int]
    ) -> Array:
        values = np.full(decisions.shape[:2], np.nan)
        models: list[Model] = []
        costs, owners, places = [], [], []
        with quietly():  # a search must try overloaded designs too
            for i, case in enumerate(cases):
                for design, where in self._allowed(case, decisions[i]):
                    if (model := self._build(design, n)) is None:
                        values[i, where] = np.inf
                        continue
                    models.append(model)
                    costs.append(self.goal.cost_of(self.space.params(design)))
                    owners.append(seeds[i])
                    places.append((i, where))
        if models:
            found = self.goal.sign * self._estimate(models, n, owners) + costs
            found[~np.isfinite(found)] = np.inf
            for place, value in zip(places, found, strict=True):
                values[place] = value
            self._count_runs(found, n)
        return values

    def _allowed(
        self, case: Array, decisions: Array
    ) -> Iterator[tuple[Array, list[int]]]:
        """Each different decision that is allowed, and the positions that it has."""
        positions: dict[bytes, list[int]] = {}
        for k, decision in enumerate(decisions):
            positions.setdefault(decision.tobytes(), []).append(k)
        for same in positions.values():
            design = self.split.join(case, decisions[same[0]])
            if self.split.check is None or self.split.check(design):
                yield design, same

    def _estimate(self, models: list[Model], n: int, seeds: list[int]) -> Array:
        statistic = self.goal.statistic
        evaluator: Any = self.evaluator
        if not self.noisy:
            return np.array(evaluator.estimate(models, statistic, seed=seeds[0]).value)
        with quietly(), recording_errors(self.fallback or evaluator):
            if isinstance(evaluator, Simulator):
                return self._statistic(evaluator.sample(models, n, seed=seeds))
            starts = np.flatnonzero(np.diff(seeds, prepend=-1)).tolist()
            return np.concatenate(
                [
                    self._case(models[a:b], n, seeds[a])
                    for a, b in zip(starts, [*starts[1:], None], strict=True)
                ]
            )

    def _case(self, models: list[Model], n: int, seed: int) -> Array:
        """The values of models that share their random numbers."""
        if self.fallback is None:
            return self._statistic(self.evaluator.sample(models, n, seed=seed))
        statistic = self.goal.statistic
        found = self.evaluator.estimate(models, statistic, n=n, seed=seed)
        self.failed += int(found.missing.sum())
        return np.where(found.missing > 0, np.nan, found.value)

    def _statistic(self, samples: Samples) -> Array:
        statistic = self.goal.statistic
        table = samples.table(statistic.output)
        if table.ndim == 2 and isinstance(statistic, Mean):
            means = table.mean(axis=1)
            if np.isfinite(means).all():
                return means
        if samples.failures and self.first_failure is None:
            self.first_failure = SimulationError(str(samples.failures[0]))
        lost = np.array(
            [
                sum(run is None for run in runs)
                if isinstance(runs, list)
                else np.isnan(runs).sum()
                for runs in runs_of(samples, statistic.output)
            ]
        )
        self.failed += int(lost.sum())
        # A lost run may be the decision's worst, so the others never stand for it.
        return np.where(lost > 0, np.nan, statistic.of(samples).value)

    def _count_runs(self, values: Array, n: int) -> None:
        self.spent += len(values) * n
        self.advance(len(values) * n)
        if self._failing >= 0:
            alive = np.isfinite(values).any()
            self._failing = -1 if alive else self._failing + len(values)
        if self._failing >= MAX_FAILING_MODELS:
            raise self.nothing_ran()

    def nothing_ran(self) -> Exception:
        """The error for an experiment in which no decision had a value."""
        return self.first_failure or SimulationError(
            f"the {self.goal.statistic} had no finite value in any case"
        )

    def _build(self, design: Array, n: int) -> Model | None:
        try:
            return self.space.model(design)
        except (ValueError, ArithmeticError) as error:
            self.first_failure = self.first_failure or error
            self.failed += n
            return None

    def _models(self, designs: Array) -> Iterator[Model]:
        """The models of those designs that make one."""
        for design in designs:
            with contextlib.suppress(ValueError, ArithmeticError):
                yield self.space.model(design)


def worst_for_failures(values: Array) -> Array:
    """Make each failed decision clearly worse than all the others of its case."""
    finite = np.where(np.isinf(values), np.nan, values)
    low, high = np.fmin.reduce(finite, axis=1), np.fmax.reduce(finite, axis=1)
    spreads = (high - low)[high > low]
    penalty = 1.0
    if len(spreads):
        penalty = max(spreads.max(), FAILURE_PENALTY * np.median(spreads))
    return np.where(np.isinf(values), (high + penalty)[:, None], values)
