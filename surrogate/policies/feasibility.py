"""Turning a predicted decision into one that satisfies ``where``."""

from __future__ import annotations

import numpy as np

from desim.core.types import Array
from surrogate.policies.local_search import Allows, best_allowed, centred, improve
from surrogate.policies.rules import ContrastNetwork, DecisionRule, Ranking
from surrogate.policies.split import Split

ALTERNATIVES = 24  # fallbacks that are compared with a guess
_SHARES = np.geomspace(1 / 512, 1, 10)[:, None, None]  # of the way to a fallback


class FeasibleRule:
    """Makes the decision. The same case always gets the same one.

    Args:
        fallbacks: Decisions to fall back on: all there are if ``listed``, and else good
            ones first and then any that some case allows.
    """

    def __init__(
        self, split: Split, rule: DecisionRule, fallbacks: Array, *, listed: bool
    ) -> None:
        self.split, self.rule = split, rule
        self.fallbacks, self.listed = fallbacks, listed
        # Where the optimum jumps, a network's guess lies between the two local minima.
        self._may_blend = isinstance(rule, ContrastNetwork)
        space = split.decisions
        units = np.eye(space.width)[space.ordered & space.discrete]
        self._steps = np.vstack([np.zeros(space.width), units, -units])

    def choose(self, case: Array, features: Array) -> Array | None:
        """The decision for a case, or None if ``where`` allows none that is known."""
        guess, rank = self.rule.propose(features)
        split, space = self.split, self.split.decisions
        if rank is not None and self.listed:
            return self._best(self.fallbacks, rank, split.allows(case[None]))
        assert guess is not None
        if rank is not None and (space.discrete.any() or self._may_blend):
            near = space.snap(guess + self._steps)
            candidates = np.vstack([near, self.fallbacks[:ALTERNATIVES]])
            best = candidates[rank(candidates).argmin()]
            if split.check is None or split.check(split.join(case, best)):
                return best
            return self._repair(case, guess, rank)
        if split.check is None or split.check(split.join(case, guess)):
            return guess
        return self._repair(case, guess, rank or self._distance_from(guess))

    def _repair(self, case: Array, guess: Array, rank: Ranking) -> Array | None:
        """The best allowed decision on the ways from the guess to the fallbacks."""
        space, allows = self.split.decisions, self.split.allows(case[None])
        if self.listed:
            return self._best(self.fallbacks, rank, allows)
        ends = self.fallbacks[: 2 * ALTERNATIVES]
        between = space.snap(guess + _SHARES * space.ordered * (ends - guess))
        candidates = [guess + self._steps, between.reshape(-1, space.width), ends]
        found = self._best(space.snap(np.vstack(candidates)), rank, allows)
        if found is None:
            found = self._best(self.fallbacks, rank, allows)
        if found is None:
            return None
        apart = np.abs(centred(space, found) - centred(space, guess))
        distance = float(apart.max()) / 2
        if distance < 0.01:
            return found
        rng = np.random.default_rng(0)
        radius = min(distance, 0.15)
        better = improve(space, rank, found[None], allows, rng, steps=15, radius=radius)
        return better[0]

    @staticmethod
    def _best(decisions: Array, rank: Ranking, allows: Allows | None) -> Array | None:
        best, value = best_allowed(decisions[None], rank(decisions)[None], allows)
        return best[0] if value[0] < np.inf else None

    def _distance_from(self, guess: Array) -> Ranking:
        space = self.split.decisions
        origin = centred(space, guess)
        return lambda designs: np.square(centred(space, designs) - origin).sum(axis=-1)
