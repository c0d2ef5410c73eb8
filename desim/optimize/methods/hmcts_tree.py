"""The tree of H-MCTS: one level for each discrete choice."""

from __future__ import annotations

import collections
import dataclasses

import numpy as np

from desim.core.types import Array
from desim.optimize.problem.objective import Scores
from desim.optimize.problem.penalty import Penalty
from desim.optimize.problem.problem import Problem
from desim.optimize.space.moves import neighbours

PROPOSALS = 2  # that are weighed for each branch that is added


@dataclasses.dataclass(slots=True)
class TreeNode:
    """The best design that agrees with the choices down to here."""

    design: Array
    merit: float
    children: dict[float, TreeNode] = dataclasses.field(default_factory=dict)


class Tree:
    """Every structure that was scored, as a path from the root to a leaf."""

    def __init__(self, problem: Problem, designs: Array, scores: Scores) -> None:
        self._problem, self._penalty = problem, Penalty(scores, weight=30)
        self._levels = np.flatnonzero(problem.space.discrete)
        columns = np.arange(problem.space.width)
        parts = (np.isin(columns, columns[c]) for c in problem.space.columns.values())
        self._parts = [p & problem.space.discrete for p in parts]
        self._parts = [part for part in self._parts if part.any()]
        self._recent_gains = np.zeros(len(self._parts))  # for each variable
        self._leaves: set[bytes] = set()
        # What each choice adds to the merit beside its cost, wherever it is made.
        self._effects: dict[tuple[int, float], float] = collections.defaultdict(float)
        self._changes: collections.deque[float] = collections.deque(maxlen=100)
        self._gains: list[tuple[float, Array, Array]] = []
        self.root = TreeNode(designs[0], np.inf)
        self.back_up(designs, scores)

    def select(self, temperature: float = 1.0) -> TreeNode:
        """Go down to a leaf, at each fork by merit plus Gumbel noise."""
        node, rng = self.root, self._problem.rng
        temperature *= (
            0.15 * self._typical() * (1 - 0.9 * self._problem.budget.progress)
        )
        while node.children:
            # The noise is too small for any other child to win.
            near = [
                c
                for c in node.children.values()
                if c.merit <= node.merit + 8 * temperature
            ]
            node = (
                min(near, key=lambda c: c.merit - temperature * rng.gumbel())
                if near[1:]
                else near[0]
            )
        return node

    def expand(self, count: int) -> tuple[list[TreeNode], Array]:
        """Up to ``count`` new branches, and the leaves whose paths they leave."""
        rng, combined = self._problem.rng, self._combined_changes()[: count // 2]
        parents = [self.select() for _ in range(count)] * PROPOSALS
        origins = np.array([parent.design for parent in parents])
        found = self._branched(origins)
        stale = [
            i for i, design in enumerate(found) if self._key(design) in self._leaves
        ]
        found[stale] = self._branched(found[stale])
        expected = list(map(self._expected, origins, found))
        predicted = self._costs(origins, found) + expected
        predicted -= self._typical() * rng.gumbel(size=len(found))
        candidates = [(self.root, design) for design in combined]
        candidates += [(parents[i], found[i]) for i in np.argsort(predicted)]
        new: dict[bytes, tuple[TreeNode, Array]] = {}
        for parent, design in candidates:
            if self._key(design) not in self._leaves and len(new) < count:
                new.setdefault(
                    self._key(design), (TreeNode(parent.design, parent.merit), design)
                )
        return [p for p, _ in new.values()], np.array([d for _, d in new.values()])

    def learn(self, parents: list[TreeNode], designs: Array, scores: Scores) -> None:
        """Add new branches, and credit the choices in which they differ."""
        merits = self._penalty(scores.value, scores.violation)
        costs = self._costs(np.array([parent.design for parent in parents]), designs)
        for parent, new, merit, cost in zip(
            parents, designs, merits, costs, strict=True
        ):
            if max(merit, parent.merit) > 1e100:  # one of them failed
                continue
            old, change = parent.design, merit - parent.merit
            self._changes.append(abs(change))
            if change < 0:
                self._gains.append((change, old, new))
            columns = self._differences(old, new)
            touched = [part[columns].any() for part in self._parts]
            if sum(touched) == 1:
                gain = max(-change, 0)
                self._recent_gains[touched] += 0.03 * (
                    gain - self._recent_gains[touched]
                )
            credit = (change - cost - self._expected(old, new)) / 4 / len(columns)
            for column in columns:
                self._effects[column, new[column]] += credit
                self._effects[column, old[column]] -= credit
        self.back_up(designs, scores)

    def back_up(self, designs: Array, scores: Scores) -> None:
        """Make each design known to every node on its path."""
        merits = self._penalty(scores.value, scores.violation).tolist()
        for design, merit in zip(designs, merits, strict=True):
            self._leaves.add(self._key(design))
            path = [self.root]
            for choice in design[self._levels].tolist():
                if choice not in path[-1].children:
                    path[-1].children[choice] = TreeNode(design, merit)
                path.append(path[-1].children[choice])
            for node in path:
                if merit < node.merit:
                    node.design, node.merit = design, merit

    def _branched(self, designs: Array) -> Array:
        """A neighbour of each design, mostly in the variables that helped lately."""
        space, rng, found = self._problem.space, self._problem.rng, designs.copy()
        if not self._parts:
            return found
        shares = self._recent_gains + (0.15 * self._recent_gains.sum() or 1.0)
        picks = rng.choice(len(shares), len(designs), p=shares / shares.sum())
        for i, part in enumerate(self._parts):
            found[picks == i] = neighbours(space, designs[picks == i], rng, among=part)
        stuck = (found == designs).all(axis=1)  # ``where`` ties two variables together
        found[stuck] = neighbours(space, designs[stuck], rng, among=space.discrete)
        return found

    def _combined_changes(self) -> list[Array]:
        """The best design with more and more of the changes that just helped others."""
        combined, design = [], self.root.design
        for _, old, new in sorted(self._gains, key=lambda gain: gain[0]):
            changed = old != new
            if (design[changed] == old[changed]).all():  # so a permutation stays one
                trial = np.where(changed, new, design)
                if self._problem.space.allows(trial[None])[0]:
                    combined.append(design := trial)
        self._gains.clear()
        return combined

    def _costs(self, old: Array, new: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(self._problem.costs(new) - self._problem.costs(old))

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
