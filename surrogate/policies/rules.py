"""A policy's learned decision rules, which run in numpy alone."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Protocol, Self

import numpy as np

from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder, PermutationCoder
from desim.optimize.space.coding import CodedSpace
from surrogate.nn.numpy_forward import NumpyMLP
from surrogate.policies.local_search import centred
from surrogate.storage import Arrays

Ranking = Callable[[Array], Array]  # decisions (..., width) to values, least best


class DecisionRule(Protocol):
    """The learned part of a policy."""

    def propose(self, features: Array) -> tuple[Array | None, Ranking | None]:
        """A guess at a case's best decision, a ranking of all of them, or both."""
        ...

    def arrays(self) -> Arrays:
        """Everything that was learned, for saving."""
        ...

    @classmethod
    def restore(cls, space: CodedSpace, arrays: Arrays) -> Self:
        """The rule that ``arrays`` described, for these decisions."""
        ...


class Decoder:
    """Turns features from -1 to 1 into the nearest decision."""

    def __init__(self, space: CodedSpace) -> None:
        self.space = space
        self.middle = (space.low + space.high) / 2
        self.half = (space.high - space.low) / 2
        self.rounds = bool(space.discrete.any())
        self.by_column = not any(
            isinstance(each, ChoiceCoder | PermutationCoder) and not each.ordered
            for each in space.coders.values()
        )

    def __call__(self, features: Array) -> Array:
        space = self.space
        if not self.by_column:
            features = self._columns(features)
        points = features * self.half + self.middle
        if self.rounds:
            points = np.where(space.discrete, np.rint(points) + 0.0, points)
        return np.minimum(np.maximum(points, space.low), space.high)

    def _columns(self, features: Array) -> Array:
        parts, first = [], 0
        for coder in self.space.coders.values():
            width = coder.feature_width
            own, first = features[first : first + width], first + width
            if isinstance(coder, PermutationCoder):
                own = 2 * np.argsort(own) / max(width - 1, 1) - 1
            elif isinstance(coder, ChoiceCoder) and not coder.ordered:
                own = np.array([2 * own.argmax() / max(width - 1, 1) - 1])
            parts.append(own)
        return np.concatenate(parts)


class SolutionNetwork:
    """Method I: one network from the case to the decision."""

    def __init__(self, space: CodedSpace, actor: NumpyMLP) -> None:
        self.actor, self.decode = actor, Decoder(space)

    def propose(self, features: Array) -> tuple[Array, None]:
        return self.decode(self.actor(features)), None

    def arrays(self) -> Arrays:
        return self.actor.arrays("actor")

    @classmethod
    def restore(cls, space: CodedSpace, arrays: Arrays) -> Self:
        return cls(space, NumpyMLP.restore(arrays, "actor"))


@dataclasses.dataclass(frozen=True)
class ContrastNetwork:
    """A network that ranks decisions, and unless they are few, one that guesses."""

    space: CodedSpace
    critic: NumpyMLP
    solutions: SolutionNetwork | None = None

    def propose(self, features: Array) -> tuple[Array | None, Ranking]:
        guess = self.solutions.propose(features)[0] if self.solutions else None
        return guess, lambda decisions: self.rank(features, decisions)

    def rank(self, features: Array, decisions: Array) -> Array:
        """The critic's values, for case features that broadcast with the decisions."""
        inputs = critic_inputs(features, centred(self.space, decisions))
        rows = inputs.reshape(-1, inputs.shape[-1])
        # In pieces, the hidden layers stay in the processor's cache.
        pieces = [self.critic(rows[i : i + 512]) for i in range(0, len(rows), 512)]
        return np.concatenate(pieces).reshape(inputs.shape[:-1])

    def arrays(self) -> Arrays:
        guessing = self.solutions.arrays() if self.solutions else {}
        return self.critic.arrays("critic") | guessing

    @classmethod
    def restore(cls, space: CodedSpace, arrays: Arrays) -> Self:
        solutions = (
            SolutionNetwork.restore(space, arrays) if "actor.bias" in arrays else None
        )
        return cls(space, NumpyMLP.restore(arrays, "critic"), solutions)


def critic_inputs(cases: Array, decisions: Array) -> Array:
    """The features of cases and of their decisions, side by side."""
    width = cases.shape[-1]
    inputs = np.empty((*decisions.shape[:-1], width + decisions.shape[-1]))
    inputs[..., :width], inputs[..., width:] = cases, decisions
    return inputs
