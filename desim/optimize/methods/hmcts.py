"""Hybrid Monte Carlo tree search over structures and real numbers together."""

from __future__ import annotations

import dataclasses

import numpy as np

from desim.core.errors import whole_number
from desim.optimize.method import Method
from desim.optimize.methods.gradient_descent import Descent
from desim.optimize.methods.hmcts_tree import Tree
from desim.optimize.problem import gradients
from desim.optimize.problem.problem import Problem

PATIENCE = 30  # rounds with no new branch and no improvement


@dataclasses.dataclass(frozen=True, kw_only=True)
class HMCTS(Method):
    """A tree over the discrete choices, with gradient descent at its leaves.

    After Cen and Haas (2023): each level of the tree fixes one choice, and the way down
    is by values with Gumbel noise. It differs in what makes a large tree usable. A
    node's value is the best beneath it. A new branch takes its later choices and real
    numbers from the leaf that it left, not at random. Branches are preferred whose
    variable and choices did well anywhere in the tree, and changes that helped are
    applied to the best path. Only promising leaves are descended.

    Args:
        batch: How many branches are added and scored in one call, at most.
        steps: The gradient steps at a leaf: autograd's, or else five times as many
            of SPSA's.
    """

    batch: int = 16
    steps: int = 3

    def __post_init__(self) -> None:
        whole_number("batch", self.batch, least=1)
        whole_number("steps", self.steps, least=1)

    def _search(self, problem: Problem) -> None:
        size = int(
            np.clip(problem.left // problem.runs // 50, min(2, self.batch), self.batch)
        )
        designs = problem.initial(2 * size)
        tree, stale, turn = Tree(problem, designs, problem.evaluate(designs)), 0, 0
        descent = Descent(problem, designs[:1])
        while stale < PATIENCE:
            record, turn = tree.root.merit, turn + 1
            parents, designs = tree.expand(size)
            if len(designs):
                tree.learn(parents, designs, problem.evaluate(designs))
            if problem.space.continuous.any():
                self._descend(descent, tree, turn)
            stale = 0 if len(designs) or tree.root.merit < record else stale + 1

    def _descend(self, descent: Descent, tree: Tree, turn: int) -> None:
        """Improve the real numbers of the best leaf, and in turn of a likely rival."""
        leaf = tree.root if turn % 2 else tree.select(temperature=3.0)
        problem = descent.problem
        descent.restart(leaf.design[None])
        rate = max(0.2 * 0.75**turn, 0.05 * 10 ** problem.rng.uniform(-1, 0))
        steps = self.steps * (1 if gradients.has_autograd(problem) else 5)
        for each in np.geomspace(rate, rate / 2, steps):
            descent.step(each, max(problem.runs // 4, 1))
        found = descent.designs
        if problem.goal.constraints:
            found = np.vstack([found, descent.across_the_bound()])
        tree.back_up(found, problem.evaluate(found))
