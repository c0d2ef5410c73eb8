"""The result of ``pareto``: the best trade-offs, with their confirmed estimates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from desim.core.errors import DesimWarning
from desim.core.estimation.statistics import Mean
from desim.core.io.files import PathLike
from desim.core.io.report import Report, Tabulated
from desim.core.model import Model
from desim.core.samples import Failure
from desim.core.sealed import Sealed
from desim.optimize.front.confirmation import Finalist
from desim.optimize.front.goal import FrontGoal
from desim.optimize.history import History
from desim.optimize.result import as_plain, spending_text
from desim.optimize.space.coding import CodedSpace

if TYPE_CHECKING:
    import pandas as pd


class NothingFeasibleWarning(DesimWarning):
    """No design was shown to meet the constraints, so a front is empty."""


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Front(Sealed, Tabulated):
    """The designs that no other beats on every objective, from ``pareto``.

    Attributes:
        confirmed: Whether the estimates come from runs that the search did not see.
        level: The confidence of each interval.
        replications: The simulated runs that were spent, confirmation included.
        evaluations: The designs that a surrogate was asked about.
        seconds: The time that it all took.
        failures: The runs that raised.
        interrupted: Whether Ctrl-C ended the search.
        notes: Which search it was, and what the intervals allow for.
    """

    confirmed: bool
    level: float
    replications: int
    evaluations: int
    seconds: float
    failures: list[Failure]
    interrupted: bool
    notes: dict[str, Any]
    _space: CodedSpace
    _goal: FrontGoal
    _history: History
    _kept: list[Finalist]
    _dropped: list[tuple[Finalist, str]]

    _maker = "desim.pareto"

    @property
    def feasible(self) -> bool:
        """Whether any design was shown to meet the constraints."""
        return bool(self._kept)

    @property
    def objectives(self) -> list[str]:
        """The columns of ``designs`` that are traded off, the cost first."""
        return self._names()[: self._goal.dimensions]

    @property
    def params(self) -> list[dict[str, Any]]:
        """The values of the variables, for each row of ``designs``."""
        return [self._space.params(each.design) for each in self._kept]

    @functools.cached_property
    def models(self) -> list[Model]:
        """The model of each row of ``designs``."""
        return [self._space.model(each.design) for each in self._kept]

    @property
    def designs(self) -> pd.DataFrame:
        """One row for each design of the front, in order of the first objective.

        The columns are the variables; ``cost``; each objective and each constraint's
        statistic, with its interval under ``"<name> low"`` and ``"<name> high"``; and
        ``n``, the runs behind the row.
        """
        return self._frame([self._row(each) for each in self._kept])

    @property
    def rejected(self) -> pd.DataFrame:
        """The other designs that were confirmed, each with the ``reason`` against it."""
        rows = [[*self._row(each), reason] for each, reason in self._dropped]
        return self._frame(rows, "reason")

    @functools.cached_property
    def seen(self) -> pd.DataFrame:
        """Every design that the search scored, by its own estimates, which are rough.

        ``feasible`` says whether those meet the constraints.
        """
        designs, costs, estimates = self._history.by_design()
        feasible = self._goal.slack(estimates) >= 0
        rows = [
            [*self._settings(design, cost), *values[self._shown()], allowed]
            for design, cost, values, allowed in zip(
                designs, costs, estimates, feasible, strict=True
            )
        ]
        return _table([*self._space.variables], [*self._names(), "feasible"], rows)

    @property
    def report(self) -> Report:
        """The designs as a table, with what was spent."""
        source = "confirmed by fresh runs" if self.confirmed else "not confirmed"
        title = f"Best trade-offs of {' and '.join(self.objectives)}, {source}"
        notes = [] if self.feasible else [self._nearest()]
        notes += [f"{self.level * 100:g}% intervals, each for its own design."]
        notes += [f"{name}: {note}" for name, note in self.notes.items()]
        rows = self.designs.to_dict("records")
        return Report(title, rows, [*notes, spending_text(self)])

    def to_frame(self) -> pd.DataFrame:
        """The same as ``designs``."""
        return self.designs

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, without the models."""
        names = ("objectives", "feasible", "confirmed", "level", "replications")
        names += ("evaluations", "seconds", "interrupted", "notes")  # type: ignore[assignment]
        return {
            "designs": as_plain(self.designs.to_dict("records")),
            "rejected": as_plain(self.rejected.to_dict("records")),
            **{name: getattr(self, name) for name in names},
            "failures": [str(failure) for failure in self.failures],
        }

    def save_page(self, path: PathLike, *, title: str = "Best trade-offs") -> None:
        """Write one HTML file with the front as a picture and as a table."""
        from desim.plots.result_pages import front_page

        front_page(self, title).save(path)

    def _nearest(self) -> str:
        """Why the front is empty, by the design that came nearest."""
        finalist, reason = self._dropped[0]
        limits = finalist.estimates[len(self._goal.objectives) :]
        found = "".join(f" It has {each!r}." for each in limits[:1] if len(limits) == 1)
        values = self._space.params(finalist.design).items()
        params = ", ".join(f"{name} = {value!r}" for name, value in values)
        advice = " A larger budget may show it." if "broken" not in reason else ""
        return (
            f"No design was shown to be feasible. The nearest is {params}, for which "
            f"{reason}.{found}{advice}"
        )

    def _shown(self) -> list[int]:
        """The positions of the goal's statistics, without repeats."""
        statistics = self._goal.statistics
        return [statistics.index(each) for each in dict.fromkeys(statistics)]

    def _names(self) -> list[str]:
        """The columns of the cost and the statistics. A mean has its output's name."""
        names = ["cost"] * (self._goal.cost is not None)
        for each in dict.fromkeys(self._goal.statistics):
            taken = (*names, "n", "reason", "feasible", *self._space.variables)
            is_plain = isinstance(each, Mean) and each.output not in taken
            names.append(each.output if is_plain else str(each))  # type: ignore[union-attr]
        return names

    def _settings(self, design: Any, cost: float) -> list[Any]:
        values = list(self._space.params(design).values())
        return values + [float(cost)] * (self._goal.cost is not None)

    def _row(self, finalist: Finalist) -> list[Any]:
        # Where a statistic is both, the constraint's interval is the one that decides.
        found = dict(zip(self._goal.statistics, finalist.estimates, strict=True))
        ends = [end for e in found.values() for end in (e.value, e.low, e.high)]
        runs = finalist.estimates[0].n
        return [*self._settings(finalist.design, finalist.cost), *ends, runs]

    def _frame(self, rows: list[list[Any]], *more: str) -> pd.DataFrame:
        names, known = self._names(), int(self._goal.cost is not None)
        ends = [name + end for name in names[known:] for end in ("", " low", " high")]
        return _table(
            [*self._space.variables], [*names[:known], *ends, "n", *more], rows
        )


def _table(variables: Sequence[str], others: Sequence[str], rows: Any) -> pd.DataFrame:
    """A table in which a variable named like another column gets an underscore."""
    import pandas as pd

    columns = [name + "_" * (name in others) for name in variables]
    return pd.DataFrame(rows, columns=[*columns, *others])
