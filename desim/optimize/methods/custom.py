"""A search method that the user writes as a function."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from desim.core.errors import whole_number
from desim.core.types import Array
from desim.optimize.method import Method
from desim.optimize.problem.problem import Problem


class Search(Protocol):
    """What a function passed as ``method=`` is given. A design is a dict of values.

    The answer is the best design that ``evaluate`` saw, after the usual clean-up.
    """

    @property
    def rng(self) -> np.random.Generator:
        """The source of randomness that makes ``seed`` repeat the search."""

    @property
    def best(self) -> dict[str, Any] | None:
        """The best design so far; None before the first has been scored."""

    @property
    def progress(self) -> float:
        """The share of the search's budget that is spent, from 0 to 1."""

    def sample(self, n: int) -> list[dict[str, Any]]:
        """``n`` designs that fill the space evenly, and meet ``where``."""

    def evaluate(
        self, designs: Iterable[Mapping[str, Any]], *, n: int | None = None
    ) -> tuple[Array, Array]:
        """Each design's value, and by how much it breaks the constraints.

        The value includes the cost, and less is better under ``maximize`` too. A
        violation is 0 if the constraints hold with the search's margin. A design that
        fails, or that ``where`` rules out, has an infinite value.

        On a simulator all designs share the first ``n`` replications; by default ``n``
        follows the budget. Asking again is free. When the budget is spent this raises
        an exception that ends the function: let it pass.
        """


@dataclasses.dataclass(frozen=True)
class Custom(Method):
    """Runs a function of a ``Search``."""

    function: Callable[[Search], Any]

    @property
    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def _search(self, problem: Problem) -> None:
        if len(problem.starts):
            problem.evaluate(problem.starts)
        self.function(_Search(problem))
        if problem.best is None:
            raise ValueError(
                f"the method {self._name} returned before it scored any design"
            )


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, self.rng = problem, problem.rng

    @property
    def best(self) -> dict[str, Any] | None:
        best = self._problem.best
        return None if best is None else self._problem.space.params(best)

    @property
    def progress(self) -> float:
        return self._problem.budget.progress

    def sample(self, n: int) -> list[dict[str, Any]]:
        designs = self._problem.draw(whole_number("n", n, least=1))
        return [self._problem.space.params(design) for design in designs]

    def evaluate(
        self, designs: Iterable[Mapping[str, Any]], *, n: int | None = None
    ) -> tuple[Array, Array]:
        if isinstance(designs, Mapping):
            raise TypeError("evaluate takes a list of designs; pass [design] for one")
        runs = None if n is None else whole_number("n", n, least=1)
        space = self._problem.space
        rows = np.array([space.design(each) for each in designs]).reshape(
            -1, space.width
        )
        values, violations = np.full((2, len(rows)), np.inf)
        if (allowed := space.allows(rows)).any():
            scores = self._problem.evaluate(rows[allowed], runs)
            values[allowed], violations[allowed] = scores.value, scores.violation
        else:
            self._problem.stop_if_stalled()
        return values, violations
