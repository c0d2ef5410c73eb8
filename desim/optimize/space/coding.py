"""A space as the search methods see it: each design is one row of numbers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.core.errors import unknown_name
from desim.core.model import Model
from desim.core.types import Array
from desim.optimize.space.coders import RealCoder, coder_of
from desim.optimize.space.params import Params, Where
from desim.optimize.space.variables import Variable


class CodedSpace:
    """A *design* is a row of ``width`` numbers, in which each variable has its columns.

    ``params``, ``design`` and ``model`` convert. Without ``build`` it makes no model.

    Attributes:
        free: For each column, whether it can vary. The free ones are ``continuous`` or
            ``discrete``, and ``ordered`` if nearby numbers mean similar designs.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        where: Where | None = None,
        build: Callable[[Params], Model] | None = None,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.variables, self.where, self._build = variables, where, build
        self._fixed = fixed
        self.coders = {name: coder_of(each) for name, each in variables.items()}
        coders = list(self.coders.values())
        widths = [coder.width for coder in coders]
        ends = itertools.pairwise(itertools.accumulate(widths, initial=0))
        self.columns = dict(zip(variables, itertools.starmap(slice, ends), strict=True))
        self.width = sum(widths)
        self.low, self.high = np.hstack([coder.limits for coder in coders])
        self.free = self.low < self.high
        self.ordered = (
            np.repeat([coder.ordered for coder in coders], widths) & self.free
        )
        real = np.repeat([isinstance(coder, RealCoder) for coder in coders], widths)
        self.continuous = real & self.free
        self.discrete = ~real & self.free

    @property
    def count(self) -> float:
        """The number of designs, before ``where`` rules any out."""
        if self.continuous.any():
            return math.inf
        return math.prod(coder.count for coder in self.coders.values())

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """``n`` designs that fill the space evenly, of shape (n, width)."""
        from desim.optimize.space.sampling import fill

        return fill(self, n, rng)

    def from_unit(self, unit: Array) -> Array:
        """The designs at points of the unit cube, whether or not they are allowed."""
        return np.hstack(
            [c.from_unit(unit[:, self.columns[k]]) for k, c in self.coders.items()]
        )

    def every(self, limit: int) -> Array | None:
        """All the designs that ``where`` allows, or None if ``count`` is too high."""
        if self.count > limit:
            return None
        parts = itertools.product(*(coder.every() for coder in self.coders.values()))
        designs = np.array([sum(codes, ()) for codes in parts], dtype=float)
        return designs[self.allows(designs)]

    def params(self, design: Array) -> Params:
        """The values of the variables in a design."""
        values = {k: c.decode(design[self.columns[k]]) for k, c in self.coders.items()}
        return Params(values, self._fixed)

    def design(self, params: Mapping[str, Any]) -> Array:
        """The design in which the variables have these values."""
        if not isinstance(params, Mapping):
            raise TypeError(f"a design is a dict of the variables, not {params!r:.80}")
        for name in params.keys() - self.coders.keys():
            raise unknown_name("variable", name, self.coders)
        if missing := [name for name in self.coders if name not in params]:
            raise ValueError(f"the variable {missing[0]!r} has no value")
        codes = [coder.encode(params[name]) for name, coder in self.coders.items()]
        return np.concatenate(codes) + 0.0  # no negative zero

    def model(self, design: Array) -> Model:
        """The model of a design."""
        assert self._build is not None
        return self._build(self.params(design))

    def allows(self, designs: Array) -> NDArray[np.bool_]:
        """Which of the designs pass ``where``."""
        if self.where is None:
            return np.ones(len(designs), dtype=bool)
        return np.array([bool(self.where(self.params(d))) for d in designs], dtype=bool)

    def features(self, designs: Array) -> Array:
        """Designs as numbers in [0, 1] for a regression; a category is one-hot."""
        return np.hstack(
            [c.features(designs[:, self.columns[k]]) for k, c in self.coders.items()]
        )

    def snap(self, points: Array) -> Array:
        """Points brought within the bounds, and rounded where they must be whole."""
        whole = np.where(self.discrete, np.round(points), points)
        return np.clip(whole, self.low, self.high) + 0.0  # no negative zero
