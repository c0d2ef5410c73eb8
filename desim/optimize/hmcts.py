"""Hybrid Monte Carlo tree search over structures and real numbers together."""

from __future__ import annotations

import collections
import dataclasses

import numpy as np

from desim.core.errors import whole_number
from desim.optimize import gradients
from desim.optimize.goal import Scores
from desim.optimize.gradient_descent import Descent
from desim.optimize.method import Method
from desim.optimize.moves import neighbours
from desim.optimize.penalty import Penalty
from desim.optimize.problem import Problem
from desim.optimize.variables import Array

PROPOSALS = 3  # that are weighed for each branch that is added
FRUITLESS_ROUNDS = 30


@dataclasses.dataclass(frozen=True, kw_only=True)
class HMCTS(Method):
    """A tree over the discrete choices, with gradient descent at its leaves.

    After Cen and Haas (2023): each level of the tree fixes one choice, and the way
    down is by values with Gumbel noise. It differs in what makes a large tree usable.
    A node's value is the best beneath it. A new branch takes its later choices and
    real numbers from the leaf that it left, not at random. Branches are preferred
    whose choices did well anywhere in the tree. Only promising leaves are descended.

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

    def search(self, problem: Problem) -> None:
        size = int(
            np.clip(problem.left // problem.runs // 50, min(2, self.batch), self.batch)
        )
        designs = problem.initial(2 * size)
        tree, fruitless, turn = _Tree(problem, designs, problem.evaluate(designs)), 0, 0
        descent = Descent(problem, designs[:1])
        while fruitless < FRUITLESS_ROUNDS:
            record, turn = tree.root.merit, turn + 1
            parents = [tree.select() for _ in range(size)]
            parents, designs = tree.expand(parents)
            if len(designs):
                tree.learn(parents, designs, problem.evaluate(designs))
            if problem.space.continuous.any():
                self._descend(descent, tree, turn)
            fruitless = 0 if len(designs) or tree.root.merit < record else fruitless + 1

    def _descend(self, descent: Descent, tree: _Tree, turn: int) -> None:
        """Improve the real numbers of the best leaf, and in turn of a likely rival."""
        leaf = tree.root if turn % 2 else tree.select(heat=3.0)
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


@dataclasses.dataclass(slots=True)
class _Node:
    """The best design that agrees with the choices down to here."""

    design: Array
    merit: float
    children: dict[float, _Node] = dataclasses.field(default_factory=dict)


class _Tree:
    def __init__(self, problem: Problem, designs: Array, scores: Scores) -> None:
        self._problem, self._penalty = problem, Penalty(scores, price=30)
        self._levels = np.flatnonzero(problem.space.discrete)
        self._leaves: set[bytes] = set()
        # How much each choice adds to the merit, wherever it is made.
        self._effects: dict[tuple[int, float], float] = collections.defaultdict(float)
        self._changes: collections.deque[float] = collections.deque(maxlen=100)
        self.root = _Node(designs[0], np.inf)
        self.back_up(designs, scores)

    def select(self, heat: float = 1.0) -> _Node:
        """Go down to a leaf, at each fork by merit plus Gumbel noise."""
        node, rng = self.root, self._problem.rng
        heat *= self._typical() * 0.15 * (1 - 0.9 * self._problem.budget.progress)
        while node.children:
            children = list(node.children.values())
            noise = heat * rng.gumbel(size=len(children)) if children[1:] else [0.0]
            node = min(
                zip(children, noise, strict=True), key=lambda p: p[0].merit - p[1]
            )[0]
        return node

    def expand(self, parents: list[_Node]) -> tuple[list[_Node], Array]:
        """For each leaf, a new branch off its path, if one is found."""
        space, rng = self._problem.space, self._problem.rng
        origins = np.repeat([parent.design for parent in parents], PROPOSALS, axis=0)
        found = neighbours(space, origins, rng, among=space.discrete)
        stale = [
            i for i, design in enumerate(found) if self._key(design) in self._leaves
        ]
        found[stale] = neighbours(space, found[stale], rng, among=space.discrete)
        outlook = np.array(list(map(self._expected, origins, found)))
        outlook -= 0.2 * self._typical() * rng.gumbel(size=len(found))
        outlook[[self._key(design) in self._leaves for design in found]] = np.inf
        rows = outlook.reshape(-1, PROPOSALS).argmin(axis=1)
        rows += PROPOSALS * np.arange(len(parents))
        rows = rows[np.isfinite(outlook[rows])]
        return [parents[row // PROPOSALS] for row in rows], found[rows]

    def learn(self, parents: list[_Node], designs: Array, scores: Scores) -> None:
        """Add new branches, and credit the choices in which they differ."""
        merits = self._penalty(scores.value, scores.violation)
        for parent, design, merit in zip(parents, designs, merits, strict=True):
            if max(merit, parent.merit) < 1e100:
                change = merit - parent.merit
                self._changes.append(abs(change))
                surprise = change - self._expected(parent.design, design)
                columns = self._differences(parent.design, design)
                for column in columns:
                    self._effects[column, design[column]] += surprise / 4 / len(columns)
                    self._effects[column, parent.design[column]] -= (
                        surprise / 4 / len(columns)
                    )
        self.back_up(designs, scores)

    def back_up(self, designs: Array, scores: Scores) -> None:
        """Make each design known to every node on its path."""
        merits = self._penalty(scores.value, scores.violation).tolist()
        for design, merit in zip(designs, merits, strict=True):
            self._leaves.add(self._key(design))
            path = [self.root]
            for choice in design[self._levels].tolist():
                if choice not in path[-1].children:
                    path[-1].children[choice] = _Node(design, merit)
                path.append(path[-1].children[choice])
            for node in path:
                if merit < node.merit:
                    node.design, node.merit = design, merit

    def _key(self, design: Array) -> bytes:
        return design[self._levels].tobytes()

    def _differences(self, a: Array, b: Array) -> list[int]:
        return self._levels[a[self._levels] != b[self._levels]].tolist()

    def _expected(self, old: Array, new: Array) -> float:
        effects, columns = self._effects, self._differences(old, new)
        return sum((effects[c, new[c]] - effects[c, old[c]] for c in columns), 0.0)

    def _typical(self) -> float:
        """The size of the change that a new branch usually makes."""
        changes = sorted(self._changes)
        return changes[len(changes) // 4] if changes else 0.0
