"""What every search method is."""

from __future__ import annotations

from typing import ClassVar

from desim.core.errors import Unsupported
from desim.optimize.problem import Problem
from desim.optimize.variables import (
    Choice,
    Integer,
    Permutation,
    Real,
    Subset,
    Variable,
)

EVERY_KIND = (Real, Integer, Choice, Subset, Permutation)


class Method:
    """A way to search. Subclass it, declare what it handles and write ``search``.

    Attributes:
        handles: The kinds of variable that it can search.
        takes_constraints: Whether it honours constraints on outputs.
        selects: Whether its answer already allows for noise. If not, a search on a
            simulator ends with a race among the best designs that it saw.
    """

    handles: ClassVar[tuple[type[Variable], ...]] = EVERY_KIND
    takes_constraints: ClassVar[bool] = True
    selects: ClassVar[bool] = False

    def search(self, problem: Problem) -> None:
        """Score designs until done, or until ``problem`` raises ``Exhausted``.

        The answer is ``problem.best``: the best design that ``problem.evaluate`` saw,
        or the last that was passed to ``problem.recommend``.
        """
        raise NotImplementedError

    def check(self, problem: Problem) -> None:
        """Raise ``Unsupported`` for a problem that this method cannot solve."""
        name = type(self).__name__
        if problem.goal.constraints and not self.takes_constraints:
            raise Unsupported(
                f'{name} cannot take constraints on outputs; use method="auto"'
            )
        for key, variable in problem.space.variables.items():
            if not isinstance(variable, self.handles) and variable.count > 1:
                kinds = ", ".join(kind.__name__ for kind in self.handles)
                raise Unsupported(
                    f"{name} searches {kinds} variables, but {key!r} is "
                    f'{type(variable).__name__}; use method="auto"'
                )
