"""A space and its networks as the columns and rows of a mixed-integer program."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from desim.core.errors import Unsupported
from desim.core.types import Array
from desim.optimize.space.coders import ChoiceCoder, Coder, PermutationCoder, RealCoder
from desim.optimize.space.coding import CodedSpace
from surrogate.search.milp.program import Affine, Program
from surrogate.search.milp.relu_function import ReluFunction

MAX_ITEMS = 30  # of a permutation, which takes a binary for each item and place
MAX_FEATURES = 1_000


def check_size(space: CodedSpace) -> None:
    """Refuse a space whose program would be far too large."""
    for name, coder in space.coders.items():
        if isinstance(coder, PermutationCoder) and coder.width > MAX_ITEMS:
            raise Unsupported(
                f"MILP orders at most {MAX_ITEMS} items, and {name!r} has "
                f'{coder.width}; use method="auto"'
            )
    if space.features(space.low[None]).shape[1] > MAX_FEATURES:
        raise Unsupported(
            f'MILP takes at most {MAX_FEATURES:,} numbers and options; use method="auto"'
        )


class Formulation:
    """A program whose points are the designs of a space, before ``where``.

    Attributes:
        codes: The design.
        features: Its features from -1 to 1.
    """

    def __init__(self, space: CodedSpace, tightening_time: float) -> None:
        self.space, self.program = space, Program(tightening_time)
        self._levels: dict[int, Affine] = {}
        pairs = [self._variable(k, v) for k, v in space.coders.items()]
        self.codes, features = map(Affine.stack, zip(*pairs, strict=True))
        self.features = features.mapped(2 * np.eye(len(features)), -1)

    def design(self, x: Array) -> Array:
        """The design at a point of the program."""
        return self.space.snap(self.codes.at(x))

    def levels(self, column: int) -> Affine:
        """For each value of a whole-number column, a binary that says it is taken."""
        if column not in self._levels:
            values = np.arange(self.space.low[column], self.space.high[column] + 1)
            taken = self._levels[column] = self._one_of(len(values))
            self.program.require(
                self.codes[column] + taken.mapped(-values), low=0, high=0
            )
        return self._levels[column]

    def output(self, function: ReluFunction, direction: int) -> Affine:
        """A network's output, which the program wants low (1) or high (-1)."""
        layers, h = function.layers, self.features
        for depth, (weights, bias) in enumerate(layers.hidden, start=1):
            last = depth == len(layers.hidden)
            minimised = direction * layers.output[:, 0] >= 0 if last else False
            h = self.program.relu(h.mapped(weights.T, bias), minimised=minimised)
        direct = self.features.mapped(layers.direct.T)
        return h.mapped(layers.output.T, layers.bias) + direct

    def value(self, function: ReluFunction, direction: int) -> Affine:
        """A network's output after its link."""
        output, (xs, ys) = self.output(function, direction), function.knots
        slopes = np.diff(ys) / np.diff(xs)
        line = output.mapped(slopes[0], ys[0] - slopes[0] * xs[0])
        if len(slopes) == 1:
            return line
        bends = np.diff(slopes)
        beyond = output.mapped(np.ones((len(bends), 1)), -xs[1:-1])
        hinges = self.program.relu(beyond, minimised=direction * bends >= 0)
        return line + hinges.mapped(bends)

    def exclude(self, design: Array, columns: Iterable[int]) -> None:
        """Rule out the designs that equal this one in some whole-number columns."""
        changes = Affine.constant(0.0)
        for j in columns:
            code, value = self.codes[j], design[j]
            low, high = self.space.low[j], self.space.high[j]
            if value in (low, high):
                changes += (
                    code.mapped(1, -low) if value == low else code.mapped(-1, high)
                )
                continue
            sides = self.program.binaries(2)
            self.program.require(code + sides[0].mapped(high - value + 1), high=high)
            self.program.require(code + sides[1].mapped(low - value - 1), low=low)
            changes += sides.mapped([1, 1])
        self.program.require(changes, low=1)

    def _variable(self, name: str, coder: Coder) -> tuple[Affine, Affine]:
        """A variable's code, and its features from 0 to 1."""
        if isinstance(coder, ChoiceCoder):
            positions = np.arange(len(coder.options), dtype=float)
            taken = self._one_of(len(positions))
            self._levels[self.space.columns[name].start] = taken
            features = coder.features(positions[:, None])
            return taken.mapped(positions), taken.mapped(features.T)
        if isinstance(coder, PermutationCoder):
            n = coder.width
            placed, same, ones = self.program.binaries(n * n), np.eye(n), np.ones(n)
            sums = np.vstack([np.kron(same, ones), np.kron(ones, same)])
            self.program.require(placed.mapped(sums), low=1, high=1)
            places = np.kron(np.arange(n) / max(n - 1, 1), same)
            return placed.mapped(np.kron(same, np.arange(n))), placed.mapped(places)
        low, high = coder.limits
        if isinstance(coder, RealCoder):  # on the unit scale, whatever its own
            unit = self.program.add(0 * low, 1.0 * (high > low))
            return unit.mapped(np.diag(high - low), low), unit
        steps = self.program.add(0 * low, high - low, whole=True)
        shares = np.diag(1 / np.maximum(high - low, 1))
        return steps.mapped(np.eye(len(low)), low), steps.mapped(shares)

    def _one_of(self, n: int) -> Affine:
        taken = self.program.binaries(n)
        self.program.require(taken.mapped(np.ones(n)), low=1, high=1)
        return taken
