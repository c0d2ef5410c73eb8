"""A policy: learned offline, it turns today's conditions into a decision at once."""

from __future__ import annotations

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from desim.core.dotted import merge_arguments
from desim.core.errors import DesimWarning, unknown_name, warn
from desim.core.estimation.statistics import Statistic, as_statistic
from desim.core.io.report import Report
from desim.core.sealed import Sealed, create
from desim.core.types import Array
from desim.optimize.problem.objective import Goal
from desim.optimize.space.coding import CodedSpace
from desim.optimize.space.params import Params, Where
from desim.optimize.space.space import Space, coded
from desim.optimize.space.variables import variable_from_dict, variable_to_dict
from surrogate.encoding.where_rule import WhereRule
from surrogate.policies.conditions import Conditions
from surrogate.policies.feasibility import FeasibleRule
from surrogate.policies.rules import ContrastNetwork, DecisionRule, SolutionNetwork
from surrogate.policies.split import Split
from surrogate.policies.stochastic_kriging import StochasticKriging
from surrogate.storage import Arrays, Saveable

if TYPE_CHECKING:
    import pandas as pd

    from desim.core.evaluator import Evaluator

_RULES: dict[str, type[DecisionRule]] = {
    "contrasts": ContrastNetwork,
    "solutions": SolutionNetwork,
    "kriging": StochasticKriging,
}
_OTHER_NAMES = {"auto": "contrasts", "I": "solutions", "II": "kriging"}
_UNSAVED = (
    "this policy's `where` does more than a file can hold (arithmetic, comparisons, "
    "and, or, len, in); after loading, set policy.where = your_function"
)


class UnsavedWhereWarning(DesimWarning):
    """A policy's ``where`` cannot go into its file, and must be set after loading."""


