"""``minimize`` and ``maximize``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypedDict, Unpack

from desim.core.errors import Unsupported, fraction, unknown_name
from desim.core.estimation.statistics import Constraint
from desim.core.evaluator import Evaluator
from desim.core.io.progress import progress
from desim.optimize import allocation
from desim.optimize.method import Method
from desim.optimize.methods.custom import Search
from desim.optimize.methods.registry import as_method
from desim.optimize.preparation import Preparation, Start
from desim.optimize.problem.expressions import Quantity
from desim.optimize.problem.objective import Goal
from desim.optimize.result import Result
from desim.optimize.selection.base import Selection
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.params import Params
from desim.optimize.space.space import Space, coded
from desim.optimize.study import Study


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
    statistic: str | Quantity | None,
    space: Space,
    evaluator: Evaluator | None = None,
    **options: Unpack[SearchOptions],
) -> Result:
    """Find the design with the least statistic plus cost, and confirm it by simulation.

    Args:
        statistic: An output's name for its mean, any statistic, or arithmetic on
            statistics. None minimises the cost alone, under the constraints.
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

    >>> from desim import Integer, Model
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
    statistic: str | Quantity | None,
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
    statistic: str | Quantity | None,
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
    level = fraction("level", level)
    ready = Preparation(
        space,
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
    last_step = _clean_up_step(
        clean_up, method, goal, noisy=ready.noisy, confirm=confirm
    )
    plan = allocation.allocate(
        goal,
        ready.total,
        ready.usual,
        noisy=ready.noisy,
        checks=bool(last_step),
        confirm=confirm,
    )
    problem, checking = ready.problems(plan, level)
    method._check(problem)
    study = Study(
        problem, checking, method, last_step, ready.simulator, plan, confirm, level
    )
    with progress("Searching", 100) as advance:
        problem.budget.advance = advance
        return study.run()


def _clean_up_step(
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
