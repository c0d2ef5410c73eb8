"""The base class of the search methods."""

from __future__ import annotations

from typing import ClassVar

from desim.core.errors import Unsupported
from desim.optimize.problem.problem import Problem
from desim.optimize.space.variables import (
    Choice,
    Integer,
    Permutation,
    Real,
    Subset,
    Variable,
)

EVERY_KIND = (Real, Integer, Choice, Subset, Permutation)


class Method:
    """A way to search. A subclass declares what it handles and writes ``_search``."""

    _handles: ClassVar[tuple[type[Variable], ...]] = EVERY_KIND
    _takes_constraints: ClassVar[bool] = True
    _takes_arithmetic: ClassVar[bool] = True
    # Whether its answer already allows for noise. If not, a search on a simulator ends
    # with a race among the best designs that it saw.
    _selects: ClassVar[bool] = False

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _search(self, problem: Problem) -> None:
        """Score designs until done, or until ``problem`` raises ``Exhausted``.

        The answer is ``problem.best``: the best design that ``problem.evaluate`` saw,
        or the last that was passed to ``problem.recommend``.
        """
        raise NotImplementedError

    def _check(self, problem: Problem) -> None:
        """Raise ``Unsupported`` for a problem that this method cannot solve."""
        name = self._name
        if problem.goal.constraints and not self._takes_constraints:
            raise Unsupported(
                f'{name} cannot take constraints on outputs; use method="auto"'
            )
        if problem.goal.arithmetic and not self._takes_arithmetic:
            raise Unsupported(
                f'{name} cannot take arithmetic on statistics; use method="auto"'
            )
        for key, variable in problem.space.variables.items():
            if (
                not isinstance(variable, self._handles)
                and problem.space.coders[key].count > 1
            ):
                kinds = ", ".join(kind.__name__ for kind in self._handles)
                raise Unsupported(
                    f"{name} searches {kinds} variables, but {key!r} is "
                    f'{type(variable).__name__}; use method="auto"'
                )
