"""Exact optimisation of a ReLU surrogate, as a mixed-integer linear program."""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Sequence

import numpy as np

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.optimize.method import Method
from desim.optimize.problem.problem import Problem
from desim.optimize.space.sampling import distinct
from surrogate.nn.training import seeded_torch
from surrogate.search.milp.formulation import Formulation, check_size
from surrogate.search.milp.linear_terms import SeparableCost, columns_read, impose_where
from surrogate.search.milp.objective import (
    ReluGoal,
    cost_form,
    given_goal,
    learned_goal,
)
from surrogate.search.milp.relu_function import HIDDEN, ReluFunction

MAX_CUTS = 100
FINALISTS = 5
TIGHTENING_SHARE = 0.5  # of the time, at the most, for the neurons' bounds
_TOLERANCE = 1e-3  # of a bound, in typical differences between designs


@dataclasses.dataclass(frozen=True, kw_only=True)
class MILP(Method):
    """Prove the optimum of a ReLU network with HiGHS (Haas 2024).

    The optimum is the network's, not the simulated system's. A ``PiecewiseLinear``
    evaluator is solved as it is. From any other, a network is first trained on its
    answers, and the evaluator chooses between that network's optimum and
    the other designs that it was asked about.

    The result's ``notes`` hold the network's ``optimum``, the proven ``bound`` on it,
    their relative ``gap``, and for a network trained here its ``match``.

    Args:
        time_limit: The most seconds to build and solve the program. If they run out,
            the gap is above 0.
        gap: The relative gap at which to stop.
        designs: The most designs to ask the evaluator about.
        hidden: The widths of the layers. The proof's time grows steeply with them.
    """

    time_limit: float = 30.0
    gap: float = 0.0
    designs: int = 3_000
    hidden: Sequence[int] = HIDDEN

    _takes_arithmetic = False

    def __post_init__(self) -> None:
        if not self.time_limit > 0:
            raise ValueError(
                f"time_limit is {self.time_limit!r}; give positive seconds"
            )
        if not 0 <= self.gap < 1:
            raise ValueError(f"gap is {self.gap!r}; give a share, like 0.01")
        whole_number("designs", self.designs, least=60)
        for width in self.hidden:
            whole_number("a width in hidden", width, least=1)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        check_size(problem.space)

    def _search(self, problem: Problem) -> None:
        notes = problem.notes
        notes.setdefault("status", "the budget ended before the program was solved")
        with seeded_torch(problem.seed):
            cost = cost_form(problem, self.hidden)
            goal, observed = given_goal(problem, cost), problem.starts
            if goal is None:
                goal, observed = learned_goal(problem, cost, self.designs, self.hidden)
        finalists = goal.good_designs(problem)[:FINALISTS]
        design, bound, status = self._solve(problem, goal, finalists[0])
        if isinstance(cost, SeparableCost) and not cost.explains(problem.costs, design):
            status += (
                "; but the cost is not separable there, so the proof does not hold"
            )
            bound = -math.inf
        if isinstance(cost, ReluFunction):
            status += "; the cost is not separable, so a network stands for it too"
        self._report(problem, goal, design, bound, status)

        finalists = distinct(np.vstack([design, finalists, observed[:FINALISTS]]))
        n = max(problem.left // len(finalists), 1) if problem.noisy else None
        problem.evaluate(finalists, n)
        if isinstance(cost, ReluFunction) and not problem.noisy:
            # A small space need not suffer from the error of that network.
            every = problem.space.every(min(self.designs, problem.left))
            problem.evaluate(finalists if every is None else every)
        if bound == math.inf:
            _refuse_if_infeasible(problem)
        elif not np.allclose(problem.best, design):  # type: ignore[arg-type]
            notes["status"] += "; the evaluator rates another design at least as well"

    def _solve(
        self, problem: Problem, goal: ReluGoal, fallback: Array
    ) -> tuple[Array, float, str]:
        """The best allowed design, the bound on any design's value, and what happened."""
        space = problem.space
        seconds = min(self.time_limit, 0.8 * problem.budget.seconds_left)
        end = time.monotonic() + seconds
        form = Formulation(space, TIGHTENING_SHARE * seconds)
        impose_where(form)
        # HiGHS has absolute tolerances, so the objective goes in on a scale near 1.
        values = goal.score(problem.draw(50)).value
        unit = float(np.median(np.abs(np.diff(values)))) or 1.0
        objective, bound = goal.formulate(form).mapped(1 / unit), -math.inf
        known = math.inf
        if goal.has_room(fallback):
            known = goal.score(fallback[None]).value[0] / unit
        for _ in range(MAX_CUTS):
            left = end - time.monotonic()
            found = form.program.minimize(objective, time_limit=left, gap=self.gap)
            error = found.error
            if found.bound > known + _TOLERANCE:
                error = "a design that it ruled out is better than its bound"
            if error:
                return (
                    fallback,
                    bound,
                    f"the solver failed, so nothing is proven: {error}",
                )
            bound = max(bound, found.bound * unit)
            if bound == math.inf:
                return fallback, bound, "infeasible, by the networks"
            if found.x is None:
                return fallback, bound, "out of time"
            design = form.design(found.x)
            if space.allows(design[None])[0]:
                if goal.score(fallback[None]).beats(goal.score(design[None]))[0]:
                    design = fallback
                return design, bound, "optimal" if found.optimal else "out of time"
            columns = columns_read(space, design)
            if space.continuous[columns].any() or time.monotonic() > end:
                break
            form.exclude(design, columns)
        if time.monotonic() > end:
            return fallback, bound, "out of time"
        return fallback, bound, "`where` is not linear, so the bound ignores part of it"

    @staticmethod
    def _report(
        problem: Problem, goal: ReluGoal, design: Array, bound: float, status: str
    ) -> None:
        score, sign = goal.score(design[None]), problem.goal.sign
        value, gap = float(score.value[0]), math.inf
        if not score.violation[0] and math.isfinite(bound):
            gap = max(value - bound, 0.0) / max(abs(value), abs(bound), 1e-300)
        problem.notes.update(
            status=status,
            optimum=sign * value,
            bound=sign * bound,
            gap=round(gap, 6),  # the solver's own tolerance
            scope="the optimum and the gap are the surrogate's, not the system's",
        )


def _refuse_if_infeasible(problem: Problem) -> None:
    """Raise, unless the evaluator has seen a design that meets the bounds themselves."""
    goal = problem.goal
    designs, scores = problem.seen()
    plain = goal.score(scores.estimates, np.zeros(len(designs)))
    nearest = plain.order()[0]
    if plain.violation[nearest]:
        levels = goal.split(plain.estimates)[1][nearest]
        shown = (
            f"{c} (it has {x:.4g})"
            for c, x in zip(goal.constraints, levels, strict=True)
        )
        raise ValueError(
            f"the program is infeasible: by the surrogate no design meets "
            f"{' and '.join(shown)}. The nearest is "
            f"{problem.space.params(designs[nearest])}; loosen a bound or widen the space"
        )
