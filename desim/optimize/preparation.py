"""What every search begins with: checked options, a budget, and its problems."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.core.errors import whole_number
from desim.core.evaluator import Evaluator, require
from desim.core.limits import checked_size
from desim.core.model import Model
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize import allocation
from desim.optimize.budget import Budget
from desim.optimize.history import History
from desim.optimize.problem.objective import Goal
from desim.optimize.problem.predicted import PredictedProblem
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.coding import CodedSpace
from desim.optimize.study import quietly
from desim.running.simulator import Simulator

Start = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class Preparation:
    """The options that ``minimize`` and ``pareto`` share, checked and settled.

    Attributes:
        noisy: Whether the evaluator simulates every answer.
        simulator: What confirms.
        usual: The default number of replications for this model.
        total: The replications that the user's limits allow; None if there is no limit.
    """

    def __init__(
        self,
        space: CodedSpace,
        goal: Goal,
        evaluator: Evaluator | None,
        *,
        budget: int | None,
        evaluations: int | None,
        time_limit: float | None,
        start: Start | None,
        simulator: Evaluator | None,
        confirm: bool,
        seed: int | None,
    ) -> None:
        seed = resolve_seed(seed)
        self._space, self._goal, self._seed = space, goal, seed
        # With a time limit to stop at, a vast budget only means that there is no other.
        check = checked_size if time_limit is None else whole_number
        self.total = None if budget is None else check("budget", budget)
        evaluator = Simulator() if evaluator is None else evaluator
        self._evaluator = _checked("evaluator", evaluator)
        spending = self._budget = _budget(self.total, evaluations, time_limit)
        self._starts = _starts(space, start)
        with quietly():
            model = _first_model(space, goal, self._starts, seed)
            self.noisy = allocation.simulates(evaluator, model, spending, seed)
            self.simulator = _confirmer(simulator, evaluator, self.noisy)
            self.usual = allocation.usual_runs(self.simulator, model)
            if time_limit is not None and (self.noisy or confirm):
                timely = allocation.runs_in_time(self.simulator, model, spending, seed)
                self._fit_in(timely)
        self._piloted = getattr(evaluator, "needs_pilot", lambda model: False)(model)
        if self._piloted and evaluations is None and time_limit is None:
            spending.limit(evaluations=allocation.PILOTED_EVALUATIONS)

    def problems(
        self, plan: allocation.Allocation, level: float
    ) -> tuple[Problem, SimulatedProblem]:
        """The problem to search, and the same on a simulator. They may be one."""
        space, goal = self._space, self._goal
        self._budget.limit(replications=plan.total)
        shared = (self._budget, self._seed, self._starts, History(space, goal))
        simulator = self._evaluator if self.noisy else self.simulator
        checking = SimulatedProblem(space, goal, simulator, *shared)
        checking.confirming, checking.level = plan.confirming, level
        problem: Problem = checking
        if not self.noisy:
            problem = PredictedProblem(
                space, goal, self._evaluator, *shared, checking.failures, checking.notes
            )
        problem.piloted = self._piloted
        return problem, checking

    def _fit_in(self, timely: int) -> None:
        """Bring ``total`` within the replications that the time limit has room for."""
        room = timely if self.noisy else max(timely // 6, allocation.LEAST_BUDGET)
        wanted = self.total or (10 if self.noisy else 2) * self.usual
        self.total = min(wanted, self._budget.replications + room)


def _checked(name: str, evaluator: Any) -> Evaluator:
    needed = ("estimate", "capabilities", "simulated")
    if not all(hasattr(evaluator, member) for member in needed):
        raise TypeError(
            f"{name} is {evaluator!r:.80}; pass a desim.Simulator() or a surrogate"
        )
    return evaluator


def _budget(budget: int | None, evaluations: Any, time_limit: Any) -> Budget:
    """The user's limits. Without any, a surrogate gets the default."""
    if budget is not None and budget < allocation.LEAST_BUDGET:
        raise ValueError(
            f"a budget of {budget} replications is too small to search and confirm; "
            f"give at least {allocation.LEAST_BUDGET}"
        )
    if evaluations is not None and whole_number("evaluations", evaluations) < 5:
        raise ValueError(
            f"evaluations is {evaluations}, too small a budget; give at least 5"
        )
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise ValueError(
            f"time_limit is {time_limit!r}; give a positive number of seconds"
        )
    usual = allocation.DEFAULT_EVALUATIONS * (50 if time_limit else 1)
    return Budget(budget or math.inf, evaluations or usual, time_limit or math.inf)


def _starts(space: CodedSpace, start: Start | None) -> Array:
    given: Any = () if start is None else start
    listed = given if isinstance(given, list | tuple) else [given]
    designs = np.array([space.design(each) for each in listed]).reshape(-1, space.width)
    if not space.allows(designs).all():
        raise ValueError(f"start does not meet `where`: {start}")
    return designs


def _first_model(space: CodedSpace, goal: Goal, starts: Array, seed: int) -> Model:
    """Any model of the space. This is where one that has none is refused."""
    rng = np.random.default_rng(derive_seed(seed, "first"))
    errors = []
    for design in starts if len(starts) else space.draw(20, rng):
        try:
            model = space.model(design)
        except (ValueError, ArithmeticError) as error:
            errors.append(error)
        else:
            goal.cost_of(space.params(design))
            return model
    raise errors[0]


def _confirmer(simulator: Any, evaluator: Evaluator, noisy: bool) -> Evaluator:
    if simulator is None:
        behind = getattr(evaluator, "simulator", None)
        return evaluator if noisy else behind or Simulator()
    require(_checked("simulator", simulator), "sample", "the confirmation")
    if getattr(simulator, "simulates", True) is False:
        raise TypeError("simulator is a surrogate; only real runs can confirm a design")
    return simulator if _is_real(simulator) else simulator.simulator


def _is_real(simulator: Any) -> bool:
    """False for a guarded surrogate, which hands only some models to its simulator."""
    return getattr(simulator, "simulates", None) or not hasattr(simulator, "simulator")
