"""The method for a user who knows none of the others."""

from __future__ import annotations

from desim.optimize.evolution import Evolution
from desim.optimize.method import Method
from desim.optimize.problem import Problem


class Auto(Method):
    """Choose by the space, the evaluator and the budget."""

    def search(self, problem: Problem) -> None:
        every = problem.space.every(min(problem.left // problem.runs, 20_000))
        if every is None:
            Evolution().search(problem)
        else:
            problem.evaluate(every)