class Policy(Saveable, Sealed):
    """Maps the observed variables of a space to the best values of the others.

    ``Policy.fit`` makes one, and ``surrogate.load`` reads one back.

    Attributes:
        method: How it was learned.
        report: Its regret on fresh simulations.

    >>> import numpy as np
    >>> import desim
    >>> def loss(stock, demand, seed):
    ...     return (stock - np.random.default_rng(seed).normal(demand)) ** 2
    >>> space = desim.Space(
    ...     desim.wrap(loss, stock=0, demand=0),
    ...     stock=desim.Integer(0, 9),
    ...     demand=desim.Real(2, 7),
    ... )
    >>> policy = Policy.fit("value", space, observed=["demand"], budget=2000, seed=0)
    >>> policy(demand=4.0)
    {'stock': 4}
    """

    method: str
    report: Report
    _maker = "Policy.fit"
    _decider: FeasibleRule
    _split: Split
    _conditions: Conditions
    _where: Where | None = None
    _where_rule: WhereRule | None = None

    @classmethod
    def _made(cls, method: str, decider: FeasibleRule, report: Report) -> Self:
        policy = create(cls)
        policy.method, policy.report = method, report
        policy._decider, policy._split = decider, decider.split
        policy._conditions = Conditions(decider.split.conditions)
        return policy

    @classmethod
    def fit(
        cls,
        statistic: str | Statistic,
        space: Space,
        evaluator: Evaluator | None = None,
        *,
        observed: Sequence[str],
        maximize: bool = False,
        cost: Callable[[Params], float] | None = None,
        method: str = "auto",
        budget: int | None = None,
        simulator: Evaluator | None = None,
        seed: int | None = None,
        device: str = "cpu",
    ) -> Self:
        """Learn the decisions that give the least statistic plus cost.

        Args:
            statistic: An output's name for its mean, or any statistic.
            space: The conditions and the decisions, with the range of each.
            evaluator: A simulator, or a surrogate; a new ``Simulator()`` by default.
            observed: The names of the variables that are conditions.
            maximize: Seek the greatest statistic less cost instead.
            cost: A known cost, as a function of all the variables.
            method: ``"contrasts"``, which is ``"auto"``; or from Zhang et al. (2021),
                ``"solutions"`` (``"I"``) or ``"kriging"`` (``"II"``).
            budget: The most replications to simulate, those for the report included.
                A query to a surrogate counts as one, and one to ``Guarded`` as the runs
                that it may make.
            simulator: What runs the report if the evaluator is a surrogate.
            seed: Makes the fit repeatable.
            device: Where torch trains.
        """
        from surrogate.policies.fitting import fit_policy

        method = _OTHER_NAMES.get(method, method)
        if method not in _RULES:
            raise unknown_name("method", method, [*_RULES, *_OTHER_NAMES])
        whole = coded(space)
        goal = Goal(as_statistic(statistic), -1 if maximize else 1, cost)
        split = Split(space.variables, observed)
        split.restrict(space.where)
        decider, report = fit_policy(
            goal,
            whole,
            split,
            method=method,
            evaluator=evaluator,
            simulator=simulator,
            budget=budget,
            seed=seed,
            device=device,
        )
        policy = cls._made(method, decider, report)
        policy.where = space.where
        return policy

    @property
    def observed(self) -> list[str]:
        """The names of the conditions."""
        return list(self._split.conditions.variables)

    @property
    def where(self) -> Callable[[Params], Any] | None:
        """The test that every decision passes. Set it if the file could not hold it."""
        if self._where_rule is None:
            return self._where
        rule, whole = self._where_rule, self._split.whole
        return lambda params: rule(whole.design(params))

    @where.setter
    def where(self, test: Callable[[Params], Any] | None) -> None:
        self._where, self._where_rule = test, None
        self._split.restrict(test)

    @property
    def extrapolate(self) -> bool:
        """Whether it decides outside its training range, with a warning, or refuses."""
        return self._conditions.extrapolate

    @extrapolate.setter
    def extrapolate(self, allowed: bool) -> None:
        self._conditions.extrapolate = allowed

    def __call__(
        self, conditions: Mapping[str, Any] | None = None, /, **more: Any
    ) -> dict[str, Any]:
        """The decision for one set of conditions, given by name."""
        if conditions is not None:
            given = dict(conditions) if hasattr(conditions, "keys") else conditions
            more = merge_arguments(given, more)
        return self._decide(*self._conditions.read(more))

    def decide(self, conditions: pd.DataFrame | Any) -> pd.DataFrame:
        """The decision for each row of a table, with one column for each variable.

        A condition that is an array has the columns ``name[0]``, ``name[1]`` and so
        on, or a list in each cell. Columns that name no condition are ignored.
        """
        import pandas as pd

        try:
            table = pd.DataFrame(conditions)
        except ValueError as error:
            raise ValueError(
                f"conditions is {conditions!r:.80}, not a table ({error}); pass a "
                "DataFrame, or for one case call the policy itself"
            ) from None
        rows = list(map(self._decide, *self._conditions.read_table(table)))
        names = list(self._split.decisions.variables)
        return pd.DataFrame(rows, index=table.index, columns=names)

    def _decide(self, case: Array, features: Array) -> Params:
        decision = self._decider.choose(case, features)
        if decision is None:
            shown = dict(self._split.conditions.params(case))
            raise ValueError(f"no decision was found that meets `where` for {shown}")
        return self._split.decisions.params(decision)

    def __repr__(self) -> str:
        decided = ", ".join(self._split.decisions.variables)
        return f"<Policy: {', '.join(self.observed)} -> {decided} ({self.method})>"

    def __deepcopy__(self, memo: Any) -> Self:
        return self  # a model that holds a policy need not copy its networks

    def _value(self) -> Any:
        """What its decisions depend on, for comparing models that hold it."""
        rule = self._where_rule and self._where_rule.paths
        return (
            self._split.whole.variables,
            self.observed,
            self._digest,
            self._where,
            rule,
        )

    @functools.cached_property
    def _digest(self) -> str:
        arrays = [*self._decider.rule.arrays().values(), self._decider.fallbacks]
        return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()

    def _state(self) -> tuple[dict[str, Any], Arrays]:
        variables, rule = self._split.whole.variables, self._where_rule
        described = {name: variable_to_dict(each) for name, each in variables.items()}
        if self._where is not None:
            rule = WhereRule.record(CodedSpace(variables, self._where))
        if rule is None and self._split.check is not None:
            warn(_UNSAVED, UnsavedWhereWarning)
        settings = {
            "method": self.method,
            "variables": described,
            "observed": self.observed,
            "listed": self._decider.listed,
            "where": self._split.check is not None,
            "extrapolates": self.extrapolate,
            "rule": rule and rule.paths,
            "report": self.report.to_dict(),
        }
        arrays = self._decider.rule.arrays()
        return settings, arrays | {"anchors": self._decider.fallbacks}

    @classmethod
    def _restore(cls, settings: dict[str, Any], arrays: Arrays) -> Self:
        variables = {k: variable_from_dict(v) for k, v in settings["variables"].items()}
        split = Split(variables, settings["observed"])
        learned = _RULES[settings["method"]].restore(split.decisions, arrays)
        decider = FeasibleRule(
            split, learned, arrays["anchors"], listed=settings["listed"]
        )
        policy = cls._made(settings["method"], decider, Report(**settings["report"]))
        policy.extrapolate = settings.get("extrapolates", False)
        if settings["rule"] is not None:
            split.check = policy._where_rule = WhereRule(settings["rule"])
        elif settings["where"]:
            split.check = _refuse
        return policy


def _refuse(design: Array) -> bool:
    raise ValueError(_UNSAVED)
