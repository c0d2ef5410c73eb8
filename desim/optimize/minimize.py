"""``minimize`` and ``maximize``."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import numpy as np

from desim.core.errors import Unsupported, fraction, unknown_name, whole_number
from desim.core.evaluator import Evaluator, require
from desim.core.model import Model
from desim.core.progress import progress
from desim.core.statistics import Constraint, Statistic
from desim.core.streams import derive_seed, resolve_seed
from desim.core.types import Array
from desim.optimize import allocation
from desim.optimize.budget import Budget
from desim.optimize.history import History
from desim.optimize.method import Method
from desim.optimize.methods.custom import Search
from desim.optimize.methods.registry import as_method
from desim.optimize.problem.objective import Goal
from desim.optimize.problem.predicted import PredictedProblem
from desim.optimize.problem.simulated import SimulatedProblem
from desim.optimize.result import Result
from desim.optimize.selection.base import Selection
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.params import Params
from desim.optimize.space.space import Space, coded
from desim.optimize.study import Study, quietly
from desim.running.simulator import Simulator

Start = Mapping[str, Any] | Sequence[Mapping[str, Any]]


class SearchOptions(TypedDict, total=False):
    """The keywords of ``minimize`` and ``maximize``."""

    cost: Callable[[Params], float] | None
    constraints: Iterable[Constraint] | Constraint | None
    method: str | Method | Callable[[Search], Any]
    budget: int | None
    evaluations: int | None
    time_limit: float | None
    start: Start | None
    clean_up: str | Selection | bool | None
    simulator: Evaluator | None
    confirm: bool
    level: float
    seed: int | None


def minimize(
    statistic: str | Statistic | None,
    space: Space,
    evaluator: Evaluator | None = None,
    **options: Unpack[SearchOptions],
) -> Result:
    """Find the design with the least statistic plus cost, and confirm it by simulation.

    Args:
        statistic: An output's name for its mean, or any statistic. None minimises the
            cost alone, under the constraints.
        space: The designs to choose from.
        evaluator: A simulator or a surrogate; a new ``Simulator()`` by default.

    Keyword Args:
        cost: A known cost, as a function of the variables.
        constraints: Bounds, like ``Probability("stay", below=25) >= 0.9``.
        method: A name, an object from ``desim.optimize``, or a function of a
            ``desim.optimize.Search``; ``"auto"`` by default.
        budget: The most replications to simulate, confirmation included.
        evaluations: The most designs to ask a surrogate about.
        time_limit: The most seconds to take. The answer then varies with the machine.
        start: Values of the variables to try first, or a list of such.
        clean_up: How simulation chooses among the best designs that the search found:
            True for a race, a procedure such as ``KN(delta=0.5)``, or False. By default
            a race follows a search on a simulator, and a constrained one on a
            surrogate.
        simulator: What confirms; by default the evaluator if it simulates, else a new
            ``Simulator()``.
        confirm: False returns the evaluator's own estimate.
        level: The confidence of the intervals; 0.95 by default.
        seed: Makes the whole search repeatable.

    >>> from desim import Integer
    >>> class Shop(Model):
    ...     tills: int = 1
    ...
    ...     def run(self, env, streams):
    ...         return {"wait": streams["wait"].exponential(16 / self.tills)}
    >>> space = Space(Shop, tills=Integer(1, 8))
    >>> minimize("wait", space, cost=lambda p: p["tills"], seed=0).params
    {'tills': 4}
    """
    _check_names(options)
    return _solve(1, statistic, coded(space), evaluator, **options)


def maximize(
    statistic: str | Statistic | None,
    space: Space,
    evaluator: Evaluator | None = None,
    **options: Unpack[SearchOptions],
) -> Result:
    """Find the design with the greatest statistic less cost. See ``minimize``."""
    _check_names(options)
    return _solve(-1, statistic, coded(space), evaluator, **options)


def _check_names(options: SearchOptions) -> None:
    for name in options.keys() - SearchOptions.__optional_keys__:
        raise TypeError(
            str(unknown_name("option", name, SearchOptions.__annotations__))
        )


def _solve(
    sign: int,
    statistic: str | Statistic | None,
    space: CodedSpace,
    evaluator: Evaluator | None,
    *,
    cost: Callable[[Params], float] | None = None,
    constraints: Iterable[Constraint] | Constraint | None = (),
    method: str | Method | Callable[[Search], Any] = "auto",
    budget: int | None = None,
    evaluations: int | None = None,
    time_limit: float | None = None,
    start: Start | None = None,
    clean_up: str | Selection | bool | None = None,
    simulator: Evaluator | None = None,
    confirm: bool = True,
    level: float = 0.95,
    seed: int | None = None,
) -> Result:
    goal, method = Goal(statistic, sign, cost, constraints), as_method(method)
    seed, level = resolve_seed(seed), fraction("level", level)
    budget = None if budget is None else whole_number("budget", budget)
    evaluator = _checked("evaluator", Simulator() if evaluator is None else evaluator)
    spending, starts = _budget(budget, evaluations, time_limit), _starts(space, start)
    with quietly():
        model = _first_model(space, goal, starts, seed)
        noisy = allocation.simulates(evaluator, model, spending, seed)
    simulator = _confirmer(simulator, evaluator, noisy)
    cleaner = _cleaner(clean_up, method, goal, noisy=noisy, confirm=confirm)

    with quietly():
        usual = allocation.usual_runs(simulator, model)
    if time_limit is not None and (noisy or confirm):
        with quietly():
            timely = allocation.runs_in_time(simulator, model, spending, seed)
        room = timely if noisy else max(timely // 6, allocation.LEAST_BUDGET)
        budget = min(
            budget or (10 if noisy else 2) * usual, spending.replications + room
        )
    shares = allocation.make_plan(
        goal, budget, usual, noisy=noisy, checks=bool(cleaner), confirm=confirm
    )
    spending.limit(replications=shares.total)
    piloted = getattr(evaluator, "needs_pilot", lambda model: False)(model)
    if piloted and evaluations is None and time_limit is None:
        spending.limit(evaluations=allocation.PILOTED_EVALUATIONS)

    history = History(space, goal)
    checking = SimulatedProblem(
        space, goal, evaluator if noisy else simulator, spending, seed, starts, history
    )
    checking.confirming, checking.level = shares.confirming, level
    shared = (starts, history, checking.failures, checking.notes)
    problem = (
        checking
        if noisy
        else PredictedProblem(space, goal, evaluator, spending, seed, *shared)
    )
    problem.piloted = piloted
    method._check(problem)
    study = Study(problem, checking, method, cleaner, simulator, shares, confirm, level)
    with progress("Searching", 100) as advance:
        spending.advance = advance
        return study.run()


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


def _cleaner(
    clean_up: Any, method: Method, goal: Goal, *, noisy: bool, confirm: bool
) -> Selection | bool:
    if clean_up is None:
        return not method._selects if noisy else confirm and bool(goal.constraints)
    if isinstance(clean_up, bool):
        return clean_up
    procedure = as_method(clean_up)
    if not isinstance(procedure, Selection):
        raise TypeError(
            f"clean_up is {clean_up!r}; pass True, False, KN, Rinott or OCBA"
        )
    if goal.constraints:
        raise Unsupported(
            f"{type(procedure).__name__} cannot take constraints on outputs; "
            "use clean_up=True"
        )
    return procedure
