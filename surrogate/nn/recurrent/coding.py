"""Encoding paths as the sequence network's inputs, and sampling paths from it."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from surrogate.nn.recurrent import compiled
from surrogate.nn.recurrent.compiled import CodingTables, Weights
from surrogate.nn.recurrent.scores import NormalScores
from surrogate.storage import AnyArray


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Coding:
    """The columns of a path, and its clock.

    A row of several columns takes several steps of the network, one a column, so
    each value can depend on those before it in its row.

    Attributes:
        columns: Each column's map to normal scores.
        classes: Each column's number of unordered classes; 0 for a number.
        frequencies: Cycles that the network is told the phase of, per unit of clock.
        arrivals: Whether the clock adds up the first column, or counts rows.
        horizon: The clock's prediction at the end of the longest path; 0 hides the
            clock, for a process without a trend.
        oldest: The rows in the longest path. A longer one is told of no greater age.
        reach: The network is told of no score further from zero. Beyond its data it
            may otherwise answer a high value with a higher one, and run away.
    """

    columns: tuple[NormalScores, ...]
    classes: tuple[int, ...] = (0,)
    frequencies: tuple[float, ...] = ()
    arrivals: bool = False
    horizon: float = 0.0
    oldest: int = 1
    reach: float = math.inf

    @property
    def inputs(self) -> int:
        """How many numbers describe the past to the network."""
        flags = len(self.columns) - 1 + max(self.classes)
        return compiled.PLAIN_INPUTS + flags + 2 * len(self.frequencies)

    def memories(self, clocks: AnyArray) -> AnyArray:
        """The memory of paths that have seen nothing, and start at these times."""
        memories = np.zeros((len(clocks), compiled.SLOTS + 3 * len(self.columns)))
        memories[:, compiled.CLOCK] = clocks
        return memories

    def intervals(self, rows: AnyArray) -> AnyArray:
        """The least and greatest score of each value, of shape (2, steps)."""
        ends = [
            (values, values) if classes else column.interval(values)
            for column, classes, values in zip(
                self.columns, self.classes, rows.T, strict=True
            )
        ]
        return np.stack(ends, axis=-1).reshape(2, -1)

    def describe(self, rows: AnyArray, lengths: AnyArray, clocks: AnyArray) -> AnyArray:
        """The network's inputs at each step of paths whose rows lie end to end."""
        inputs = np.empty((rows.size, self.inputs), np.float32)
        nothing = np.zeros((len(lengths), 0), np.float32)
        compiled.walk(
            self.tables,
            compiled.NO_WEIGHTS,
            compiled.workspace(compiled.NO_WEIGHTS, self.inputs),
            lengths * len(self.columns),
            self.memories(clocks),
            nothing,
            nothing,
            nothing,
            np.zeros((0, compiled.NOISES)),
            np.array(rows, float).ravel(),
            self.scores(rows),
            inputs,
        )
        return inputs

    def scores(self, rows: AnyArray) -> AnyArray:
        """Each value's score and the width of its atom, of shape (steps, 2)."""
        found = np.empty((*rows.shape, 2))
        for j, column in enumerate(self.columns):
            low, high = column.interval(rows[:, j])
            found[:, j, 0], found[:, j, 1] = column.score(rows[:, j]), high - low
        return found.reshape(-1, 2)

    @functools.cached_property
    def tables(self) -> CodingTables:
        """All this as the compiled step takes it."""
        size = max(len(column.knots) for column in self.columns)
        padded = [
            [np.pad(part, (0, size - len(part)), "edge") for part in parts]
            for parts in ((c.knots, c.values, c.score(c.values)) for c in self.columns)
        ]
        facts = []
        for column, classes in zip(self.columns, self.classes, strict=True):
            mean, sd = column.moments()
            ends = np.array([-self.reach, self.reach])
            ends = column.value(ends) if self.reach < math.inf else ends
            facts.append([column.whole, classes, mean, sd or 1.0, *ends])
        knots, values, middles = (np.array(part) for part in zip(*padded, strict=True))
        return CodingTables(
            knots,
            values,
            middles,
            np.array(facts, float),
            np.array(self.frequencies, float),
            bool(self.arrivals),
            float(self.horizon),
            float(self.oldest),
            int(max(self.classes)),
            float(self.reach),
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for ``from_dict``."""
        return dataclasses.asdict(self)

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Coding:
        """The coding that ``to_dict`` described."""
        columns = tuple(NormalScores.from_dict(column) for column in data["columns"])
        for column, classes in zip(columns, data["classes"], strict=True):
            if classes and len(column.knots) != 2 * classes:
                raise ValueError("a column's classes do not match its table")
        return cls(**{**data, "columns": columns})


class PathSampler:
    """Paths in progress, one for each row of ``conditions``.

    ``local`` holds the local conditions of each row of the paths, end to end.
    """

    def __init__(
        self, coding: Coding, weights: Weights, conditions: AnyArray, clock: float = 0.0
    ) -> None:
        if not 0 <= min(coding.classes) <= max(coding.classes) <= weights.components:
            raise ValueError("the network has too few outputs for the classes")
        self.coding, self.weights = coding, weights
        self.conditions = np.array(conditions, np.float32, order="C")
        self.memories = coding.memories(np.full(len(conditions), clock))
        size = weights.gates.shape[1] // 4
        self.cells = np.zeros((len(conditions), 2 * size), np.float32)
        self._local = len(weights.gates) - 1 - size - coding.inputs
        self._local -= self.conditions.shape[1]

    def read(
        self, rows: AnyArray, lengths: AnyArray | int, local: AnyArray | None = None
    ) -> None:
        """Take in observed rows, ``lengths[i]`` of them for path ``i``."""
        noise = np.zeros((0, compiled.NOISES))
        values = np.array(rows, float).ravel()
        self._walk(lengths, local, noise, values, self.coding.scores(rows))

    def generate(
        self, noise: AnyArray, lengths: AnyArray | int, local: AnyArray | None = None
    ) -> AnyArray:
        """Draw rows, from standard normal ``noise`` of shape (steps, NOISES)."""
        values = np.empty(len(noise))
        if len(noise):
            self._walk(lengths, local, noise, values, np.zeros((0, 2)))
        return values.reshape(-1, len(self.coding.columns))

    def repeated(self, n: int) -> PathSampler:
        """``n`` copies of each path, which go on independently."""
        many = PathSampler(self.coding, self.weights, self.conditions.repeat(n, axis=0))
        many.memories = self.memories.repeat(n, axis=0)
        many.cells = self.cells.repeat(n, axis=0)
        return many

    def _walk(
        self,
        lengths: AnyArray | int,
        local: AnyArray | None,
        noise: AnyArray,
        values: AnyArray,
        scores: AnyArray,
    ) -> None:
        d = len(self.coding.columns)
        steps = np.full(len(self.cells), lengths, np.int64) * d
        local = np.zeros((len(values), 0)) if local is None else local.repeat(d, axis=0)
        # The compiled step checks no bounds.
        if steps.sum() != len(values) or local.shape != (len(values), self._local):
            raise ValueError("the paths do not match the network's inputs")
        compiled.walk(
            self.coding.tables,
            self.weights,
            compiled.workspace(self.weights, self.coding.inputs),
            steps,
            self.memories,
            self.cells,
            self.conditions,
            np.array(local, np.float32, order="C"),
            noise,
            values,
            scores,
            np.zeros((0, 0), np.float32),
        )
