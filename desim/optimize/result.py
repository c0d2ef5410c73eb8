"""The result of a search: the chosen design, its estimates and its feasibility."""

from __future__ import annotations

import dataclasses
import functools
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.core.errors import DesimWarning
from desim.core.estimation.estimate import Estimate, shifted
from desim.core.estimation.statistics import Constraint
from desim.core.io.files import PathLike
from desim.core.io.report import Report
from desim.core.model import Model
from desim.core.samples import Failure
from desim.core.sealed import Sealed
from desim.optimize.history import History
from desim.optimize.problem.expressions import Quantity, as_quantity
from desim.optimize.problem.objective import Goal
from desim.optimize.trade_offs import TradeOffs, trade_offs

if TYPE_CHECKING:
    import pandas as pd


class NoGuaranteeWarning(DesimWarning):
    """The budget ended before a selection procedure could give its guarantee."""


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Result(Sealed):
    """The chosen design and what is known about it, from ``minimize`` or ``maximize``.

    Attributes:
        params: The values of the variables.
        model: The model that they make.
        estimate: The objective, with the cost.
        constraints: An estimate of each constraint's statistic, in the order given.
        feasible: Whether each of those intervals lies wholly on the allowed side.
            If not, this is the nearest design that was found.
        confirmed: Whether the estimates come from simulations that played no part in
            the choice.
        predicted: On a surrogate, its own estimate of the objective; else None.
        method: The name of the method.
        replications: The simulated runs that were spent, confirmation included.
        evaluations: The designs that a surrogate was asked about.
        seconds: The time that it all took.
        failures: The runs that raised.
        interrupted: Whether Ctrl-C ended the search.
        notes: What the method has to add, such as a guarantee or a proven gap.
    """

    params: dict[str, Any]
    model: Model
    estimate: Estimate
    constraints: list[Estimate]
    feasible: bool
    confirmed: bool
    predicted: Estimate | None
    method: str
    replications: int
    evaluations: int
    seconds: float
    failures: list[Failure]
    interrupted: bool
    notes: dict[str, Any]
    _goal: Goal
    _history: History

    _maker = "desim.minimize or desim.maximize"

    @property
    def objective(self) -> str:
        """What ``estimate`` estimates, in words."""
        goal = self._goal
        parts = [f"the {goal.statistic}"] * (goal.statistic is not None)
        parts += ["the cost"] * (goal.cost is not None)
        return (" plus " if goal.sign > 0 else " less ").join(parts)

    @property
    def report(self) -> Report:
        """The objective and each constraint, with their intervals, as a table."""
        rows = [{"quantity": "objective", **_ends(self.estimate), "verdict": None}]
        rows += [
            {"quantity": str(c), **_ends(found), "verdict": verdict(c, found)}
            for c, found in self._limits()
        ]
        title = f"{', '.join(self._settings())}: {self._source()}"
        return Report(title, rows, self._remarks())

    @functools.cached_property
    def history(self) -> pd.DataFrame:
        """One row for each score that the search saw, in order.

        The columns are the variables; ``value``, the objective with the ``cost``; each
        statistic; ``feasible``; ``best``, the value of the design then in the lead;
        ``n``, the runs behind the row; and the ``replications`` and ``evaluations``
        spent so far. The best of these values are optimistic: quote ``estimate``.
        """
        return self._history.to_frame()

    def trade_offs(self, statistic: str | Quantity | None = None) -> TradeOffs:
        """The designs that the search saw, by cost and a statistic, and their frontier.

        The statistic is the objective's by default, or else the first constraint's; it
        may be any constraint's. ``desim.plots.frontier`` draws this.
        """
        goal = self._goal
        if goal.cost is None:
            raise ValueError("a frontier needs a search with cost=")
        chosen = goal.statistics[0] if statistic is None else as_quantity(statistic)
        if chosen not in goal.statistics:
            known = ", ".join(map(str, goal.statistics))
            raise ValueError(f"the search did not estimate the {chosen}, only: {known}")
        cost, index = goal.cost_of(self.params), goal.statistics.index(chosen)
        objective = [shifted(self.estimate, -goal.sign * cost)]
        estimates = objective * (goal.statistic is not None) + self.constraints
        return trade_offs(goal, self._history, index, cost, estimates[index])

    def save_page(self, path: PathLike, *, title: str = "Best design") -> None:
        """Write one HTML file with the design, its estimates and the search."""
        from desim.plots.result_pages import optimum_page

        optimum_page(self, title).save(path)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, without the model and the history."""
        counts = ("replications", "evaluations", "seconds", "interrupted")
        pairs = self._limits()
        return {
            "params": {name: as_plain(value) for name, value in self.params.items()},
            "estimate": self.estimate.to_dict(),
            "constraints": [{"constraint": str(c), **e.to_dict()} for c, e in pairs],
            "feasible": self.feasible,
            "confirmed": self.confirmed,
            "predicted": self.predicted and self.predicted.to_dict(),
            "method": self.method,
            **{name: getattr(self, name) for name in counts},
            "failures": [str(failure) for failure in self.failures],
            "notes": dict(self.notes),
        }

    def _limits(self) -> list[tuple[Constraint, Estimate]]:
        return list(zip(self._goal.constraints, self.constraints, strict=True))

    def _settings(self) -> list[str]:
        return [f"{k} = {value_text(v)}" for k, v in self.params.items()]

    def _source(self) -> str:
        return "confirmed by fresh runs" if self.confirmed else "not confirmed"

    def _remarks(self) -> list[str]:
        lines = [f"{name}: {note}" for name, note in self.notes.items()]
        if not self.feasible:
            lines.insert(0, "no design was shown to be feasible; this is the nearest")
        return [*lines, f"{self.method}: {spending_text(self)}"]

    def __repr__(self) -> str:
        lines = [*self._settings(), f"objective: {self.estimate!r}, {self._source()}"]
        lines += [f"{c}: {found!r}, {verdict(c, found)}" for c, found in self._limits()]
        return "\n".join([*lines, *self._remarks()])


def spending_text(result: Any) -> str:
    """What a search spent, from its ``Result`` or ``Front``."""
    spent = [f"{result.replications:,} replications"]
    spent += [f"{result.evaluations:,} evaluations"] * bool(result.evaluations)
    spent += [f"{len(result.failures):,} failed runs"] * bool(result.failures)
    return ", ".join(spent + ["interrupted"] * result.interrupted)


def _ends(estimate: Estimate) -> dict[str, Any]:
    """An estimate as three columns of a table."""
    return {name: getattr(estimate, name) for name in ("value", "low", "high")}


def as_plain(value: Any) -> Any:
    """A value that JSON can hold. An option that it cannot is given as text."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(as_plain, value))
    if isinstance(value, Mapping):
        return {str(key): as_plain(each) for key, each in value.items()}
    return value if isinstance(value, str | int | float | None) else repr(value)


def value_text(value: Any) -> str:
    """A variable's value, short enough to print."""
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if isinstance(value, list):
        return textwrap.shorten(f"[{', '.join(map(value_text, value))}]", 400)
    return f"{value:.5g}" if isinstance(value, float) else f"{value!r:.400}"


def verdict(constraint: Constraint, estimate: Estimate) -> str:
    """``"holds"``, ``"broken"`` or ``"unproven"``, by the whole interval."""
    slacks = constraint.slack(np.array([estimate.low, estimate.high]))
    if (slacks >= 0).all():
        return "holds"
    return "broken" if (slacks < 0).all() else "unproven"
