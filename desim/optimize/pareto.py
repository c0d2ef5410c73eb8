"""``pareto``: search for the best trade-offs, and confirm them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from desim.core.errors import fraction, warn, whole_number
from desim.core.estimation.estimate import Estimate
from desim.core.estimation.statistics import Constraint
from desim.core.evaluator import Evaluator
from desim.core.io.progress import progress
from desim.core.sealed import create
from desim.optimize.allocation import Allocation, runs_to_show
from desim.optimize.confirmation import look_for_rare_events
from desim.optimize.front import confirmation
from desim.optimize.front.confirmation import Finalist
from desim.optimize.front.contenders import Contenders
from desim.optimize.front.goal import FrontGoal
from desim.optimize.front.margins import fewest_runs
from desim.optimize.front.result import Front, NothingFeasibleWarning
from desim.optimize.front.search import search_simulator, search_surrogate
from desim.optimize.preparation import Preparation, Start
from desim.optimize.problem.expressions import Quantity
from desim.optimize.problem.predicted import FALLBACK_RUNS, PredictedProblem
from desim.optimize.problem.problem import Problem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.space.params import Params
from desim.optimize.space.space import Space, coded
from desim.optimize.study import predicted_estimates, quietly, warn_of_failures

USUAL_SIZE = {2: 40, 3: 100}  # the most designs on a front of so many objectives
MAX_SIZE = 1_000


def pareto(
    objectives: Sequence[str | Quantity] | str | Quantity,
    space: Space,
    evaluator: Evaluator | None = None,
    *,
    cost: Callable[[Params], float] | None = None,
    maximize: Sequence[str | Quantity] | str | Quantity = (),
    constraints: Iterable[Constraint] | Constraint | None = (),
    size: int | None = None,
    budget: int | None = None,
    evaluations: int | None = None,
    time_limit: float | None = None,
    start: Start | None = None,
    simulator: Evaluator | None = None,
    confirm: bool = True,
    level: float = 0.95,
    seed: int | None = None,
) -> Front:
    """Find the best trade-offs among two or three objectives, and confirm them.

    Args:
        objectives: Outputs' names for their means, statistics, or arithmetic on
            statistics. Each is minimised.
        space: The designs to choose from.
        evaluator: A simulator or a surrogate; a new ``Simulator()`` by default.
        cost: A known function of the variables, which is one more objective.
        maximize: Those of the objectives that are to be high.
        constraints: Bounds that every design of the front is shown to meet.
        size: The most designs on the front: by default 40, or 100 for three objectives.
            A small budget confirms fewer.
        confirm: False returns a surrogate's own estimates, and simulates nothing.

    The other options are those of ``minimize``.

    >>> from desim import Integer, Model
    >>> class Shop(Model):
    ...     tills: int = 1
    ...
    ...     def run(self, env, streams):
    ...         return {"wait": streams["wait"].exponential(16 / self.tills)}
    >>> space = Space(Shop, tills=Integer(1, 3))
    >>> pareto("wait", space, cost=lambda p: p["tills"], budget=200, seed=0).params
    [{'tills': 1}, {'tills': 2}, {'tills': 3}]
    """
    goal = FrontGoal(objectives, maximize, cost, constraints)
    size = _checked_size(USUAL_SIZE[goal.dimensions] if size is None else size)
    level = fraction("level", level)
    ready = Preparation(
        coded(space),
        goal,
        evaluator,
        budget=budget,
        evaluations=evaluations,
        time_limit=time_limit,
        start=start,
        simulator=simulator,
        confirm=confirm,
        seed=seed,
    )
    simulates = confirm or ready.noisy  # a simulator's own estimate is a fresh one too
    plan = _plan(goal, ready)
    problem, checking = ready.problems(plan, level)
    if simulates:
        size = min(size, max(plan.confirming // fewest_runs(goal), 2))
    else:
        size = min(size, problem.budget.evaluations_left // 2)
    interrupted = False
    with progress("Searching", 100) as advance:
        problem.budget.advance = advance
        try:
            with quietly():
                found = _search(problem, checking, size, simulates)
            finalists = _finalists(problem, checking, ready, found, size, simulates)
        except KeyboardInterrupt:
            if not problem.history.any_finite():
                raise
            finalists, interrupted = (
                _unconfirmed_front(problem, goal, size, level),
                True,
            )
    warn_of_failures(problem)
    return _front(problem, goal, finalists, confirm, interrupted, level)


def _checked_size(size: int) -> int:
    if whole_number("size", size, least=2) > MAX_SIZE:
        raise ValueError(f"size is {size:,}; a front has at most {MAX_SIZE:,} designs")
    return int(size)


def _plan(goal: FrontGoal, ready: Preparation) -> Allocation:
    """Share out the replications. A surrogate needs none for a search without bounds."""
    total, usual = ready.total, ready.usual
    if goal.constraints:
        total = total or max(2 * usual, 20 * runs_to_show(goal))
        return Allocation(total, int(0.6 * total))
    if ready.noisy:
        return Allocation(total or usual, int(0.4 * (total or usual)))
    return Allocation(total or usual // 2, total or usual // 2)


def _search(
    problem: Problem, checking: SimulatedProblem, size: int, simulates: bool
) -> Contenders:
    budget, found = problem.budget, None
    # A guarded surrogate may simulate as it searches, so it gets half of the runs.
    guarded = isinstance(problem, PredictedProblem) and problem.fallback_runs()
    kept = checking.confirming // (2 if guarded else 1) if simulates or guarded else 0
    share = 1.0 if budget.seconds_left == np.inf or not simulates else 0.55
    asked = 0 if simulates else size
    with budget.stage(share, keep_replications=kept, keep_evaluations=asked):
        if isinstance(problem, PredictedProblem):
            corrects = simulates and bool(problem.goal.constraints)
            found = search_surrogate(problem, checking if corrects else None, size)
        else:
            found = search_simulator(checking, size)
        if found and simulates and len(front := found.front(size)):
            look_for_rare_events(checking, found.designs[front[0]])
    if found is None and problem.history:  # the time ran out
        found = _scored_designs(problem)
    if found is None or not len(found.front(size)):
        raise problem.nothing_ran()
    return found


def _finalists(
    problem: Problem,
    checking: SimulatedProblem,
    ready: Preparation,
    found: Contenders,
    size: int,
    simulates: bool,
) -> list[Finalist]:
    if not simulates:
        found = found[found.front(size)]
        assert isinstance(problem, PredictedProblem)
        runs = min(FALLBACK_RUNS, checking.left // len(found.designs))
        estimates = predicted_estimates(problem, found.designs, checking.level, runs)
        return [
            Finalist(design, found.costs[i], [each[i] for each in estimates])
            for i, design in enumerate(found.designs)
        ]
    runs = problem.budget.replications_left
    if problem.budget.seconds_left < np.inf:
        runs = min(runs, checking.confirming)
    size = min(size, max(runs // fewest_runs(found.goal), 2))
    designs, counts = confirmation.choose(found, size, runs)
    if count := confirmation.too_near(found, size):
        problem.notes["left out"] = (
            f"{count} more designs look good, but are too near a bound for this budget "
            "to show that they meet it"
        )
    with quietly():
        finalists = confirmation.simulate(checking, ready.simulator, designs, counts)
    if not finalists:
        raise problem.nothing_ran()
    return finalists


def _scored_designs(problem: Problem) -> Contenders:
    """Every design that was scored, by the average of its scores."""
    assert isinstance(problem.goal, FrontGoal)
    return Contenders(problem.goal, *problem.history.by_design())


def _unconfirmed_front(
    problem: Problem, goal: FrontGoal, size: int, level: float
) -> list[Finalist]:
    """The front of what the search saw. It was chosen for that, so it has no intervals."""
    found = _scored_designs(problem)
    found = found[found.front(size)]
    return [
        Finalist(design, cost, [Estimate(v, np.nan, np.nan, 0, level) for v in values])
        for design, cost, values in zip(
            found.designs, found.costs, found.estimates, strict=True
        )
    ]


def _front(
    problem: Problem,
    goal: FrontGoal,
    finalists: list[Finalist],
    confirm: bool,
    interrupted: bool,
    level: float,
) -> Front:
    reasons = confirmation.rejection_reasons(goal, finalists, intervals=not interrupted)
    values = np.array([[e.value for e in each.estimates] for each in finalists])
    points = goal.points(values, np.array([each.cost for each in finalists]))
    nearest_first = np.argsort(-goal.slack(values), kind="stable")
    budget = problem.budget
    front = create(
        Front,
        confirmed=confirm and not interrupted,
        level=level,
        replications=budget.replications,
        evaluations=budget.evaluations,
        seconds=budget.seconds,
        failures=problem.failures,
        interrupted=interrupted,
        notes=problem.notes,
        _space=problem.space,
        _goal=goal,
        _history=problem.history,
        _kept=[finalists[i] for i in np.lexsort(points.T[::-1]) if not reasons[i]],
        _dropped=[(finalists[i], reasons[i]) for i in nearest_first if reasons[i]],
    )
    if not front.feasible:
        warn(front.report.notes[0], NothingFeasibleWarning)
    return front
