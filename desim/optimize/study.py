"""The stages of one optimisation: search, clean up, confirm."""

from __future__ import annotations

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator

import numpy as np

from desim.core.errors import DesimWarning, MissingValuesWarning, warn
from desim.core.estimation.estimate import Estimate, shifted
from desim.core.evaluator import Evaluator
from desim.core.sealed import create
from desim.core.streams import derive_seed
from desim.core.types import Array
from desim.optimize.allocation import Allocation, least_runs
from desim.optimize.confirmation import confirmed_estimates, look_for_rare_events
from desim.optimize.method import Method
from desim.optimize.problem.expressions import estimates_of
from desim.optimize.problem.predicted import FALLBACK_RUNS, PredictedProblem
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem, recording_errors
from desim.optimize.result import NoGuaranteeWarning, Result, verdict
from desim.optimize.selection.base import Selection
from desim.optimize.selection.race import race, shortlist


@dataclasses.dataclass
class Study:
    """A problem, with everything that is settled before the search begins.

    Attributes:
        checking: The problem on the simulator, for the clean-up; ``problem`` itself if
            that is already on one.
        clean_up: A selection procedure, True for a race, or False for none.
    """

    problem: Problem
    checking: SimulatedProblem
    method: Method
    clean_up: Selection | bool
    simulator: Evaluator
    plan: Allocation
    confirm: bool
    level: float

    def run(self) -> Result:
        """Search, clean up and confirm. Ctrl-C gives the best so far, unconfirmed."""
        problem, predicted, interrupted = self.problem, None, False
        try:
            with quietly():
                self._search()
            design = self._answer()
            if not problem.noisy:
                predicted = self._predict(design)
            trusted = None if self.confirm else predicted
            found = trusted or self._simulate(design)
        except KeyboardInterrupt:
            if problem.best is None:
                raise
            design, interrupted = problem.best, True
            found = self._search_estimates(design)
        self._warn(interrupted)
        return self._result(design, found, predicted, interrupted)

    def _search(self) -> None:
        problem, budget = self.problem, self.problem.budget
        guarded = isinstance(problem, PredictedProblem) and problem.fallback_runs()
        kept = self.plan.confirming * (self.confirm or problem.noisy)
        kept += min(FALLBACK_RUNS, self.plan.total // 10) if guarded else 0
        share = 1.0 if budget.seconds_left == np.inf or not self.confirm else 0.88
        with budget.stage(share, keep_replications=kept, keep_evaluations=1):
            if isinstance(problem, PredictedProblem) and self.clean_up:
                self._search_and_correct(problem)
            else:
                reserve = 0.45 if isinstance(self.clean_up, Selection) else 0.2
                reserve = max(reserve, 0.4 * bool(problem.goal.constraints))
                with budget.stage(1 - reserve * bool(self.clean_up)):
                    problem.runs = default_runs(problem)
                    self.method._search(problem)
            if self.clean_up and problem.best is not None:
                self._choose()
            if (problem.noisy or self.clean_up) and problem.best is not None:
                look_for_rare_events(self.checking, problem.best)

    def _search_and_correct(self, problem: PredictedProblem) -> None:
        """Search, measure the error of the constraints there, and search again."""
        budget, goal = problem.budget, problem.goal
        problem.cautious = False
        for share in (0.5, 0.8) if goal.constraints else (0.8,):
            if problem.best is not None and self.checking.left >= 20:
                with budget.stage():
                    here = problem.best[None]
                    truth = self.checking.evaluate(here, self.checking.left // 8)
                    bias = (problem.evaluate(here).slack - truth.slack)[0] * goal.scales
                    problem.set_margins(np.nan_to_num(bias, posinf=0.0, neginf=0.0))
            with budget.stage(share, keep_replications=self.checking.left // 2):
                self.method._search(problem)

    def _choose(self) -> None:
        problem, checking = self.problem, self.checking
        size = int(np.clip(np.sqrt(checking.left / least_runs(problem.goal)), 2, 16))
        designs, chosen = shortlist(problem, size), problem.best
        checking.recommend(designs[0])
        with problem.budget.stage():
            if isinstance(self.clean_up, Selection):
                self.clean_up._choose(checking, designs[:10])
            else:
                race(checking, designs)
        assert checking.best is not None and chosen is not None
        if not problem.noisy and not np.array_equal(checking.best, chosen):
            problem.notes["clean_up"] = (
                "simulation chose another design than the search"
            )
        problem.recommend(checking.best)

    def _answer(self) -> Array:
        problem = self.problem
        if problem.best is None:
            raise ValueError(
                f"the budget is too small for {self.method._name}, which "
                "could not score one design; raise it"
            )
        if problem.history and not problem.history.any_finite():
            raise problem.nothing_ran()
        return problem.best

    def _predict(self, design: Array) -> list[Estimate]:
        assert isinstance(self.problem, PredictedProblem)
        runs = min(FALLBACK_RUNS, self.plan.total // 10)
        found = predicted_estimates(self.problem, design[None], self.level, runs)
        return [estimate[0] for estimate in found]

    def _simulate(self, design: Array) -> list[Estimate]:
        problem = self.problem
        n = min(self.plan.confirming, problem.budget.replications_left)
        with recording_errors(self.simulator):
            samples = self.simulator.sample(
                [problem.space.model(design)],
                n,
                seed=derive_seed(problem.seed, "confirm"),
            )
        problem.budget.spend(replications=n)
        problem.failures += samples.failures
        return confirmed_estimates(self.checking, design, samples, self.level)

    def _search_estimates(self, design: Array) -> list[Estimate]:
        """What the search saw of a design. It was chosen for that, so no interval."""
        values, n = self.problem.history.nearest(design)
        return [Estimate(value, np.nan, np.nan, n, self.level) for value in values]

    def _warn(self, interrupted: bool) -> None:
        warn_of_failures(self.problem)
        if self.problem.notes.get("guaranteed") is False and not interrupted:
            warn(
                "there is no guarantee of a correct selection: "
                + self.problem.notes["guarantee"],
                NoGuaranteeWarning,
            )

    def _result(
        self,
        design: Array,
        found: list[Estimate],
        predicted: list[Estimate] | None,
        interrupted: bool,
    ) -> Result:
        problem, goal, budget = self.problem, self.problem.goal, self.problem.budget
        params = problem.space.params(design)
        cost = goal.sign * goal.cost_of(params)

        def objective(estimates: list[Estimate]) -> Estimate:
            nothing = Estimate(0.0, 0.0, 0.0, estimates[0].n, self.level)
            return shifted(nothing if goal.statistic is None else estimates[0], cost)

        limits = found[len(found) - len(goal.constraints) :]
        verdicts = map(verdict, goal.constraints, limits)
        return create(
            Result,
            params=params,
            model=problem.space.model(design),
            estimate=objective(found),
            constraints=limits,
            feasible=all(each == "holds" for each in verdicts),
            confirmed=self.confirm and not interrupted and all(e.n > 0 for e in found),
            predicted=objective(predicted) if predicted else None,
            method=self.method._name,
            replications=budget.replications,
            evaluations=budget.evaluations,
            seconds=budget.seconds,
            failures=problem.failures,
            interrupted=interrupted,
            notes=problem.notes,
            _goal=goal,
            _history=problem.history,
        )


def predicted_estimates(
    problem: PredictedProblem, designs: Array, level: float, runs: int
) -> list[Estimate]:
    """A surrogate's estimates of the chosen designs, with any warning about them.

    A guarded one simulates ``runs`` of each design that it doubts.
    """
    evaluator = problem.evaluator
    before = evaluator.simulated
    found = estimates_of(
        evaluator,
        [problem.space.model(design) for design in designs],
        problem.goal.statistics,
        n=problem.fallback_runs() and runs,
        seed=derive_seed(problem.seed, "prediction"),
        level=level,
    )
    spent = evaluator.simulated - before
    problem.budget.spend(replications=spent, evaluations=len(designs))
    return found


def warn_of_failures(problem: Problem) -> None:
    """Say if any run has failed."""
    if failures := problem.failures:
        warn(
            f"{len(failures)} runs failed and the search went on; see `failures` "
            f"on the result. The first: {failures[0]}",
            MissingValuesWarning,
        )


def default_runs(problem: Problem) -> int:
    """Replications for each design that leave room to try enough designs."""
    if not problem.noisy:
        return 1
    goal, space = problem.goal, problem.space
    designs = min(space.count, (40 if goal.constraints else 80) + 30 * space.width)
    least = least_runs(goal) * (3 if goal.constraints else 2)
    most = problem.left // min(designs, 10)
    return int(max(1, min(max(least, problem.left // designs), most)))


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Hold back warnings about designs on the way; those about the answer come later."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DesimWarning)
        yield
